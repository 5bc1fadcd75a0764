"""Effects at the times of several series, each of which depends on the one before it alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pmglmm.covariance.between.base import Dependence, Precision

CLOSEST = 1 - 1e-9  # the correlation of neighbours, however little time lies between them


def _accumulate(ratio: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Solve y[i] = ratio[i] y[i - 1] + x[i], over stretches whose length doubles in each pass."""
    ratio, y, span = ratio[:, None].copy(), np.array(x, dtype=float), 1
    while span < len(y) and ratio[span:].any():
        y[span:] += ratio[span:] * y[:-span]
        ratio[span:], span = ratio[span:] * ratio[:-span], 2 * span
    return y


@dataclass(frozen=True, eq=False)
class Series(Dependence):
    """The term's clusters are the distinct pairs of a series and a time, in any order.

    With r the correlation of neighbours, u is r times the one before plus noise of variance 1 - r².
    """

    owner: np.ndarray  # each cluster's series, from 0 up
    time: np.ndarray
    labels: Any  # of the series

    @cached_property
    def _order(self) -> np.ndarray:
        return np.lexsort((self.time, self.owner))

    @cached_property
    def _follows(self) -> np.ndarray:
        """The places in that order at which no series begins."""
        return 1 + np.flatnonzero(np.diff(self.owner[self._order]) == 0)

    @cached_property
    def _neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        return self._order[self._follows - 1], self._order[self._follows]

    @cached_property
    def gaps(self) -> np.ndarray:
        earlier, later = self._neighbours
        return self.time[later] - self.time[earlier]

    @cached_property
    def _distinct_gaps(self) -> Any:
        return np.unique(self.gaps, return_inverse=True)

    @cached_property
    def links(self) -> tuple[np.ndarray, np.ndarray]:
        own, (earlier, later) = np.arange(len(self.time)), self._neighbours
        return np.concatenate([own, earlier]), np.concatenate([own, later])

    def _correlations(self, covariance: Any, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each distinct gap, and their derivatives. NaN outside the range of `corr`."""
        lower, corr = covariance.corr_range[0], scale[-1]
        with np.errstate(all="ignore"):
            r, d_r = covariance.lagged(corr, self._distinct_gaps[0])
        valid = 1.0 if np.floor(lower) <= corr <= 1 else np.nan
        return valid * np.clip(r, -CLOSEST, CLOSEST), np.where(np.abs(r) < CLOSEST, d_r, 0.0)

    def _assemble(self, first: float, *by_gap: np.ndarray) -> Precision:
        """From what a pair of neighbours adds to both diagonals, between them, and to the log."""
        (earlier, later), n = self._neighbours, len(self.time)
        both, between, log = (part[self._distinct_gaps[1]] for part in by_gap)
        diagonal, shares = np.full(n, first), np.zeros(n)
        diagonal[earlier] += both
        diagonal[later] += both
        shares[later] = log
        return Precision(np.concatenate([diagonal, between]), shares)

    def precision(self, covariance: Any, scale: np.ndarray) -> Precision:
        r = self._correlations(covariance, scale)[0]
        noise = (1 - r) * (1 + r)
        return self._assemble(1.0, r * r / noise, -r / noise, -np.log(noise) / 2)

    def d_precision(self, covariance: Any, scale: np.ndarray) -> Precision:
        r, d_r = self._correlations(covariance, scale)
        noise = (1 - r) * (1 + r)
        change = d_r / noise**2
        return self._assemble(0.0, 2 * r * change, -(1 + r * r) * change, r * noise * change)

    def neighbour_correlations(self, covariance: Any, scale: np.ndarray) -> list[np.ndarray]:
        """Across each of `gaps`, and their derivatives."""
        return [part[self._distinct_gaps[1]] for part in self._correlations(covariance, scale)]

    def _ratios(self, covariance: Any, scale: np.ndarray) -> np.ndarray:
        """In order, each one's correlation with the one before."""
        ratio = np.zeros(len(self.time))
        ratio[self._follows] = self.neighbour_correlations(covariance, scale)[0]
        return ratio

    def correlate(self, covariance: Any, scale: np.ndarray, x: np.ndarray) -> np.ndarray:
        ratio, u = self._ratios(covariance, scale), np.empty(x.shape)
        u[self._order] = _accumulate(ratio, np.sqrt(1 - ratio**2)[:, None] * x[self._order])
        return u

    def times(self, covariance: Any, scale: np.ndarray, x: np.ndarray) -> np.ndarray:
        ratio, x, product = self._ratios(covariance, scale), x[self._order], np.empty(x.shape)
        from_later = _accumulate(np.roll(ratio, -1)[::-1], x[::-1])[::-1]
        product[self._order] = _accumulate(ratio, x) + from_later - x
        return product
