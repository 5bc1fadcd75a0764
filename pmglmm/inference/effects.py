"""The cluster effects at an estimate: as labelled frames, and how uncertain they are."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.problem import INTERCEPT, ClusterTerm, Problem
from pmglmm.families import Family
from pmglmm.fitting.estimate import Estimate
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.prediction.means import add_effects
from pmglmm.integration.choice import build_integrator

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
        own = parts.setdefault(_key(term, problem.terms), {})
        for name, values in zip(term.names, np.transpose(effects), strict=True):
            frame = pd.DataFrame(values, term.labels, list(effects._fields))
            own[INTERCEPT if term.covariance.serial else name] = frame
    return {
        factor: frames[INTERCEPT] if list(frames) == [INTERCEPT] else pd.concat(frames, axis=1)
        for factor, frames in parts.items()
    }


def _key(term: ClusterTerm, terms: Sequence[ClusterTerm]) -> str:
    """Its factor, unless the term cannot share a frame with others of that."""
    others = [one for one in terms if one is not term and one.factor == term.factor]
    repeats = not term.covariance.entrywise and any({*one.names} & {*term.names} for one in others)
    if repeats or (others and term.covariance.serial):
        return f"{term.structure}({term.covariance.stem})|{term.factor}"
    return term.factor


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
        found = _joint_variance(fitted, terms)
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
        k = term.n_effects
        for part in term.parts:
            codes = part.codes[:, None]
            places.append(first + k * np.maximum(codes, 0) + np.arange(k))
            weights.append((codes[:, None] >= 0) * (part.loadings(n_predictors) @ factor))
        first += k * term.n_clusters
    return np.hstack(places), np.concatenate(weights, axis=2)


def _precision(term: ClusterTerm, scale: np.ndarray) -> Any:
    """Of the term's standardised effects, as a sparse matrix."""
    from scipy import sparse

    if term.dependence is None:
        return sparse.eye_array(term.n_clusters * term.n_effects)
    entries = term.dependence.precision(term.covariance, scale).entries
    half = sparse.coo_array((entries, term.dependence.links))
    whole = half + half.T - sparse.diags_array(half.diagonal())
    return sparse.kron(whole, sparse.eye_array(term.n_effects))


def _joint_variance(fitted: Fitted, terms: Sequence[ClusterTerm]) -> np.ndarray:
    """From the curvature at the joint mode, since effects that share rows are correlated."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import splu

    values, problem, response = fitted.estimate.values, fitted.problem, fitted.problem.response
    choleskys, size = fitted.choleskys(values), sum(t.n_clusters * t.n_effects for t in terms)
    eta = add_effects(fitted.eta(values), problem.terms, fitted.modes(values))
    family, n_predictors = fitted.family, fitted.family.n_predictors
    places, weights = _loadings(problem.terms, choleskys, n_predictors)

    def as_matrix(cells: np.ndarray) -> sparse.csr_array:
        """With a row for each row and predictor."""
        columns = np.broadcast_to(places[:, None], cells.shape).ravel()
        starts = np.arange(0, cells.size + 1, places.shape[1])
        return sparse.csr_array((cells.ravel(), columns, starts), (len(starts) - 1, size))

    if response.occasions is None:
        second = family.hessians(response.y, eta, fitted.aux(values), **response.columns)
        second *= 1.0 if response.weights is None else response.weights[:, None, None]
        weighted = as_matrix(-second @ weights)
    else:
        residuals = fitted.integrator.residuals  # type: ignore[attr-defined]
        weighted = residuals.matrix(residuals.invert(fitted.aux(values))[0]) @ as_matrix(weights)
    information = as_matrix(weights).T @ weighted
    precisions = map(_precision, problem.terms, fitted.estimate.parameters.scales(values))
    curvature = sparse.csc_array(information + sparse.block_diag(list(precisions)))
    solve = splu(curvature, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve

    # Effects in separate blocks are independent, so one solve gives a column of every block.
    block = connected_components(curvature, directed=False)[1]
    rank = pd.Series(block).groupby(block).cumcount().to_numpy()
    places, weights = _loadings(terms, choleskys, n_predictors)
    variance, width = (
        np.zeros((len(places), n_predictors, n_predictors)),
        max(1, SOLVED_AT_ONCE // size),
    )
    needed = np.unique(rank[places])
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
