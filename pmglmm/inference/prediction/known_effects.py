"""How uncertain the sum of a row's effects is, given the data and the parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.compiler import LANES
from pmglmm.core.problem import ClusterTerm
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.prediction.means import add_effects
from pmglmm.integration.laplace.solvers.base import BACKWARD, BOTH

SOLVED_AT_ONCE = 4_000_000  # cells of the inverse of the effects' curvature
MOST_WORK = 4e9  # solves times the cells of a factor, which is some seconds
N_DRAWS = 256  # which leave 4% of error in an sd, times the share of its variance that they find
RIDGE = 1e-10  # for a row that has one effect twice

Solve = Callable[[np.ndarray], np.ndarray]  # of a column for each vector of all effects


def conditional_variance(fitted: Fitted, terms: Sequence[ClusterTerm]) -> np.ndarray:
    """For rows in these `terms`, the variance given the data of the sum of their known effects.

    For a row with several predictors it is their covariance.
    """
    values, n_predictors, (term, *others) = (
        fitted.estimate.values,
        fitted.family.n_predictors,
        terms,
    )
    point = (fitted.eta(values), fitted.estimate.parameters.scale(values), fitted.aux(values))
    matrices = None
    alone = not others and term.members is None
    if alone and term.n_effects == 1:
        matrices = np.square(fitted.integrator.effects(*point)[0].sd)[:, :, None]
    elif alone and n_predictors > 1:
        matrices = fitted.integrator.covariances(*point)
    if matrices is None:
        found = _joint_variance(fitted, terms, point)
    else:
        loadings = (term.codes >= 0)[:, None, None] * term.loadings(n_predictors)
        found = loadings @ matrices[term.codes] @ loadings.swapaxes(1, 2)
    return found if n_predictors > 1 else found[:, 0, 0]


def _loadings(
    terms: Sequence[ClusterTerm], choleskys: Sequence[np.ndarray], n_predictors: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, which of all standardised effects it has, and each predictor's weights."""
    places, weights, first = [], [], 0
    for term, factor in zip(terms, choleskys, strict=True):
        k = term.covariance.rank
        for part in term.parts:
            codes = part.codes[:, None]
            places.append(first + k * np.maximum(codes, 0) + np.arange(k))
            weights.append((codes[:, None] >= 0) * (part.loadings(n_predictors) @ factor[:, :k]))
        first += k * term.n_clusters
    return np.hstack(places), np.concatenate(weights, axis=2)


def _precision(term: ClusterTerm, scale: np.ndarray) -> Any:
    """Of the term's standardised effects, as a sparse matrix."""
    from scipy import sparse

    if term.dependence is None:
        return sparse.eye_array(term.n_clusters * term.covariance.rank)
    entries = term.dependence.precision(term.covariance, scale).entries
    half = sparse.coo_array((entries, term.dependence.links))
    whole = half + half.T - sparse.diags_array(half.diagonal())
    return sparse.kron(whole, sparse.eye_array(term.covariance.rank))


def _as_matrix(places: np.ndarray, weights: np.ndarray, size: int) -> Any:
    """`_loadings` as a sparse matrix, with a row for each row and predictor."""
    from scipy import sparse

    columns = np.broadcast_to(places[:, None], weights.shape).ravel()
    starts = np.arange(0, weights.size + 1, places.shape[1])
    return sparse.csr_array((weights.ravel(), columns, starts), (len(starts) - 1, size))


def _curvature(fitted: Fitted) -> Any:
    """That of all the standardised effects at their joint mode, as a sparse matrix."""
    from scipy import sparse

    values, problem, response = fitted.estimate.values, fitted.problem, fitted.problem.response
    precisions = map(_precision, problem.terms, fitted.estimate.parameters.scales(values))
    prior = sparse.block_diag(list(precisions))
    places, weights = _loadings(problem.terms, fitted.choleskys(values), fitted.family.n_predictors)
    design = _as_matrix(places, weights, prior.shape[0])
    if response.occasions is None:
        eta = add_effects(fitted.eta(values), problem.terms, fitted.modes(values))
        second = fitted.family.hessians(response.y, eta, fitted.aux(values), **response.columns)
        second *= 1.0 if response.weights is None else response.weights[:, None, None]
        weighted = _as_matrix(places, -second @ weights, prior.shape[0])
    else:
        residuals = fitted.integrator.residuals  # type: ignore[attr-defined]
        weighted = residuals.matrix(residuals.invert(fitted.aux(values))[0]) @ design
    return sparse.csc_array(design.T @ weighted + prior)


