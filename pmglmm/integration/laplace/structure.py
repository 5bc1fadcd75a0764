"""Which effects of any terms meet in a row, and the algebra that this pattern allows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pmglmm.integration.laplace import elimination
from pmglmm.integration.laplace.elimination import BOTH, Pattern
from pmglmm.integration.laplace.lapack import lapack
from pmglmm.parameters import Covariance
from pmglmm.problem import ClusterTerm
from pmglmm.simd import Kernel, pack

MAX_DENSE = 10_000  # effects in one dense block: 1.6 GB with its inverse, and 1e12 operations
MAX_PAIRS = 500_000_000  # rows times the pairs of effects in a row: 4 GB
BLAS_ADVANTAGE = 10  # how many times faster BLAS multiplies than a loop over scattered cells
SMALLEST_FOR_BLAS = 8  # effects in a block; below, calling it costs more than it saves


def connect(terms: tuple[ClusterTerm, ...]) -> tuple[np.ndarray, pd.Index]:
    """Each row's set of clusters that are joined by rows, and the labels of those sets.

    They are the clusters of the outermost factor, if all the others nest in one.
    """
    outer = min(terms, key=lambda term: term.n_clusters)
    root, n_sets = np.arange(outer.n_clusters), 0
    while n_sets != (n_sets := int(np.sum(root == np.arange(len(root))))) and n_sets > 1:
        for term in terms:
            if term is not outer:
                of_rows, least = root[outer.codes], np.full(term.n_clusters, len(root))
                np.minimum.at(least, term.codes, of_rows)
                np.minimum.at(root, of_rows, least[term.codes])
                while ((above := root[root]) != root).any():
                    root = above
    if n_sets == outer.n_clusters:
        return outer.codes, outer.labels
    return np.unique(root, return_inverse=True)[1][outer.codes], pd.RangeIndex(n_sets, name="set")


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def _by_cluster(term: ClusterTerm, of_rows: np.ndarray) -> np.ndarray:
    """Values that are the same for all of a cluster's rows, once per cluster."""
    values = np.zeros(term.n_clusters, np.int64)
    values[term.codes] = of_rows
    return values


def _rank(keys: np.ndarray) -> np.ndarray:
    rank = np.empty(len(keys), np.int64)
    rank[np.argsort(keys, kind="stable")] = np.arange(len(keys))
    return rank


def _distinct(keys: np.ndarray) -> np.ndarray:
    """As np.unique, whose hashing is slower than sorting here."""
    keys = np.sort(keys, axis=None)
    return keys[np.diff(keys, prepend=-1) > 0]


class Placed(NamedTuple):
    """Where one term is."""

    covariance: Covariance
    effects: np.ndarray  # its places among a row's effects
    places: np.ndarray  # (n_clusters, n_effects): among all effects
    scale: slice


