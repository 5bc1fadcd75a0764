"""Blocks of rows that residuals and effects tie together, and their covariance V = ZGZᵀ + R.

Blocks that have the same times and the same design of effects share a *pattern*, and so one V.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmglmm.core.occasions import Occasions
from pmglmm.core.problem import ClusterTerm
from pmglmm.families.continuous.correlated import CorrelatedGaussian


@dataclass(frozen=True, eq=False)
class Patterns:
    """m blocks of n rows each, in the order of their u patterns."""

    family: CorrelatedGaussian
    terms: Sequence[ClusterTerm]
    rows: np.ndarray  # (m, n)
    counts: np.ndarray  # of each pattern's blocks
    time: np.ndarray  # (u, n)
    z: list[np.ndarray]  # per term, (u, n, n_effects)
    together: list[np.ndarray]  # whether rows share a cluster, (u, n, n): per term, then residual

    def each(self, by_pattern: np.ndarray) -> np.ndarray:
        """For each block, what its pattern has."""
        return by_pattern.repeat(self.counts, axis=0)

    def summed(self, by_block: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_block, np.cumsum(self.counts) - self.counts)

    def apart(self) -> Iterator["Patterns"]:
        """One pattern at a time."""
        for i, rows in enumerate(np.split(self.rows, np.cumsum(self.counts)[:-1])):
            z, together = ([one[[i]] for one in part] for part in (self.z, self.together))
            counts, time = self.counts[[i]], self.time[[i]]
            yield replace(self, rows=rows, counts=counts, time=time, z=z, together=together)

    def _loadings(self, scale: np.ndarray) -> Iterator[np.ndarray]:
        """ZΛ of each term."""
        for term, z, factor in zip(self.terms, self.z, choleskys(self.terms, scale), strict=True):
            yield z @ factor[:, : term.covariance.rank]

    def covariance(self, scale: np.ndarray, aux: np.ndarray) -> np.ndarray:
        total = self.family.covariance(aux, self.time) * self.together[-1]
        for loading, together in zip(self._loadings(scale), self.together, strict=False):
            total += loading @ loading.swapaxes(1, 2) * together
        return total

    def derivatives(self, scale: np.ndarray, aux: np.ndarray) -> Iterator[np.ndarray]:
        """Of `covariance`, in each value of `scale` and then of `aux`."""
        parts = zip(self.terms, self.z, self._loadings(scale), self.together, strict=False)
        for term, z, loading, together in parts:
            for i, j in zip(*term.covariance.cells, strict=True):
                half = z[:, :, None, i] * loading[:, None, :, j] * together
                yield half + half.swapaxes(1, 2)
        residual = self.family.covariance_and_derivatives(aux, self.time)
        next(residual)
        yield from (one * self.together[-1] for one in residual)

    def invert(self, scale: np.ndarray, aux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """V⁻¹ and log|V|. Raises `LinAlgError` unless V is positive definite."""
        factor = np.linalg.cholesky(self.covariance(scale, aux))
        whiten, diagonal = np.linalg.inv(factor), factor.diagonal(axis1=1, axis2=2)
        return whiten.swapaxes(1, 2) @ whiten, 2 * np.log(diagonal).sum(axis=1)


def choleskys(terms: Sequence[ClusterTerm], scale: np.ndarray) -> list[np.ndarray]:
    starts = np.cumsum([0, *(term.covariance.n_scale for term in terms)])
    return [term.covariance.cholesky(scale[i:]) for term, i in zip(terms, starts, strict=False)]


def tied_blocks(occasions: Occasions, terms: Sequence[ClusterTerm]) -> np.ndarray:
    """Each row's block, numbered from 0."""
    starts = np.cumsum([len(occasions.labels), *(term.n_clusters for term in terms)])
    others = [occasions.codes, *(i + term.codes for i, term in zip(starts, terms, strict=False))]
    ends = np.tile(occasions.codes, len(others)), np.concatenate(others)
    graph = sparse.coo_array((np.ones(len(ends[0])), ends), (starts[-1], starts[-1]))
    return pd.factorize(connected_components(graph, directed=False)[1][occasions.codes])[0]


def find_patterns(
    family: CorrelatedGaussian, occasions: Occasions, terms: Sequence[ClusterTerm], rows: np.ndarray
) -> Patterns:
    """For blocks of one size, with these rows."""
    time = occasions.time[rows]
    if family.structure.serial:
        time = time - time[:, :1]
    z = [term.columns[rows] for term in terms]
    codes = [term.codes[rows] for term in terms] + [occasions.codes[rows]]
    together = [own[:, :, None] == own[:, None] for own in codes]
    traits = np.dstack([time, *z, *(one.argmax(axis=2) for one in together)])
    keys = np.array([one.tobytes() for one in traits], dtype=object)
    pattern = pd.factorize(keys)[0]
    first, counts = np.unique(pattern, return_index=True, return_counts=True)[1:]
    rows = rows[np.argsort(pattern, kind="stable")]
    z, together = [one[first] for one in z], [one[first] for one in together]
    return Patterns(family, terms, rows, counts, time[first], z, together)
