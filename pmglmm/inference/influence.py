"""How the estimates move when each cluster is left out."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pmglmm.core.errors import DegenerateFitWarning, check_choice, warn
from pmglmm.core.problem import ClusterTerm, Problem, need_clusters
from pmglmm.design.frames.text import listed
from pmglmm.families import Family
from pmglmm.fitting import dispatch
from pmglmm.fitting.estimate import Estimate
from pmglmm.inference.altered import regrouped, with_new_bases
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.simulation.refits import batch_size, repays_threads
from pmglmm.parallel.workers import Workers

LEAST_CLUSTERS = 3  # so that two are left


def _on_rows(problem: Problem, family: Family, full: Estimate, rows: np.ndarray) -> np.ndarray:
    """The values of the fit to these rows, or NaN if they do not determine them."""
    fewer, unknown = problem.take(rows), np.full(len(full.values), np.nan)
    terms = tuple(regrouped(term, term.codes) for term in fewer.terms)
    fewer, aliased = with_new_bases(replace(fewer, terms=terms), family)
    if aliased:
        return unknown
    try:
        found = dispatch.estimate(fewer, family, full.options, full.prior)
    except ValueError:  # such as a response that no longer varies
        return unknown
    return found.values if found.converged and len(found.values) == len(unknown) else unknown


def _leave_out(
    problem: Problem, family: Family, full: Estimate, codes: np.ndarray, clusters: range
) -> list[np.ndarray]:
    kept = (np.flatnonzero((codes != one).all(axis=1)) for one in clusters)
    return [_on_rows(problem, family, full, rows) for rows in kept]


def _clusters(term: ClusterTerm) -> tuple[np.ndarray, pd.Index]:
    """Each row's clusters, padded with -1, and their labels: those of the factor that have rows."""
    codes, labels = term.groups
    if term.members is None:
        codes = codes[:, None]
    else:
        codes = np.where(term.members.weights != 0, term.members.codes, -1)
    present = np.unique(codes[codes >= 0])
    return np.where(codes < 0, -1, np.searchsorted(present, codes)), labels[present]


def _cooks_distance(full: Estimate, values: np.ndarray) -> np.ndarray:
    """Over the coefficients that have a standard error."""
    se = np.sqrt(full.covariance.diagonal())
    known = np.flatnonzero(se[full.parameters.slices["coef"]] > 0)
    if not len(known):
        return np.full(len(values), np.nan)
    moves = (values[:, known] - full.values[known]) / se[known]
    correlation = full.covariance[np.ix_(known, known)] / np.outer(se[known], se[known])
    return np.mean(moves @ np.linalg.pinv(correlation, hermitian=True) * moves, axis=1)


def influence(fitted: Fitted, factor: str | None, workers: Workers) -> pd.DataFrame:
    problem, full = fitted.problem, fitted.estimate
    clusters = {term.factor: _clusters(term) for term in problem.terms}
    if (occasions := problem.response.occasions) is None:
        need_clusters(problem.terms, "influence()")
    else:
        clusters[str(occasions.labels.name)] = occasions.codes[:, None], occasions.labels
    if factor is None:
        factor = min(clusters, key=lambda name: len(clusters[name][1]))
    check_choice("factor", factor, clusters)
    codes, labels = clusters[factor]
    if len(labels) < LEAST_CLUSTERS or not full.converged:
        raise ValueError(
            f"influence() needs a fit that converged, and at least {LEAST_CLUSTERS} clusters of "
            f'"{factor}". See the fit\'s summary.'
        )
    work = partial(_leave_out, problem, fitted.family, full, codes)
    sharing = (batch_size(problem), "Leaving out clusters", repays_threads(problem))
    values = np.vstack(list(workers.map(work, len(labels), *sharing)))
    if (lost := np.isnan(values).all(axis=1)).any():
        warn(
            f'Without {listed(labels[lost])} of "{factor}" the model has no finite, unique '
            "fit, so those rows are NaN. Such a cluster alone decides some estimate: look at it.",
            DegenerateFitWarning,
        )
    table = pd.DataFrame(values, labels, full.parameters.full_labels)
    table.insert(0, "cooks_distance", _cooks_distance(full, values))
    table.insert(0, "n_rows", np.bincount(codes[codes >= 0]))
    return table
