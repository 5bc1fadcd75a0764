"""All the effects of any terms as one vector, and the algebra with their design and curvature."""

from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmglmm.compiler import pack
from pmglmm.core.problem import ClusterTerm
from pmglmm.covariance import Covariance
from pmglmm.integration.laplace.passes import links, products
from pmglmm.integration.laplace.passes.products import SparseDesign, pair
from pmglmm.integration.laplace.passes.sharing import over_rows
from pmglmm.integration.laplace.solvers.base import BOTH, EffectGraph, distinct, starts
from pmglmm.integration.laplace.solvers.choice import choose_solver

MAX_PAIRS = 500_000_000  # rows times the pairs of effects in a row: 4 GB
TYPICAL_CURVATURE = 4.0  # of a row, in one effect with an sd of one


def connect(terms: tuple[ClusterTerm, ...]) -> tuple[np.ndarray, pd.Index]:
    """Each row's set of clusters that are joined by rows, and the labels of those sets.

    They are the clusters of the outermost factor, if all the others nest in one.
    """
    for term in terms:
        n, n_rows = term.n_clusters, len(terms[0].codes)
        counts = np.bincount(term.codes, minlength=n)
        if (len(counts), np.count_nonzero(counts), len(term.codes)) != (n, n, n_rows):
            raise ValueError("Every row needs a cluster, and every cluster a row.")
    outer = min(terms, key=lambda term: term.n_clusters)
    own = np.arange(outer.n_clusters)
    root, n_sets = own.copy(), 0
    while n_sets != (n_sets := int(np.count_nonzero(root == own))) and n_sets > 1:
        for term in terms:
            if term is not outer:
                of_rows, least = root[outer.codes], np.full(term.n_clusters, len(root))
                np.minimum.at(least, term.codes, of_rows)
                np.minimum.at(root, of_rows, least[term.codes])
                while ((above := root[root]) != root).any():
                    root = above
    if n_sets == outer.n_clusters:
        return outer.codes, outer.labels
    return (np.cumsum(root == own) - 1)[root][outer.codes], pd.RangeIndex(n_sets, name="set")


def check_pairs(n_rows: int, n_effects: int) -> None:
    if n_rows * pair(n_effects, 0) > MAX_PAIRS:
        raise ValueError(
            f"{n_rows:,} rows with {n_effects:,} effects each make more than {MAX_PAIRS:,} pairs "
            "of effects, which is the limit. Leave slopes or terms out."
        )


def by_factor(terms: Sequence[ClusterTerm]) -> list[tuple[int, ...]]:
    """The positions of the terms that share their clusters. The factor with most comes first."""
    alike: dict[int, list[int]] = {}
    for i, term in enumerate(terms):
        first = next(j for j, other in enumerate(terms) if np.array_equal(term.codes, other.codes))
        alike.setdefault(first, []).append(i)
    return sorted(map(tuple, alike.values()), key=lambda own: -terms[own[0]].n_clusters)


def moved_predictors(terms: tuple[ClusterTerm, ...]) -> list[int]:
    """Those that have effects."""
    return sorted({k for term in terms for k in term.predictor_of_effects})


class TermPlaces(NamedTuple):
    """Where one term is."""

    covariance: Covariance
    effects: np.ndarray  # among a row's effects, which are also its first entries
    places: np.ndarray  # (n_clusters, n_effects): among all effects
    scale: slice


class _Grouping(NamedTuple):
    """The terms that have the same clusters."""

    codes: np.ndarray
    effects: np.ndarray  # among a row's
    numbers: np.ndarray  # (n_clusters, n_effects): in the graph


def _groupings(terms: tuple[ClusterTerm, ...], effects: list[np.ndarray]) -> list[_Grouping]:
    """The one with most effects first."""
    joined = [
        (terms[own[0]], np.concatenate([effects[i] for i in own]))
        for own in sorted(by_factor(terms))
    ]
    found, used = [], 0
    for term, own in sorted(joined, key=lambda one: -one[0].n_clusters * len(one[1])):
        numbers = used + np.arange(term.n_clusters * len(own)).reshape(-1, len(own))
        found.append(_Grouping(term.codes, own, numbers))
        used += numbers.size
    return found


def _graph(groupings: list[_Grouping], codes: np.ndarray) -> EffectGraph:
    edges, owner, cluster = [], [], []
    for own, _, numbers in groupings:
        sets, width = np.empty(len(numbers), np.int64), numbers.shape[1]
        sets[own] = codes
        owner.append(sets.repeat(width))
        cluster.append(numbers[:, 0].repeat(width))
        edges.append([numbers[:, ends] for ends in np.nonzero(~np.tri(width, dtype=bool))])
    for a, b in combinations(groupings, 2):
        one, other = np.divmod(distinct(a.codes * len(b.numbers) + b.codes), len(b.numbers))
        edges.append([*np.broadcast_arrays(a.numbers[one, :, None], b.numbers[other, None, :])])
    low, high = (np.concatenate(ends, axis=None) for ends in zip(*edges, strict=True))
    n_lead = groupings[0].numbers.size
    return EffectGraph(n_lead, np.concatenate(owner), np.concatenate(cluster), low, high)


