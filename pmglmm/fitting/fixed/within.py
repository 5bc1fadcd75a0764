"""What is left of a design, and of a prior, once every cluster has an intercept of its own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmglmm.core.basis import CONSTANT_TOLERANCE, Basis, find_basis
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import Problem
from pmglmm.fitting.optimisation.objective import LogPrior
from pmglmm.fitting.priors import Piece, Prior
from pmglmm.integration.partitions.moments import Moments
from pmglmm.integration.partitions.problem import ABSENT, Outline

# Variation within clusters below this share of a column's whole spread is rounding error.
WITHIN_TOLERANCE = 1e-10


class Within(NamedTuple):
    """`problem` has no terms, and its columns are differences from a row of the same cluster."""

    problem: Problem
    kept: np.ndarray  # the positions of its columns in the whole design
    origin: np.ndarray  # (n_clusters, n_kept): those rows


def column_spreads(problem: Problem) -> np.ndarray:
    """Each column's root mean square about the basis's centre."""
    return np.linalg.norm(np.linalg.inv(problem.basis.transform), axis=0)


def _partners(problem: Problem, informative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row of each cluster that is subtracted, and the rows whose differences count as zero."""
    (term,) = problem.terms
    chosen = np.empty(term.n_clusters, dtype=np.int64)
    chosen[term.codes] = np.arange(problem.n_rows)
    return chosen, np.flatnonzero((~informative).take(term.codes))


def _noise(problem: Problem) -> np.ndarray:
    center = problem.basis.center
    return WITHIN_TOLERANCE * column_spreads(problem) + CONSTANT_TOLERANCE * np.abs(center)


def reduced_to(problem: Problem, x: np.ndarray, kept: np.ndarray, basis: Basis) -> Problem:
    names = tuple(problem.coef_names[j] for j in kept)
    return replace(problem, terms=()).with_design(x=x, coef_names=names, basis=basis)


def within_clusters(problem: Problem, informative: np.ndarray) -> Within:
    """The columns that vary independently within the clusters of the mask `informative`.

    Differences, unlike deviations from a mean, are exactly zero for a constant.
    """
    (chosen, idle), noise = _partners(problem, informative), _noise(problem)
    origin, codes = problem.x.T.take(chosen, axis=1), problem.terms[0].codes
    columns = np.empty((len(origin) - (problem.basis.intercept is not None), problem.n_rows))
    varying: list[int] = []
    for j, column in enumerate(problem.x.T):
        if j != problem.basis.intercept:
            out = columns[len(varying)]
            np.subtract(column, origin[j].take(codes, out=out, mode="wrap"), out=out)
            out[idle] = 0.0
            if out @ out > problem.n_rows * noise[j] ** 2:
                varying.append(j)
    x = columns[: len(varying)].T
    basis, independent = find_basis(x, None)
    if not independent.all():
        x = np.asfortranarray(x[:, independent])
    kept = np.array(varying, dtype=np.int64)[independent]
    return Within(reduced_to(problem, x, kept, basis), kept, origin[kept].T)


def differences(problem: Problem, informative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For one partition: all columns as `within_clusters` has them, and each cluster's origin."""
    chosen, idle = _partners(problem, informative)
    origin = problem.x[chosen]
    x = problem.x - origin[problem.terms[0].codes]
    x[idle] = 0.0
    return x, origin


def within_outline(outline: Outline, moments: Moments) -> Within:
    """As `within_clusters`, from the moments of all partitions' differences."""
    x = moments.miniature()
    varying = np.flatnonzero(np.square(x).mean(axis=0) > _noise(outline) ** 2)
    basis, independent = find_basis(x[:, varying], None)
    kept = varying[independent]
    reduced = reduced_to(outline.with_design(x_means=moments.mean[kept]), ABSENT, kept, basis)
    return Within(reduced, kept, ABSENT)


def remaining_prior(prior: Prior, parameters: Parameters, kept: np.ndarray) -> Prior:
    """The pieces of `prior` for the coefficients at `kept` and for `aux`."""
    whole = prior.parameters
    remaining = np.concatenate([kept, np.arange(whole.size)[whole.slices["aux"]]])
    position = np.full(whole.size, -1)
    position[remaining] = np.arange(len(remaining))
    pieces = []
    for piece in prior.pieces:
        stays = position[piece.places] >= 0
        if stays.any():
            part = piece if stays.all() else _part_of(piece, stays)
            pieces.append(replace(part, places=position[part.places]))
    return Prior(parameters, pieces)


def _part_of(piece: Piece, stays: np.ndarray) -> Piece:
    def select(pair: tuple) -> tuple:
        return tuple(np.broadcast_to(value, stays.shape)[stays] for value in pair)

    part = replace(piece, places=piece.places[stays], bounds=select(piece.bounds))
    if piece.normal is not None:
        return replace(part, normal=select(piece.normal))
    return replace(part, log_density=_held(piece, stays))


def _held(piece: Piece, stays: np.ndarray) -> LogPrior:
    """The piece's log-density, with the values that went held at zero, or inside their support."""
    lower, upper = (np.broadcast_to(bound, stays.shape) for bound in piece.bounds)
    margin = np.minimum(1.0, (upper - lower) / 2)
    filler = np.where((lower < 0) & (upper > 0), 0.0, np.clip(0.0, lower + margin, upper - margin))

    def log_density(values: np.ndarray) -> tuple[float, np.ndarray]:
        whole = filler.copy()
        whole[stays] = values
        value, gradient = piece.log_density(whole)  # type: ignore[misc]
        return value, gradient[stays]

    return log_density
