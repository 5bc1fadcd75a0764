"""Each row's density given the parameters and the other rows, with the effects integrated out."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pmglmm.core.problem import ClusterTerm
from pmglmm.integration.base import ClusterValues, Integrator
from pmglmm.integration.choice import build_integrator
from pmglmm.integration.intercept.integrator import InterceptIntegrator

MOST_COPIED_ROWS = 1_000_000  # at a time, which with their tiles take about 100 MB
LARGEST_SET = 500  # rows that are copied for a typical one, where each copy needs a joint mode

# From `eta`, `scale` and `aux` to the log-density of some rows, as `loglik`.
RowDensities = Callable[[np.ndarray, np.ndarray, np.ndarray], ClusterValues]


def row_densities(integrator: Integrator) -> Iterator[tuple[np.ndarray, RowDensities]]:
    """Batches of rows that cover them all, each with its function."""
    if integrator.family.residual:
        yield np.arange(len(integrator.codes)), _by_conditioning(integrator)
        return
    moved = {k for term in integrator.terms for k in term.predictor_of_effects}
    if integrator.has_joint_mode and len(moved) == 1:
        yield np.arange(len(integrator.codes)), _by_downdating(integrator)
        return
    copied = np.cumsum(np.bincount(integrator.codes)[integrator.codes])
    if len(moved) > 1 and not integrator.refinable and copied[-1] > LARGEST_SET * len(copied):
        raise ValueError(
            "With effects in several predictors, leaving out a row takes a copy of all the rows "
            f"that share effects with it, and those are more than {LARGEST_SET}. Use "
            'leave_out="cluster", or loo_predictive(), which leaves a row out given the effects.'
        )
    starts = np.flatnonzero(np.diff(copied // MOST_COPIED_ROWS)) + 1
    for rows in np.split(np.arange(len(copied)), starts):
        yield rows, _by_ratio(integrator, rows)


def _by_conditioning(whole: Integrator) -> RowDensities:
    def densities(eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> ClusterValues:
        mean, sd = whole.given_other_rows(eta, scale, aux)
        loglik = -(((whole.response.y - mean) / sd) ** 2 + np.log(2 * np.pi * sd**2)) / 2
        return ClusterValues(loglik, *np.empty((3, 0)))

    return densities


def _companions(codes: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a position in `rows` and another row of that row's cluster."""
    sizes = np.bincount(codes)
    own = sizes[codes[rows]]
    owner = np.repeat(np.arange(len(rows)), own)
    within = np.arange(len(owner)) - (np.cumsum(own) - own)[owner]
    other = np.argsort(codes, kind="stable")[
        (np.cumsum(sizes) - sizes)[codes[rows]][owner] + within
    ]
    kept = other != rows[owner]
    return owner[kept], other[kept]


def _by_ratio(whole: Integrator, rows: np.ndarray) -> RowDensities:
    """The cluster's likelihood over that of a copy without the row.

    The copy gets nodes of its own: the cluster's would miss it if the row carries most of the
    information.
    """
    owner, other = _companions(whole.codes, rows)
    rest = None
    if len(other):
        terms = []
        for term in whole.terms:
            found, codes = np.unique(
                owner * term.n_clusters + term.codes[other], return_inverse=True
            )
            labels = pd.RangeIndex(len(found))
            terms.append(replace(term.take(other), codes=codes, labels=labels))
        rest = build_integrator(whole.response.take(other), tuple(terms), whole.family, "auto")
        left_out = np.empty(len(rest.labels), np.int64)
        left_out[rest.codes] = owner
    clusters = whole.codes[rows]

    def densities(eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> ClusterValues:
        found = whole.by_cluster(eta, scale, aux, order=0)
        loglik, n_doubtful = found.loglik[clusters], found.n_doubtful
        if rest is not None:
            own = scale[clusters[left_out]] if scale.ndim == 2 else scale
            without = rest.by_cluster(eta[other], own, aux, order=0)
            loglik -= np.bincount(left_out, without.loglik, len(rows))
            n_doubtful += without.n_doubtful
        return found._replace(loglik=loglik, n_doubtful=n_doubtful)

    return densities


def _by_downdating(whole: Integrator) -> RowDensities:
    """Take the row's own part out of the normal approximation to its predictor, and integrate its
    density over what is left. That is exact for a Gaussian response.
    """
    n_rows, k = len(whole.codes), whole.terms[0].predictor_of_effects[0]
    each = ClusterTerm("row", np.arange(n_rows), pd.RangeIndex(n_rows), predictors=(k,))
    alone = InterceptIntegrator(whole.response, each, whole.family, None)

    def densities(eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> ClusterValues:
        if (predictor := whole.left_out_predictor(eta, scale, aux)) is None:
            return ClusterValues(np.full(n_rows, -np.inf), *np.empty((3, 0)))
        centre = np.array(eta)
        centre.reshape(n_rows, -1)[:, k] = predictor[0]
        return alone.by_cluster(centre, predictor[1], aux, order=0)

    return densities
