"""Priors as plain callables, and the defaults, which need no PyMC."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.estimation.coordinates import effect_units, natural_bounds
from pmglmm.families import Family
from pmglmm.parameters import Parameters
from pmglmm.problem import Problem

# In units of a large change in eta. On the logit scale, odds ratios of 12 are one sd out.
DEFAULT_WIDTH = 2.5


@dataclass(frozen=True, eq=False)
class Piece:
    """The prior of some of the values.

    Each piece is either `normal`, a mean and sd for every value, cut off at the value's natural
    bounds, or `log_density`, which takes the values and returns a number and its gradient.
    """

    places: np.ndarray  # in the flat order of the parameters
    label: str
    text: str
    normal: tuple[Any, Any] | None = None
    log_density: Callable[[np.ndarray], tuple[float, np.ndarray]] | None = None
    bounds: tuple[Any, Any] = (-np.inf, np.inf)  # of the support
    # For the default intercept: the prior is on `center @ coef` plus the intercept.
    center: np.ndarray | None = None
    dist: Any = None  # the PyMC distribution that the user gave, if any


class Prior:
    """Independent pieces that cover every value once. Calling it gives a value and a gradient."""

    def __init__(self, parameters: Parameters, pieces: list[Piece]) -> None:
        self.parameters, self.pieces = parameters, sorted(pieces, key=lambda p: p.places[0])
        self.bounds = natural_bounds(parameters)
        self._others = [piece for piece in self.pieces if piece.normal is None]
        # All normal pieces together are one linear map to standard normal values.
        self._whiten, self._shift = np.zeros((parameters.size,) * 2), np.zeros(parameters.size)
        self._constant = 0.0
        for piece in self.pieces:
            places = piece.places
            lower = self.bounds[0, places] = np.maximum(self.bounds[0, places], piece.bounds[0])
            upper = self.bounds[1, places] = np.minimum(self.bounds[1, places], piece.bounds[1])
            if (lower >= upper).any():
                raise ValueError(
                    f"The prior {piece.text} of {piece.label} allows no value that it can take. "
                    "Choose a distribution that does."
                )
            if piece.normal is not None:
                mean, sd = (np.broadcast_to(value, places.shape) for value in piece.normal)
                self._whiten[places, places], self._shift[places] = 1 / sd, mean / sd
                if piece.center is not None:
                    self._whiten[places, : len(piece.center)] += piece.center / sd
                halves = np.count_nonzero(lower == mean)
                self._constant += halves * math.log(2) - np.log(sd * math.sqrt(2 * math.pi)).sum()

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        z = self._whiten @ values - self._shift
        total, gradient = self._constant - 0.5 * (z @ z), -z @ self._whiten
        for piece in self._others:
            value, slope = piece.log_density(values[piece.places])  # type: ignore[misc]
            total += value
            gradient[piece.places] += slope
        return float(total), gradient

    def describe(self) -> list[tuple[str, str]]:
        return [(piece.label, piece.text) for piece in self.pieces]


def default_pieces(problem: Problem, family: Family) -> Mapping[str, Piece]:
    """Weak priors by label, which a change of a predictor's units or origin leaves the same."""
    parameters = Parameters.of(problem, family.aux)
    width, basis = DEFAULT_WIDTH * family.eta_scale(problem.response), problem.basis
    level = family.start(problem.response, problem.offset)[0]
    labels, pieces = parameters.full_labels, []

    spreads = np.linalg.norm(basis.from_coef - _intercept_row(problem), axis=0)
    for i, spread in enumerate(spreads):
        if i == basis.intercept:
            text = f"Normal({level:.3g}, {width:.3g}), with the predictors at their means"
            pieces.append(
                Piece(np.array([i]), labels[i], text, (level, width), center=basis.center)
            )
        else:
            mean, sd = 0.0, width / spread
            if basis.intercept is None:  # the columns must carry the response's level themselves
                sd = math.hypot(width, level) / spread
            pieces.append(Piece(np.array([i]), labels[i], f"Normal(0, {sd:.3g})", (mean, sd)))

    widths = np.concatenate([effect_units(term, width) for term in problem.terms])
    for i, sd in enumerate(widths, start=len(spreads)):
        pieces.append(Piece(np.array([i]), labels[i], f"HalfNormal({sd:.3g})", (0.0, sd)))
    return {piece.label: piece for piece in pieces}


def _intercept_row(problem: Problem) -> np.ndarray:
    """The part of `from_coef` that holds the columns' means, and not their spread."""
    basis = problem.basis
    means = np.zeros((len(basis.center),) * 2)
    if basis.intercept is not None:
        means[basis.intercept] = basis.center
    return means
