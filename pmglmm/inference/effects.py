"""The cluster effects at an estimate: as labelled frames, and how uncertain they are."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from pmglmm.core.problem import ClusterTerm, Problem
from pmglmm.families import Family
from pmglmm.fitting.estimate import Estimate
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.prediction.means import add_effects
from pmglmm.integration.choice import build_integrator
from pmglmm.stacking import is_stacked

if TYPE_CHECKING:
    from pmglmm.integration.multivariate.integrator import MultivariateIntegrator

SOLVED_AT_ONCE = 4_000_000  # cells of the inverse of the effects' curvature


def effect_frames(problem: Problem, family: Family, estimate: Estimate) -> dict[str, pd.DataFrame]:
    """Per factor, a row per cluster; the columns are `(effect, statistic)` if there are slopes."""
    if estimate.fixed_effects is not None:
        (term,) = problem.terms
        return {term.factor: pd.DataFrame(estimate.fixed_effects, term.labels, ["estimate", "se"])}
    integrator = build_integrator(problem.response, problem.terms, family, estimate.options.n_nodes)
    scale = estimate.parameters.scale(estimate.values)
    found = integrator.effects(problem.eta(estimate.part("coef")), scale, estimate.part("aux"))
    parts: dict[str, dict[str, pd.DataFrame]] = {}
    for term, effects in zip(problem.terms, found, strict=True):
        for name, values in zip(term.names, np.transpose(effects), strict=True):
            frame = pd.DataFrame(values, term.labels, list(effects._fields))
            parts.setdefault(term.factor, {})[name] = frame
    return {
        factor: frames["Intercept"] if list(frames) == ["Intercept"] else pd.concat(frames, axis=1)
        for factor, frames in parts.items()
    }


def conditional_variance(fitted: Fitted, terms: Sequence[ClusterTerm]) -> np.ndarray:
    """For rows in these `terms`, the variance given the data of the sum of their known effects.

    For a row with several predictors it is their covariance.
    """
    values, problem = fitted.estimate.values, fitted.problem
    scale = fitted.estimate.parameters.scale(values)
    if is_stacked(terms[0]):
        integrator, codes = cast("MultivariateIntegrator", fitted.integrator), terms[0].codes
        matrices = integrator.covariances(fitted.eta(values), scale, fitted.aux(values))
        return np.where(codes[:, None, None] >= 0, matrices[codes], 0.0)
    if len(terms) > 1 or terms[0].n_effects > 1:
        return _joint_variance(fitted, terms)
    (found,) = fitted.integrator.effects(fitted.eta(values, problem), scale, fitted.aux(values))
    return np.square(add_effects(np.zeros(len(terms[0].codes)), terms, [found.sd]))


def _loadings(
    terms: Sequence[ClusterTerm], choleskys: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, which of all standardised effects it has, and its weight on each."""
    places, weights, first = [], [], 0
    for term, factor in zip(terms, choleskys, strict=True):
        codes, k = term.codes[:, None], term.n_effects
        places.append(first + k * np.maximum(codes, 0) + np.arange(k))
        weights.append((codes >= 0) * (factor if term.z is None else term.z @ factor))
        first += k * term.n_clusters
    return np.hstack(places), np.hstack(weights)


def _joint_variance(fitted: Fitted, terms: Sequence[ClusterTerm]) -> np.ndarray:
    """From the curvature at the joint mode, since effects that share rows are correlated."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import splu

    values, problem, response = fitted.estimate.values, fitted.problem, fitted.problem.response
    choleskys, size = fitted.choleskys(values), sum(t.n_clusters * t.n_effects for t in terms)
    eta = add_effects(fitted.eta(values), problem.terms, fitted.modes(values))
    second = fitted.family.derivatives(response.y, response.trials, eta, fitted.aux(values))[1]
    row_curvature = -second * (1.0 if response.weights is None else response.weights)
    places, weights = _loadings(problem.terms, choleskys)
    starts = places.shape[1] * np.arange(len(places) + 1)
    z = sparse.csr_array((weights.ravel(), places.ravel(), starts), (len(places), size))
    curvature = sparse.csc_array(z.T @ z.multiply(row_curvature[:, None]) + sparse.eye_array(size))
    solve = splu(curvature, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve

    # Effects in separate blocks are independent, so one solve gives a column of every block.
    block = connected_components(curvature, directed=False)[1]
    rank = pd.Series(block).groupby(block).cumcount().to_numpy()
    places, weights = _loadings(terms, choleskys)
    variance, width = np.zeros(len(places)), max(1, SOLVED_AT_ONCE // size)
    needed = np.unique(rank[places])
    for ranks in np.split(needed, np.arange(width, len(needed), width)):
        inverse = solve((rank[:, None] == ranks) * 1.0)
        for place, weight in zip(places.T, weights.T, strict=True):
            rows = np.flatnonzero(np.isin(rank[place], ranks))
            cells = inverse[places[rows], np.searchsorted(ranks, rank[place[rows]])[:, None]]
            together = block[places[rows]] == block[place[rows], None]
            variance[rows] += weight[rows] * (cells * together * weights[rows]).sum(axis=1)
    return variance
