"""Residuals at a fixed set of times. Clusters that were seen at the same ones share a *pattern*."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pmglmm.covariance.base import Covariance
from pmglmm.covariance.residuals.base import Product, Residuals

BATCH_CELLS = 2**21  # of the derivatives of R that are held at once


class Patterns(NamedTuple):
    """m clusters of n rows each, which have u patterns."""

    rows: np.ndarray  # (m, n)
    pattern: np.ndarray  # of each cluster
    cells: slice  # among all
    sd: np.ndarray  # the place in `aux` of each time's sd, (u, n)
    corr: np.ndarray  # and of each pair's correlation, (u, n, n); one past the end on the diagonal

    def parts(self, aux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The products of the sds, and the correlations."""
        sd = aux[self.sd]
        return sd[:, :, None] * sd[:, None], np.append(aux, 1.0)[self.corr]

    def root(self, aux: np.ndarray) -> np.ndarray:
        return np.linalg.cholesky(np.multiply(*self.parts(aux)))

    def change(self, aux: np.ndarray, direction: np.ndarray) -> np.ndarray:
        (products, corr), growth = self.parts(aux), direction[self.sd] / aux[self.sd]
        d_corr = np.append(direction, 0.0)[self.corr]
        return products * (d_corr + corr * (growth[:, :, None] + growth[:, None]))


class VisitResiduals(Residuals):
    """`time` has each row's position among the structure's names."""

    def __init__(self, structure: Covariance, codes: np.ndarray, time: np.ndarray) -> None:
        self.codes, self._batches = codes, []
        order, sizes = np.lexsort((time, codes)), np.bincount(codes)
        self._n_clusters, first = len(sizes), 0
        for n in np.unique(sizes):
            rows = order[sizes[codes[order]] == n].reshape(-1, n)
            # With one sd and one correlation, only the number of rows matters.
            seen = time[rows].astype(np.int64) if structure.size > 2 else np.zeros_like(rows)
            pattern = pd.factorize(np.array([one.tobytes() for one in seen], dtype=object))[0]
            seen = seen[np.unique(pattern, return_index=True)[1]]
            cells, first = slice(first, first + rows.size * n), first + rows.size * n
            places = seen % structure.n_sizes, _corr_places(structure, seen)
            self._batches.append(Patterns(rows, pattern, cells, *places))

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        pairs = [np.broadcast_arrays(b.rows[:, :, None], b.rows[:, None]) for b in self._batches]
        row, column = (np.concatenate(ends, axis=None) for ends in zip(*pairs, strict=True))
        return row, column

    def invert(self, aux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inverses, log_det = [], np.empty(self._n_clusters)
        for batch in self._batches:
            root = batch.root(aux)
            whiten, logs = np.linalg.inv(root), np.log(root.diagonal(axis1=1, axis2=2))
            inverses.append((whiten.swapaxes(1, 2) @ whiten)[batch.pattern])
            log_det[self.codes[batch.rows[:, 0]]] = 2 * logs.sum(axis=1)[batch.pattern]
        return np.concatenate(inverses, axis=None), log_det

    def gradient(
        self, aux: np.ndarray, inverse: np.ndarray, a: np.ndarray, b: np.ndarray
    ) -> np.ndarray:
        found, width = np.empty((self._n_clusters, len(aux))), len(aux) + 1
        for batch in self._batches:
            (m, n), (products, corr) = batch.rows.shape, batch.parts(aux)
            own, pattern = inverse[batch.cells].reshape(m, n, n), batch.pattern
            squares = a.take(batch.rows, 0) @ b.take(batch.rows, 0).swapaxes(1, 2)
            d_corr = (own @ squares @ own - own) * (products / 2)[pattern]
            d_logs, sd = d_corr * corr[pattern], batch.sd[pattern]
            d_sd = (np.einsum("mij->mi", d_logs) + np.einsum("mij->mj", d_logs)) / aux[sd]
            first = width * np.arange(m)[:, None]
            total = np.bincount((first + sd).ravel(), d_sd.ravel(), m * width)
            total += np.bincount((first[:, None] + batch.corr[pattern]).ravel(), d_corr.ravel())
            found[self.codes[batch.rows[:, 0]]] = total.reshape(m, width)[:, :-1]
        return found

    def change(self, aux: np.ndarray, direction: np.ndarray) -> Product:
        entries = [batch.change(aux, direction)[batch.pattern] for batch in self._batches]
        matrix = self.matrix(np.concatenate(entries, axis=None)).copy()
        matrix.eliminate_zeros()  # one value moves few cells
        return matrix.dot

    def traces(self, aux: np.ndarray) -> np.ndarray:
        total = np.zeros((len(aux), len(aux)))
        for batch in self._batches:
            counts, size = np.bincount(batch.pattern), BATCH_CELLS // batch.corr[0].size // len(aux)
            for first in range(0, len(counts), size + 1):
                own = slice(first, first + size + 1)
                some = batch._replace(sd=batch.sd[own], corr=batch.corr[own])
                whiten = np.linalg.inv(some.root(aux)) * counts[own, None, None] ** 0.25
                changes = np.array([some.change(aux, one) for one in np.eye(len(aux))])
                flat = (whiten @ changes @ whiten.swapaxes(1, 2)).reshape(len(aux), -1)
                total += flat @ flat.T
        return total

    def correlate(self, aux: np.ndarray, noise: np.ndarray) -> np.ndarray:
        found = np.empty(len(noise))
        for batch in self._batches:
            root = batch.root(aux)[batch.pattern]
            found[batch.rows] = np.einsum("mij,mj->mi", root, noise[batch.rows])
        return found


def _corr_places(structure: Covariance, seen: np.ndarray) -> np.ndarray:
    places = np.full((*seen.shape, seen.shape[1]), structure.n_sizes)
    if structure.pairs:
        table, upper = (
            np.zeros((structure.n_sizes,) * 2, int),
            np.triu_indices(structure.n_sizes, 1),
        )
        table[upper] = table.T[upper] = np.arange(len(structure.pairs))
        places += table[seen[:, :, None], seen[:, None]]
    return np.where(np.eye(seen.shape[1], dtype=bool), structure.size, places)