class Structure:
    """The `Pattern` of some terms. Vectors of all effects are in its order; see `placed`."""

    def __init__(self, terms: tuple[ClusterTerm, ...]) -> None:
        self.terms, self.n_rows = terms, len(terms[0].codes)
        for term in terms:
            counts = np.bincount(term.codes, minlength=term.n_clusters)
            if len(counts) != term.n_clusters or not counts.all() or counts.sum() != self.n_rows:
                raise ValueError("Every row needs a cluster, and every cluster a row.")
        self.codes, self.labels = connect(terms)
        alike = [
            [i for i, other in enumerate(terms) if np.array_equal(term.codes, other.codes)]
            for term in terms
        ]
        self._lead = max(
            alike, key=lambda group: sum(terms[i].n_clusters * terms[i].n_effects for i in group)
        )
        self._rest = [i for i in range(len(terms)) if i not in self._lead]
        self.pattern = self._lay_out()
        self._packed = pack(self.pattern)
        self.words, self.n_all = self._packed.words, self.pattern.n_all

    def _check_size(self, size: np.ndarray) -> None:
        if np.sum(size.astype(float) ** 2) > MAX_DENSE**2:
            names = ", ".join(dict.fromkeys(f'"{self.terms[i].factor}"' for i in self._rest))
            raise ValueError(
                f'Once "{self.terms[self._lead[0]].factor}" is eliminated, the effects of {names} '
                f"need dense matrices of up to {size.max():,} rows. The limit is the memory of one "
                f"of {MAX_DENSE:,}. Leave a term or its slopes out, or merge levels."
            )
        k = sum(term.n_effects for term in self.terms)
        if self.n_rows * k * (k + 1) // 2 > MAX_PAIRS:
            raise ValueError(
                f"{self.n_rows:,} rows with {k:,} effects each make more than {MAX_PAIRS:,} pairs "
                "of effects, which is the limit. Leave slopes or terms out."
            )

    def _place(self, lead_rank: np.ndarray, rest_place: np.ndarray, width: int) -> None:
        """Set `placed`, from the order of the lead's clusters and of all the other effects."""
        covariances = [Covariance.of(t) for t in self.terms]
        scale, placed, used = _starts(np.array([c.n_scale for c in covariances])), {}, 0
        for i in self._lead + self._rest:
            term = self.terms[i]
            effects, used = used + np.arange(term.n_effects), used + term.n_effects
            if i in self._lead:
                index = lead_rank[:, None] * width + effects
            else:
                index, rest_place = np.split(rest_place, [term.n_clusters * term.n_effects])
            index = index.reshape(term.n_clusters, term.n_effects)
            placed[i] = Placed(covariances[i], effects, index, slice(scale[i], scale[i + 1]))
        self.placed = [placed[i] for i in range(len(self.terms))]

    def _lay_out(self) -> Pattern:
        terms, codes, n, n_sets = self.terms, self.codes, self.n_rows, len(self.labels)
        lead, width = terms[self._lead[0]], sum(terms[i].n_effects for i in self._lead)
        lead_owner, n_lead = _by_cluster(lead, codes), lead.n_clusters
        owners = [_by_cluster(terms[i], codes).repeat(terms[i].n_effects) for i in self._rest]
        rest_owner = np.concatenate([np.empty(0, np.int64), *owners])
        size = np.bincount(rest_owner, minlength=n_sets)
        self._check_size(size)
        lead_rank, n_all = _rank(lead_owner), n_lead * width + len(rest_owner)
        self._place(lead_rank, n_lead * width + _rank(rest_owner), width)
        lead_owner, rest_owner = np.sort(lead_owner), np.sort(rest_owner)

        k = sum(term.n_effects for term in terms)
        z, index = np.ones((k, n)), np.empty((k, n), np.int64)
        for term, placed in zip(terms, self.placed, strict=True):
            index[placed.effects] = placed.places.T.take(term.codes, axis=1)
            if term.z is not None:
                z[placed.effects] = term.z.T

        cluster, first = lead_rank[lead.codes], n_lead * width + _starts(size)
        local = index[width:] - first[codes]
        start, neighbour, slot, full = _neighbours(cluster, local, lead_owner, size)
        at_b, m = (n_lead * width + start[cluster]) * width, np.diff(start)[cluster]
        block = (n_lead * width + start[-1]) * width + _starts(size**2)
        cell = np.empty((k * (k + 1) // 2, n), np.int64)
        for pair, (e, f) in enumerate(np.transpose(np.tril_indices(k)).tolist()):
            if e < width:
                cell[pair] = (cluster * width + f) * width + e
            elif f < width:
                cell[pair] = at_b + f * m + slot[e - width]
            else:
                one, other = local[e - width], local[f - width]
                low, high = np.minimum(one, other), np.maximum(one, other)
                cell[pair] = block[codes] + low * size[codes] + high
        diagonal = np.empty(n_all, np.int64)
        for e in range(k):
            diagonal[index[e]] = cell[e * (e + 3) // 2]

        scale_cell = np.vstack([p.effects[np.transpose(p.covariance.cells)] for p in self.placed])
        n_leads = np.bincount(lead_owner, minlength=n_sets)
        owner = np.concatenate([lead_owner.repeat(width), rest_owner])
        arrays = (z, index, cell, scale_cell, codes, owner, diagonal, start, neighbour)
        arrays += (_starts(n_leads), first, size, block, full * n_leads * width)  # type: ignore
        counts = (n, k, n_all, n_sets, n_lead, width, len(scale_cell), int(block[-1]))
        return Pattern(*counts, *map(np.ascontiguousarray, arrays), lapack())  # type: ignore

    def new_cells(self) -> np.ndarray:
        return np.empty(self.pattern.n_cells + 1)

    def scaled_design(self, scale: np.ndarray) -> np.ndarray:
        zt = np.empty_like(self.pattern.z)
        elimination.scale_design(self.words, np.ascontiguousarray(scale, dtype=float), 0, zt)
        return zt

    def _product(self, kernel: Kernel, zt: np.ndarray, x: np.ndarray, size: int) -> np.ndarray:
        x, out = np.ascontiguousarray(x), np.zeros((*x.shape[:-1], size))
        sizes = (out.size // size, x.shape[-1], size)
        elimination.for_each(kernel.address, self.words, zt, x, out, 0, *sizes)
        return out

    def spread(self, zt: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Z̃u, for each vector of all effects in `u`."""
        return self._product(elimination.spread, zt, u, self.n_rows)

    def collect(self, zt: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Z̃ᵀv, for each vector v with a value per row in `values`."""
        return self._product(elimination.collect, zt, values, self.n_all)

    def solve(self, factor: np.ndarray, x: np.ndarray, which: int = BOTH) -> np.ndarray:
        x, sizes = np.array(x, order="C"), (x.size // self.n_all, self.n_all, 0)
        elimination.for_each(elimination.solve.address, self.words, factor, x, None, which, *sizes)
        return x

    def half_log_det(self, factor: np.ndarray) -> np.ndarray:
        """Per component."""
        return np.bincount(self.pattern.owner, np.log(factor[self.pattern.diagonal]))

    def cholesky_factors(self, scale: np.ndarray) -> list[np.ndarray]:
        """Each term's Λ, as (n_clusters, n_effects, n_effects). `scale` may have a row per set."""
        factors = []
        by_set = np.broadcast_to(
            scale.reshape(-1, self.pattern.n_scale), (len(self.labels), self.pattern.n_scale)
        )
        for placed in self.placed:
            factor = np.zeros((*placed.places.shape, len(placed.effects)))
            sets = self.pattern.owner[placed.places[:, 0]]
            row, column = placed.covariance.cells
            factor[:, row, column] = by_set[sets, placed.scale]
            factors.append(factor)
        return factors

    def effects(self, scale: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        """Each term's Λu, as (..., n_clusters, n_effects)."""
        pairs = zip(self.cholesky_factors(scale), self.placed, strict=True)
        return [np.einsum("cef,...cf->...ce", factor, u[..., p.places]) for factor, p in pairs]

    def own_blocks(self, inverse: np.ndarray) -> list[np.ndarray]:
        """For each term, the part of H⁻¹ for each cluster's own effects."""
        blocks = []
        for term, placed in zip(self.terms, self.placed, strict=True):
            high = np.maximum.outer(placed.effects, placed.effects)
            pair = high * (high + 1) // 2 + np.minimum.outer(placed.effects, placed.effects)
            row = _by_cluster(term, np.arange(self.n_rows))
            blocks.append(inverse[self.pattern.cell[pair, row[:, None, None]]])
        return blocks


def _neighbours(
    cluster: np.ndarray, local: np.ndarray, owner: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The other effects that each lead cluster meets, given those that each row does.

    Returns the start of each cluster's list, the lists, the place in its list of each value of
    `local`, and which components have their gaps filled because few were left.
    """
    span = max(int(size.max()), 1)
    wanted = cluster * span + local
    keys = _distinct(wanted)
    met = np.bincount(keys // span, minlength=len(owner))
    work = np.bincount(owner, met.astype(float) ** 2)
    full = (size >= SMALLEST_FOR_BLAS) & (BLAS_ADVANTAGE * work > np.bincount(owner) * size**2)
    filled = full[owner]
    counts = np.where(filled, size[owner], met)
    start = _starts(counts)
    neighbour = np.arange(start[-1]) - start[:-1].repeat(counts)
    if filled.all():
        return start, neighbour, local, full
    neighbour[~filled.repeat(counts)] = (keys % span)[~filled.repeat(met)]
    slot = np.searchsorted(keys, wanted) - _starts(met)[cluster]
    return start, neighbour, np.where(filled[cluster], local, slot), full
