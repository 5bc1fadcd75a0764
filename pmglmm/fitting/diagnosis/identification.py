"""The variances that a design cannot identify, from the rank of their components.

The data say nothing of a combination of components that vanishes, or that only the coefficients'
columns can see. Normal noise in each row, observed or latent, is one more component.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmglmm.core.errors import DegenerateFitWarning
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import ClusterTerm, Problem
from pmglmm.core.unrolling import unrolled_design, unrolled_terms
from pmglmm.families import Family
from pmglmm.fitting.diagnosis.boundaries import doubted, named
from pmglmm.fitting.diagnosis.components import (
    component_products,
    covariance_matrices,
    draw_probes,
    rescaled_products,
    whitening,
)
from pmglmm.fitting.estimate import Estimate
from pmglmm.fitting.optimisation.coordinates import natural_bounds
from pmglmm.integration.partitions.problem import Outline, Part, added, parts_of

# An eigenvalue of the components' scaled products below this is rounding error. One informative
# cluster among a million gives about 1e-6.
NULL_EIGENVALUE = 1e-11
NEGLIGIBLE = 1e-6  # the share of a direction of length one that does not count as moving a value
ALIASED = 1e-12  # likewise an eigenvalue of the working columns' products, beside the largest
SAMPLED_ROWS, LEAST_STRIDE = 1500, 4


class Ridge(NamedTuple):
    """The directions in which values can move together at no cost."""

    moved: np.ndarray  # a mask of the values
    n_directions: int
    cause: str
    held_by_prior: bool  # whether a posterior has a clear mode all the same


def _rows(part: Part) -> tuple[np.ndarray, list[ClusterTerm]]:
    """The working columns and the terms, with a row twice if it stands for several responses."""
    problem, response, n_predictors = part.problem, part.problem.response, part.family.n_predictors
    x, terms = unrolled_design(problem), unrolled_terms(problem.terms, n_predictors)
    if part.family.ordered:  # thresholds stand for an intercept
        x = np.column_stack([x, np.arange(len(x)) % n_predictors == 0])
    if response.unit:
        return x, terms
    counts = np.ceil(np.ones(problem.n_rows) if response.weights is None else response.weights)
    counts = np.minimum(counts * part.family.size(**response.columns), 2).astype(int)
    rows = np.repeat(np.arange(len(x)), counts.repeat(n_predictors))
    return x[rows], [term.take(rows) for term in terms]


def _normal_equations(part: Part) -> tuple[np.ndarray, np.ndarray]:
    """Of the probes' regression on the working columns."""
    x, terms = _rows(part)
    return x.T @ x, draw_probes(terms, len(x)) @ x


