"""Clusters with the same data and the same predictors, of which one is integrated for all."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmglmm.integration.base import ClusterValues, Integrator
from pmglmm.integration.choice import NodeChoice, build_integrator

LEAST_SAVING, LEAST_SAVED = 2, 32  # clusters for each distinct one, and in all


class DistinctClusters(NamedTuple):
    integrator: Integrator  # of one cluster of each kind
    rows: np.ndarray  # its rows, among all
    like_row: np.ndarray  # for each of all the rows, the one of its rows that stands for it
    like_cluster: np.ndarray

    def fewer(self, eta: np.ndarray) -> np.ndarray | None:
        """Its part of `eta`, or None if rows that it takes to be alike differ there."""
        own = eta.take(self.rows, axis=0)
        return own if (own.take(self.like_row, axis=0) == eta).all() else None

    def for_all(self, found: ClusterValues, order: int) -> ClusterValues:
        found = found._replace(loglik=found.loglik[self.like_cluster])
        if not order:
            return found
        d_scale, d_aux = found.d_scale[self.like_cluster], found.d_aux[self.like_cluster]
        return found._replace(d_eta=found.d_eta[self.like_row], d_scale=d_scale, d_aux=d_aux)


def _kinds_of_rows(whole: Integrator, eta: np.ndarray) -> np.ndarray:
    response = whole.response
    parts = (response.y, *response.columns.values(), response.weights, whole.terms[0].z, eta)
    kinds = np.zeros(len(whole.codes), np.int64)
    for column in np.column_stack([part for part in parts if part is not None]).T:
        own, values = pd.factorize(column, use_na_sentinel=False)
        kinds = pd.factorize(kinds * len(values) + own)[0]
    return kinds


def distinct_clusters(
    whole: Integrator, eta: np.ndarray, n_nodes: NodeChoice
) -> DistinctClusters | None:
    """None if few are alike at this `eta`, which should be that of no special point."""
    term, *others = whole.terms
    if others or not term.is_independent or whole.response.occasions is not None:
        return None
    kinds, sizes = _kinds_of_rows(whole, eta), np.bincount(term.codes)
    order, starts = np.lexsort((kinds, term.codes)), np.cumsum(sizes) - sizes
    names = np.array([own.tobytes() for own in np.split(kinds[order], starts[1:])], object)
    like_cluster = pd.factorize(names)[0]
    chosen = np.unique(like_cluster, return_index=True)[1]
    if len(sizes) < max(LEAST_SAVING * len(chosen), LEAST_SAVED + len(chosen)):
        return None
    codes = term.codes[order]
    rows, like_row = order[np.isin(codes, chosen)], np.empty(len(order), np.int64)
    new_starts = np.cumsum(sizes[chosen]) - sizes[chosen]
    like_row[order] = new_starts[like_cluster[codes]] + np.arange(len(order)) - starts[codes]
    fewer = replace(
        term.take(rows),
        codes=like_cluster[term.codes[rows]],
        labels=pd.RangeIndex(len(chosen)),
        n_overall=term.n_in_all,  # each one's error counts as often as it does
    )
    integrator = build_integrator(whole.response.take(rows), (fewer,), whole.family, n_nodes)
    return DistinctClusters(integrator, rows, like_row, like_cluster)