def _cells(groupings: list[_Grouping], rank: np.ndarray, locate: Any) -> np.ndarray:
    """The cell of each pair of a row's effects, (n_pairs, n_rows)."""
    n_effects = sum(len(grouping.effects) for grouping in groupings)
    cell = np.empty((pair(n_effects, 0), len(groupings[0].codes)), np.int64)
    for a, b in combinations_with_replacement(groupings, 2):
        one, other = rank[a.numbers].T, rank[b.numbers].T
        if a is b:
            e, f = np.nonzero(np.tri(len(one), dtype=bool))
            cell[pair(a.effects[e], a.effects[f])] = locate(one[e], one[f]).take(a.codes, axis=1)
            continue
        other = other.take(b.codes, axis=1)
        for e, places in zip(a.effects, one, strict=True):
            cell[pair(e, b.effects)] = locate(places[a.codes], other)
    return cell


class EffectStructure:
    """Vectors of all effects are in the order of the `solver`; `by_term` says what is where.

    One with a value per row has them for each predictor that has effects, one after the other.
    """

    links: Any = pack(links.Links())

    def __init__(
        self, terms: tuple[ClusterTerm, ...], sets: tuple[np.ndarray, pd.Index] | None = None
    ) -> None:
        """`sets` is what `connect` gives, if that is at hand."""
        self.terms, self.n_rows = terms, len(terms[0].codes)
        ends = starts(np.array([term.n_effects for term in terms]))
        check_pairs(self.n_rows, int(ends[-1]))
        self.codes, self.labels = sets or connect(terms)
        effects = [np.arange(*ends[i : i + 2]) for i in range(len(terms))]
        groupings = _groupings(terms, effects)
        graph = _graph(groupings, self.codes)
        self.solver, rank, self._locate = choose_solver(graph)
        self.n_all, self.owner = len(rank), np.empty_like(rank)
        self.owner[rank] = graph.owner

        places = {
            e: rank[numbers]
            for grouping in groupings
            for e, numbers in zip(grouping.effects, grouping.numbers.T, strict=True)
        }
        self.by_term, self.n_scale = [], 0
        for term, own in zip(terms, effects, strict=True):
            covariance = term.covariance
            scale = slice(self.n_scale, self.n_scale + covariance.n_scale)
            own_places = np.column_stack([places[e] for e in own])
            self.by_term.append(TermPlaces(covariance, own, own_places, scale))
            self.n_scale = scale.stop
        # The row and the column of each value of `scale`, among a row's effects.
        self.scale_cell = np.vstack(
            [term.effects[np.transpose(term.covariance.cells)] for term in self.by_term]
        )
        self._lay_out_design(_cells(groupings, rank, self._locate))
        if not self.solver.exact:
            self.solver.choose_probes(self._typical_factor())  # type: ignore[attr-defined]

    def _typical_factor(self) -> np.ndarray:
        """That for independent effects, each of which a single row would determine well."""
        size = np.sqrt(np.mean(self.z**2, axis=1, keepdims=True))
        zt, n = self.z / np.where(size > 0, size, 1.0), self.design.n_predictors
        second = np.zeros((pair(n, 0), self.n_rows))
        second[pair(np.arange(n), np.arange(n))] = -TYPICAL_CURVATURE
        self.factor(zt, second, factor := self.new_cells())
        return factor

    def _lay_out_design(self, cell: np.ndarray) -> None:
        moved = moved_predictors(self.terms)
        predictor = [moved.index(k) for term in self.terms for k in term.predictor_of_effects]
        entries = {(e, k): e for e, k in enumerate(predictor)}
        # A column of Λ reaches the predictors of all its rows.
        scale_entries = [
            (row, entries.setdefault((column, predictor[row]), len(entries)))
            for row, column in self.scale_cell.tolist()
        ]
        z = np.zeros((len(entries), self.n_rows))
        place = np.empty((len(predictor), self.n_rows), np.int64)
        for term, where in zip(self.terms, self.by_term, strict=True):
            place[where.effects] = where.places.T.take(term.codes, axis=1)
            z[where.effects] = 1.0 if term.z is None else term.z.T
        self._set_design(z, list(entries), scale_entries, place, cell)

    def _set_design(
        self,
        z: np.ndarray,
        entries: list[tuple[int, int]],
        scale_entries: list[tuple[int, int]],
        place: np.ndarray,
        cell: np.ndarray,
    ) -> None:
        """Each entry is an effect and a predictor. `SparseDesign` describes the rest."""
        own = np.arange(self.n_all)
        design = SparseDesign(
            n_rows=self.n_rows,
            n_all=self.n_all,
            n_sets=len(self.labels),
            n_entries=len(entries),
            n_predictors=len(moved_predictors(self.terms)),
            n_scale=len(scale_entries),
            n_cells=self.solver.n_cells,
            z=z,
            effect=np.array([e for e, _ in entries], np.int64),
            predictor=np.array([k for _, k in entries], np.int64),
            scale_entries=np.array(scale_entries, np.int64),
            place=np.ascontiguousarray(place),
            cell=cell,
            diagonal=self._locate(own, own),
            codes=np.ascontiguousarray(self.codes, np.int64),
            owner=self.owner,
        )
        self.design, self.z = pack(design), z

    def new_cells(self) -> np.ndarray:
        return np.empty(self.solver.n_cells)

    def scaled_design(self, scale: np.ndarray) -> np.ndarray:
        zt = np.empty_like(self.z)
        products.scale_design(self.design, np.ascontiguousarray(scale, dtype=float), 0, zt)
        return zt

    def spread(self, zt: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Z̃u, for each vector of all effects in `u`."""
        n, u = self.n_rows, np.ascontiguousarray(u)
        out = np.zeros((*u.shape[:-1], self.design.n_predictors * n))
        over_rows(products.spread, n, (self.design, zt, u, out, n, u.size // self.n_all))
        return out

    def collect(self, zt: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Z̃ᵀv, for each vector v with a value per row in `values`."""
        n, values = self.n_rows, np.ascontiguousarray(values)
        out = np.zeros((*values.shape[:-1], self.n_all))
        over_rows(products.collect, n, (self.design, zt, values, n, out.size // self.n_all), out)
        return out

    def factor(
        self, zt: np.ndarray, second: np.ndarray, out: np.ndarray, values: Any = None
    ) -> bool:
        """Write the factor of H = Q - Z̃ᵀ`second`Z̃, and say whether it has one. Q is the identity,
        unless there are links, which then have these `values`.
        """
        products.assemble(self.design, zt, second, self.n_rows, out)
        if self.links.n:
            links.add_to_cells(self.links, values, out)
        return bool(self.solver.factor(out))

    def times_precision(self, values: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Qu, for each vector of all effects in `u`."""
        if not self.links.n:
            return u
        out = np.empty(u.shape)
        links.multiply(self.links, values, np.ascontiguousarray(u), out, u.size // self.n_all)
        return u + out

    def solve(self, factor: np.ndarray, x: np.ndarray, which: int = BOTH) -> np.ndarray:
        """For each vector of all effects in `x`. NaN if it fails."""
        x = np.array(x, order="C")
        return x if self.solver.solve(factor, x, x.size // self.n_all, which) else x * np.nan

    def half_log_det(self, factor: np.ndarray, inverse: np.ndarray | None = None) -> float:
        """Of H, and it writes the cells of its `inverse`. NaN if it fails."""
        shares = np.empty(self.n_all)
        return shares.sum() if self.solver.determinant(factor, shares, inverse) else np.nan

    def d_half_log_det(self, zt: np.ndarray, second: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """Its gradient in the scale, for a fixed `second`."""
        n, out = self.n_rows, (np.empty_like(zt), np.empty_like(second))
        over_rows(
            products.differentiate_determinant, n, (self.design, zt, second, n, inverse, *out)
        )
        return -np.array([self.z[s] @ out[0][t] for s, t in self.design.scale_entries.tolist()])

    def cholesky_factors(self, scale: np.ndarray) -> list[np.ndarray]:
        """Each term's Λ, as (n_clusters, n_effects, n_effects). `scale` may have a row per set."""
        factors = []
        by_set = np.broadcast_to(scale.reshape(-1, self.n_scale), (len(self.labels), self.n_scale))
        for term in self.by_term:
            factor = np.zeros((*term.places.shape, len(term.effects)))
            row, column = term.covariance.cells
            factor[:, row, column] = by_set[self.owner[term.places[:, 0]], term.scale]
            factors.append(factor)
        return factors

    def effects(self, scale: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        """Each term's Λu, as (..., n_clusters, n_effects)."""
        pairs = zip(self.cholesky_factors(scale), self.by_term, strict=True)
        return [np.einsum("cef,...cf->...ce", factor, u[..., t.places]) for factor, t in pairs]

    def own_blocks(self, inverse: np.ndarray) -> list[np.ndarray]:
        """For each term, the part of H⁻¹ for each cluster's own effects."""
        places, diagonal = (term.places[:, :, None] for term in self.by_term), self.design.diagonal
        cells = (self._locate(own, own.mT) if own.shape[1] > 1 else diagonal[own] for own in places)
        return [inverse[own] for own in cells]
