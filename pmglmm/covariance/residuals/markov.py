"""Residuals that depend on the one before alone, so that R⁻¹ links only neighbours in time."""

import numpy as np

from pmglmm.covariance.ar1 import Autoregressive
from pmglmm.covariance.between.series import Series
from pmglmm.covariance.residuals.base import Product, Residuals


class MarkovResiduals(Residuals):
    """R is sigma² K, for the correlations K = Q⁻¹ of a `Series`. `aux` is sigma and rho."""

    def __init__(self, structure: Autoregressive, codes: np.ndarray, time: np.ndarray) -> None:
        self.codes, self._structure = codes, structure
        self._series = Series(codes, time, None)
        self._earlier, self._later = (ends[len(codes) :] for ends in self._series.links)

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        row, column = self._series.links
        return np.append(row, self._later), np.append(column, self._earlier)

    def _mirrored(self, at_links: np.ndarray) -> np.ndarray:
        return np.append(at_links, at_links[len(self.codes) :])

    def invert(self, aux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        entries, half_log_det = self._series.precision(self._structure, aux)
        if not (aux[0] > 0 and np.isfinite(half_log_det).all()):
            raise np.linalg.LinAlgError
        log_det = 2 * np.bincount(self.codes, np.log(aux[0]) - half_log_det)
        return self._mirrored(entries / aux[0] ** 2), log_det

    def gradient(
        self, aux: np.ndarray, inverse: np.ndarray, a: np.ndarray, b: np.ndarray
    ) -> np.ndarray:
        def products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.einsum("ic,ic->i", a, b)

        sigma, n, earlier, later = aux[0], len(self.codes), self._earlier, self._later
        own = products(a, b)
        between = products(a.take(earlier, 0), b.take(later, 0))
        between += products(a.take(later, 0), b.take(earlier, 0))

        def form(entries: np.ndarray) -> np.ndarray:
            """Each row's share of tr(aᵀMb), for the M that has these entries."""
            return own * entries[:n] + np.bincount(later, between * entries[n:][: len(later)], n)

        d_entries, d_half_log_det = self._series.d_precision(self._structure, aux)
        by_row = (form(inverse) - 1) / sigma, d_half_log_det - form(d_entries) / (2 * sigma**2)
        return np.column_stack([np.bincount(self.codes, one) for one in by_row])

    def change(self, aux: np.ndarray, direction: np.ndarray) -> Product:
        sigma, (d_sigma, d_rho), series = aux[0], direction, self._series
        d_precision = self.matrix(self._mirrored(series.d_precision(self._structure, aux).entries))

        def product(x: np.ndarray) -> np.ndarray:
            """K changes by -K dQ K."""
            inner = 2 * sigma * d_sigma * x
            if d_rho:
                inner -= sigma**2 * d_rho * (d_precision @ series.times(self._structure, aux, x))
            return series.times(self._structure, aux, inner)

        return product

    def traces(self, aux: np.ndarray) -> np.ndarray:
        """Twice the information in each row's normal distribution given the row before."""
        r, d_r = self._series.neighbour_correlations(self._structure, aux)
        change, by_sigma = d_r / ((1 - r) * (1 + r)), 2 / aux[0]
        both = -2 * by_sigma * r @ change
        return np.array(
            [[len(self.codes) * by_sigma**2, both], [both, 2 * (1 + r * r) @ change**2]]
        )

    def correlate(self, aux: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return aux[0] * self._series.correlate(self._structure, aux, noise[:, None])[:, 0]