def _products(
    part: Part, whitenings: Sequence[np.ndarray], fitted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The components times each probe less its `fitted` coefficients, with the noise's last.

    Returns their products with each other, and per probe with the working columns.
    """
    x, terms = _rows(part)
    columns = [t.columns @ matrix for t, matrix in zip(terms, whitenings, strict=True)]
    inner, cross = [], []
    for probe in draw_probes(terms, len(x)) - fitted @ x.T:
        by_term = (component_products(t, z, probe) for t, z in zip(terms, columns, strict=True))
        products = np.array([*(one for own in by_term for one in own), probe])
        inner.append(products @ products.T)
        cross.append(products @ x)
    return np.sum(inner, axis=0), np.array(cross)


def _null_space(products: np.ndarray) -> np.ndarray:
    """Orthonormal rows."""
    sizes, axes = np.linalg.eigh(products)
    return axes.T[sizes < NULL_EIGENVALUE]


def _has_normal_noise(problem: Problem, family: Family) -> bool:
    """Latent noise counts whatever its shape, since only the choice of link tells that."""
    return family.latent_noise or (family.linear and problem.mixing == "normal")


def _is_plainly_identified(problem: Problem, family: Family) -> bool:
    """Whether one or two intercepts have rows to spare, both between clusters and within them."""
    terms, weights = problem.terms, problem.response.weights
    if any(t.z is not None for t in terms) or (
        isinstance(weights, np.ndarray) and not weights.all()
    ):
        return False
    n_columns = max(len(predictor.coef_names) for predictor in problem.predictors) + family.ordered
    sizes = [term.n_clusters for term in terms]
    if len(terms) == 1:
        return n_columns < sizes[0] < problem.n_rows - n_columns
    if len(terms) > 2 or family.n_predictors > 1 or isinstance(problem, Outline):
        return False
    if not all(term.is_independent for term in terms):
        return False
    # Each connected set of clusters has a partner of its own, so there are no more sets than those.
    partner = np.empty(sizes[1], np.int64)
    partner[terms[1].codes] = terms[0].codes
    n_sets = int(np.count_nonzero(np.bincount(partner)))
    # What only the columns can see has at most twice their rank. These bound the rank of one
    # component, of a combination of both, and of one with the noise.
    return min(*sizes, sum(sizes) - 2 * n_sets, problem.n_rows - sum(sizes)) > 2 * n_columns


def _is_determined(estimate: Estimate) -> bool:
    """An exact likelihood is exactly flat along a ridge, so small standard errors rule one out."""
    lower, upper = natural_bounds(estimate.parameters)
    sizes = np.where(np.isfinite(upper), 1.0, estimate.values - lower)  # infinite without a bound
    return bool((np.sqrt(estimate.covariance.diagonal()) < sizes).all())


def _is_held_by_prior(estimate: Estimate) -> bool:
    return estimate.prior is not None and estimate.converged and _is_determined(estimate)


def find_ridge(estimate: Estimate, problem: Problem, family: Family) -> Ridge | None:
    if not problem.terms or estimate.fixed_effects is not None:
        return None
    if _is_plainly_identified(problem, family):
        return None
    if family.linear and estimate.prior is None and _is_determined(estimate):
        return None
    # What some of the rows identify, all of them do.
    if (sample := _sample(problem)) and not _find_in_rows(estimate, sample, family):
        return None
    return _find_in_rows(estimate, problem, family)


def _sample(problem: Problem) -> Problem | None:
    """Some whole clusters of the finest term, if that saves most of the work."""
    stride = problem.n_rows // SAMPLED_ROWS
    if isinstance(problem, Outline) or stride < LEAST_STRIDE:
        return None
    finest = max(problem.terms, key=lambda term: term.n_clusters)
    rows = np.flatnonzero(finest.codes * stride < finest.n_clusters)
    return problem.take(rows) if SAMPLED_ROWS / 4 < len(rows) < problem.n_rows / 2 else None


def _find_in_rows(estimate: Estimate, problem: Problem, family: Family) -> Ridge | None:
    parts, terms = parts_of(problem, family), problem.terms
    whitenings = [whitening(term) for term in terms]
    squares, regression = added(parts.map(_normal_equations))
    inverse = np.linalg.pinv(squares, ALIASED, hermitian=True)
    inner, cross = added(parts.map(_products, whitenings, regression @ inverse))

    # A component's usual size, which its own cannot stand for if that is rounding error.
    n_cells = [term.covariance.size for term in terms]
    usual = np.repeat([problem.n_rows / term.n_clusters for term in terms], n_cells)
    size = np.sqrt(np.maximum(np.append(usual, 1.0) * problem.n_rows, inner.diagonal()))
    kept = len(size) if _has_normal_noise(problem, family) else len(size) - 1
    left = inner - np.sum(cross @ inverse @ cross.transpose(0, 2, 1), axis=0)
    null = _null_space((left / np.outer(size, size))[:kept, :kept])
    if not len(null):
        return _find_lost_scale(estimate, problem, family, inverse, size)
    null = np.pad(null, ((0, 0), (0, len(size) - kept)))

    moved = _moved_effects(estimate.parameters, terms, whitenings, null, size)
    # What is left of a direction on whole probes lies in the columns of the coefficients it moves.
    _, cross = added(parts.map(_products, whitenings, np.zeros_like(regression)))
    seen = _moved_coefficients(problem, null / size @ cross @ inverse, inverse)
    moved[: len(seen)] = seen
    noisy = bool(np.linalg.norm(null[:, -1]) > NEGLIGIBLE)
    if noisy and family.latent_noise:  # the noise is the unit of all else
        moved[:] = True
    elif noisy:
        moved[estimate.parameters.slices["aux"]] = True
    if seen.any():
        moved[estimate.parameters.slices["aux"]] |= family.latent_noise
    cause = _cause(problem, noisy, bool(seen.any()))
    return Ridge(moved, len(null), cause, _is_held_by_prior(estimate))


def _rescaled(part: Part, whitenings: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """As `_products`, for what binary rows show: correlations, and `eta` over each row's sd."""
    x, terms = _rows(part)
    columns = [t.columns @ matrix for t, matrix in zip(terms, whitenings, strict=True)]
    inner = []
    for probe in draw_probes(terms, len(x)):
        products, stretches = rescaled_products(terms, columns, probe)
        inner.append(products @ products.T)
    shifts = stretches * (x @ np.random.default_rng(0).standard_normal(x.shape[1]))
    return np.sum(inner, axis=0) + shifts @ shifts.T, shifts @ x


def _find_lost_scale(
    estimate: Estimate, problem: Problem, family: Family, inverse: np.ndarray, size: np.ndarray
) -> Ridge | None:
    """A slope can stretch the latent noise of some rows only, which their coefficients undo.

    Several thresholds, which all rows share, would show that.
    """
    terms = problem.terms
    if not family.latent_noise or len(family.aux_labels) > 1 or all(t.z is None for t in terms):
        return None
    whitenings = [whitening(term) for term in terms]
    inner, cross = added(parts_of(problem, family).map(_rescaled, whitenings))
    null = _null_space((inner - cross @ inverse @ cross.T) / np.outer(size[:-1], size[:-1]))
    if not len(null):
        return None
    moved = _moved_effects(estimate.parameters, terms, whitenings, null, size[:-1])
    seen = _moved_coefficients(problem, (null / size[:-1] @ cross @ inverse)[None], inverse)
    moved[: len(seen)], moved[estimate.parameters.slices["aux"]] = seen, True
    return Ridge(moved, len(null), _cause(problem, True, False), _is_held_by_prior(estimate))


def _moved_effects(
    parameters: Parameters,
    terms: Sequence[ClusterTerm],
    whitenings: Sequence[np.ndarray],
    null: np.ndarray,
    size: np.ndarray,
) -> np.ndarray:
    """A mask of the values, set for each `sd` and `corr` that the rows of `null` change."""
    moved = np.zeros(parameters.size, dtype=bool)
    matrices = covariance_matrices(terms, np.diag(1 / size))
    ends = np.cumsum([term.covariance.size for term in terms])
    shares = np.split(np.linalg.norm(null, axis=0), ends)
    for (covariance, places), white, matrix, share in zip(
        parameters.term_places(), whitenings, matrices, shares, strict=False
    ):
        if not covariance.entrywise:  # its components are those of its values
            moved[places] = share > NEGLIGIBLE
            continue
        gradients = white @ matrix @ white.T  # of each cell of the covariance, in the components
        along = np.linalg.norm(np.tensordot(null, gradients, 1), axis=0)
        cells = along > NEGLIGIBLE * np.linalg.norm(gradients, axis=0)
        pairs = [cells[i, j] or cells[i, i] or cells[j, j] for i, j in covariance.pairs]
        moved[places] = [*cells.diagonal(), *pairs]
    return moved


def _moved_coefficients(problem: Problem, changes: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """From `changes` of the working coefficients, along the last axis."""
    to_coef = problem.basis.to_coef
    n = len(to_coef)
    errors = np.sqrt(np.sum(to_coef @ inverse[:n, :n] * to_coef, axis=1))
    return np.abs(changes[..., :n] @ to_coef.T).max(axis=(0, 1)) > NEGLIGIBLE * errors


def _cause(problem: Problem, noisy: bool, absorbed: bool) -> str:
    single = [
        term.factor
        for term in problem.terms
        if term.n_clusters == problem.n_rows and term.is_independent
    ]
    if noisy and single:
        return (
            f'every cluster of "{single[0]}" has a single row, so the data cannot identify how '
            "much of the variation lies between clusters. Remove the term, or check that it names "
            "the right column."
        )
    if absorbed:
        return (
            "the coefficients already give each cluster such an effect of its own. Remove the "
            "term, or those predictors."
        )
    if noisy:
        return (
            "the clusters have too few rows to tell their effects from each row's own variation. "
            "Drop an effect, as in (1|g)."
        )
    return (
        "other values give the rows the same covariance, as when two terms have the same clusters "
        "or a slope's column is constant within them. Drop an effect, or the correlations with ||."
    )


def name_ridge(estimate: Estimate, ridge: Ridge) -> Estimate:
    """With a warning, which takes the place of any other about the same values."""
    message = f"The design cannot identify {named(estimate, ridge.moved)}: {ridge.cause}"
    if ridge.held_by_prior:
        message += " Only the prior tells those values apart."
        return estimate.with_doubt(message, DegenerateFitWarning)
    message += " What is not identified has an arbitrary value or error, so it gets no interval."
    places = frozenset(np.flatnonzero(ridge.moved).tolist())
    doubts = tuple(one for one in estimate.doubts if not (one.places and one.places <= places))
    estimate = replace(estimate, doubts=doubts, unidentified=places, n_redundant=ridge.n_directions)
    return doubted(estimate, message, ridge.moved)
