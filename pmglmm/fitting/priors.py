"""Priors as plain callables, which need no PyMC."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pmglmm.core.parameters import Parameters
from pmglmm.fitting.optimisation.coordinates import natural_bounds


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
    # For a default intercept or thresholds: `normal` is the prior of value + center @ coef.
    center: np.ndarray | None = None
    log_constant: float = 0.0  # added to a density that an ordering cuts off
    # The same prior for PyMC, if it is not `normal`: a distribution's name and its parameters.
    named: tuple[str, tuple[Any, ...]] | None = None
    smooth: bool = False  # whether a user's `log_density` is known to have no kink or hidden spike


class Prior:
    """Independent pieces that cover every value once. Calling it gives a value and a gradient."""

    def __init__(self, parameters: Parameters, pieces: list[Piece]) -> None:
        self.parameters, self.pieces = parameters, sorted(pieces, key=lambda p: p.places[0])
        self.bounds = natural_bounds(parameters)
        self._others = [piece for piece in self.pieces if piece.normal is None]
        # All normal pieces together are one linear map to standard normal values.
        self._whiten, self._shift = np.zeros((parameters.size,) * 2), np.zeros(parameters.size)
        self._constant = sum(piece.log_constant for piece in pieces)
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
                    self._whiten[places, : len(piece.center)] += piece.center / sd[:, None]
                halves = np.count_nonzero(lower == mean)
                self._constant += halves * math.log(2) - np.log(sd * math.sqrt(2 * math.pi)).sum()

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        z = self._whiten @ values - self._shift
        total, gradient = self._constant - 0.5 * (z @ z), -z @ self._whiten
        for piece in self._others:
            value, d_values = piece.log_density(values[piece.places])  # type: ignore[misc]
            total += value
            gradient[piece.places] += d_values
        return float(total), gradient

    def many(self, values: np.ndarray) -> np.ndarray:
        """The log-density alone, at each row of values."""
        if self._others:
            return np.array([self(row)[0] for row in values])
        return self._constant - 0.5 * ((values @ self._whiten.T - self._shift) ** 2).sum(axis=1)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether that is certain."""
        return all(piece.named is not None or piece.smooth for piece in self._others)

    def describe(self) -> list[tuple[str, str]]:
        return [(piece.label, piece.text) for piece in self.pieces]