def _by_solving(
    solve: Solve, block: np.ndarray, rank: np.ndarray, places: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Separate blocks are independent, so one solve serves the effect of that `rank` in each."""
    variance = np.zeros(weights.shape[:2] + weights.shape[1:2])
    needed, width = np.unique(rank[places]), max(LANES, SOLVED_AT_ONCE // len(rank))
    for ranks in np.split(needed, np.arange(width, len(needed), width)):
        inverse = solve((rank[:, None] == ranks) * 1.0)
        for place, weight in zip(places.T, np.moveaxis(weights, 2, 0), strict=True):
            rows = np.flatnonzero(np.isin(rank[place], ranks))
            cells = inverse[places[rows], np.searchsorted(ranks, rank[place[rows]])[:, None]]
            together = block[places[rows]] == block[place[rows], None]
            variance[rows] += np.einsum(
                "ja,je,jbe->jab", weight[rows], cells * together, weights[rows]
            )
    return variance


def _by_drawing(root: Solve, curvature: Any, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The exact variance given all other effects, plus that of the mean given those, from draws.

    `root` turns standard normal vectors into ones whose precision is the `curvature`.
    """
    size, n_own, solved = curvature.shape[0], places.shape[1], []
    for rows in np.array_split(np.arange(len(places)), 1 + places.size * n_own // SOLVED_AT_ONCE):
        i, j = np.broadcast_arrays(places[rows, :, None], places[rows, None, :])
        own = curvature[i.ravel(), j.ravel()].reshape(i.shape) * (1 + RIDGE * np.eye(n_own))
        solved.append(np.linalg.solve(own, weights[rows].mT).mT)
    local = np.concatenate(solved)
    variance, rng = weights @ local.mT, np.random.default_rng(0)
    whole, surprise = (_as_matrix(places, part, size) for part in (weights, local))
    for _ in range(N_DRAWS // LANES):
        u = root(rng.standard_normal((size, LANES)))
        mean = (whole @ u - surprise @ (curvature @ u)).reshape(len(places), -1, LANES)
        variance += np.einsum("jak,jbk->jab", mean, mean) / N_DRAWS
    return variance


def _joint_variance(
    fitted: Fitted, terms: Sequence[ClusterTerm], point: tuple[np.ndarray, ...]
) -> np.ndarray:
    """From the curvature at the joint mode, since effects that share rows are correlated."""
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import splu

    curvature, choleskys = _curvature(fitted), fitted.choleskys(fitted.estimate.values)
    places, weights = _loadings(terms, choleskys, fitted.family.n_predictors)
    block = connected_components(curvature, directed=False)[1]
    rank = pd.Series(block).groupby(block).cumcount().to_numpy()
    if not fitted.integrator.has_joint_mode:
        solve = splu(curvature, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve
        return _by_solving(solve, block, rank, places, weights)

    integrator: Any = fitted.integrator
    structure, mode = integrator.structure, integrator.mode(*point, order=0)
    if not mode.found:
        return weights @ weights.mT * np.nan
    order = np.concatenate([term.places.ravel() for term in structure.by_term])
    back = np.argsort(order)

    def solver(which: int) -> Solve:
        return lambda x: structure.solve(mode.factor, x[back].T, which).T[order]

    affordable = MOST_WORK / len(mode.factor) if structure.solver.exact else 0
    if len(np.unique(rank[places])) <= max(N_DRAWS, affordable):
        return _by_solving(solver(BOTH), block, rank, places, weights)
    return _by_drawing(solver(BACKWARD), curvature, places, weights)
