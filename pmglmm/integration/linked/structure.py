"""All the effects as one vector u, with a sparse precision Q, so that H = Q + Z̃ᵀWZ̃.

A row may have several clusters of a term, and a cluster may have no row. A term has as many
columns of u as its factor Λ has.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmglmm.compiler import pack
from pmglmm.core.problem import ClusterTerm
from pmglmm.covariance.between.base import Precision
from pmglmm.integration.laplace.passes import links, products
from pmglmm.integration.laplace.solvers.base import EffectGraph, distinct, starts
from pmglmm.integration.laplace.solvers.choice import arrange_exactly
from pmglmm.integration.laplace.structure import (
    EffectStructure,
    TermPlaces,
    check_pairs,
    moved_predictors,
)


class PrecisionChange(NamedTuple):
    """The derivative of Q in one value of the scale."""

    place: int  # of that value
    links: slice
    effects: np.ndarray  # that have the shares of `precision.half_log_det`
    precision: Precision


def _sets(n_all: int, ends: np.ndarray, of_rows: np.ndarray) -> np.ndarray:
    """Each effect's set. Those that reach no row join the first."""
    graph = sparse.coo_array((np.ones(ends.shape[1], dtype=bool), ends), shape=(n_all, n_all))
    n_sets, owner = connected_components(graph, directed=False)
    has_rows = np.bincount(owner[of_rows], minlength=n_sets) > 0
    return ((np.cumsum(has_rows) - 1) * has_rows)[owner]


def _named_sets(terms: tuple[ClusterTerm, ...], codes: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    """New numbers for the sets, and their labels: those of a factor, if it makes the same sets."""
    numbers = np.arange(codes.max() + 1)
    for own, labels in (term.groups for term in terms):
        renumbered = numbers.copy()
        renumbered[codes] = own
        as_many = len(labels) == len(np.unique(renumbered)) == len(numbers)
        if as_many and np.array_equal(renumbered[codes], own):
            return renumbered, labels
    return numbers, pd.RangeIndex(len(numbers), name="set")


class LinkedStructure(EffectStructure):
    """The kernels read each entry of Λ once for every cluster that a row has of its term."""

    def __init__(self, terms: tuple[ClusterTerm, ...]) -> None:
        self.terms, self.n_rows = terms, len(terms[0].codes)
        ends = starts(np.array([term.n_clusters * term.covariance.rank for term in terms]))
        numbers = [
            np.arange(*ends[i : i + 2]).reshape(t.n_clusters, -1) for i, t in enumerate(terms)
        ]
        pairs = list(zip(terms, numbers, strict=True))
        place = np.vstack([own[part.codes].T for term, own in pairs for part in term.parts])
        check_pairs(self.n_rows, len(place))
        linked = [self._linked(term, own) for term, own in pairs]
        link_ends, first_link = np.hstack(linked), starts(np.array([x.shape[1] for x in linked]))
        self._term_links = list(map(slice, first_link, first_link[1:]))

        rank = self._arrange(int(ends[-1]), place, link_ends, numbers)
        first = starts(np.array([term.covariance.n_scale for term in terms])).tolist()
        self.n_scale = first[-1]
        self.by_term = [
            TermPlaces(term.covariance, np.arange(term.n_effects), rank[own], scale)
            for (term, own), scale in zip(pairs, map(slice, first, first[1:]), strict=True)
        ]
        self._lay_out_linked_design(rank[place])
        one, other = rank[link_ends]
        n_linked = self.n_all * bool(len(one))
        self.links = pack(links.Links(len(one), n_linked, one, other, self._locate(one, other)))
        self._on_diagonal = one == other

    @staticmethod
    def _linked(term: ClusterTerm, numbers: np.ndarray) -> np.ndarray:
        """The two ends of each link, for one column of u after another."""
        if term.dependence is None:
            return np.empty((2, 0), np.int64)
        return np.array([numbers[clusters].T.ravel() for clusters in term.dependence.links])

    def _arrange(
        self, n_all: int, place: np.ndarray, link_ends: np.ndarray, numbers: list[np.ndarray]
    ) -> np.ndarray:
        """Find the sets and the solver. Returns each effect's place in the solver's vectors."""
        joined = [link_ends]
        for together in (place, *(own.T for own in numbers)):
            joined.append(together[np.array(np.triu_indices(len(together), 1))].reshape(2, -1))
        low, high = np.sort(np.hstack(joined), axis=0)
        edges = np.array(np.divmod(distinct((low * n_all + high)[low < high]), n_all))
        owner = _sets(n_all, edges, place[0])
        renumbered, self.labels = _named_sets(self.terms, owner[place[0]])
        owner = renumbered[owner]
        self.solver, rank, self._locate = arrange_exactly(
            EffectGraph(0, owner, np.arange(n_all), *edges)
        )
        self.codes, self.n_all, self.owner = owner[place[0]], n_all, np.empty_like(rank)
        self.owner[rank] = owner
        return rank

    def _lay_out_linked_design(self, place: np.ndarray) -> None:
        moved, entries = moved_predictors(self.terms), dict[tuple[int, int], int]()
        z: list[np.ndarray] = []
        scale_entries, sources, first = [], [], 0
        for term, where in zip(self.terms, self.by_term, strict=True):
            predictor = [moved.index(k) for k in term.predictor_of_effects]
            for part in term.parts:
                for s, (row, column) in enumerate(np.transpose(term.covariance.cells).tolist()):
                    entry = entries.setdefault((first + column, predictor[row]), len(entries))
                    scale_entries.append((len(z) + row, entry))
                    sources.append(where.scale.start + s)
                z += list(part.columns.T)
                first += term.covariance.rank
        self.sources = np.array(sources)  # for each value that the kernels read, its place in scale
        later, earlier = np.tril_indices(len(place))
        cell = self._locate(place[later], place[earlier])
        self._set_design(np.array(z), list(entries), scale_entries, place, cell)

    def _dependent(self) -> Iterator[tuple[Any, TermPlaces, slice]]:
        for term, where, own in zip(self.terms, self.by_term, self._term_links, strict=True):
            if term.dependence is not None:
                yield term.dependence, where, own

    def precision(self, scale: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Write the values of the links. Returns each set's share of log det Q / 2."""
        shares = np.zeros(self.n_all)
        for dependence, where, own in self._dependent():
            entries, half_log_det = dependence.precision(where.covariance, scale[where.scale])
            out[own].reshape(-1, len(entries))[:] = entries
            shares[where.places] = half_log_det[:, None]
        out -= self._on_diagonal
        return np.bincount(self.owner, shares)

    def changes(self, scale: np.ndarray) -> Iterator[PrecisionChange]:
        for dependence, where, own in self._dependent():
            if found := dependence.d_precision(where.covariance, scale[where.scale]):
                yield PrecisionChange(where.scale.stop - 1, own, where.places[:, 0], found)

    def weighted_links(self, change: PrecisionChange) -> tuple[np.ndarray, ...]:
        """Both ends, the cell and the derivative, which is halved on the diagonal."""
        own, halves = change.links, 1 - self._on_diagonal[change.links] / 2
        ends = (self.links.one[own], self.links.other[own])
        return *ends, self.links.cell[own], halves * change.precision.entries

    def to_scale(self, gradient: np.ndarray) -> np.ndarray:
        """From a gradient in what the kernels read, along the last axis."""
        return gradient @ (self.sources[:, None] == np.arange(self.n_scale))

    def scaled_design(self, scale: np.ndarray) -> np.ndarray:
        zt = np.empty((self.design.n_entries, self.n_rows))
        products.scale_design(self.design, scale[self.sources], 0, zt)
        return zt

    def cholesky_factors(self, scale: np.ndarray) -> list[np.ndarray]:
        found = (
            t.covariance.cholesky(scale[t.scale])[:, : t.covariance.rank] for t in self.by_term
        )
        return [
            np.broadcast_to(factor, (term.n_clusters, *factor.shape))
            for term, factor in zip(self.terms, found, strict=True)
        ]
