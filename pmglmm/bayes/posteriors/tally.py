"""Means, sds and intervals of many quantities, in memory that does not grow with their draws."""

import numpy as np

STATISTICS = ["mean", "sd", "lower", "upper"]
N_PILOT = 32  # draws that give each quantity's histogram its centre and width
# Bins are even in asinh((x - centre) / width). They reach 200 widths, which holds a Cauchy's 99%
# interval, and a normal's 95% limits fall in a bin a sixth of an sd wide.
N_BINS, REACH = 160, 6.0
MOST_QUANTITIES = 10_000_000  # each takes up to 1 kB
CHUNK = 2**14  # quantities whose histograms are read at a time


def summarize(draws: np.ndarray, level: float) -> np.ndarray:
    """The `STATISTICS` along the first axis, of draws that are all at hand."""
    with np.errstate(invalid="ignore"):
        limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], 0, method="inverted_cdf")
        return np.stack([draws.mean(axis=0), draws.std(axis=0), *limits])


def check_tally(n_quantities: int, what: str, remedy: str) -> None:
    if n_quantities > MOST_QUANTITIES:
        raise ValueError(
            f"A summary of {n_quantities:,} {what} is past the limit of {MOST_QUANTITIES:,}. "
            f"{remedy}."
        )


class Tally:
    """Takes finite vectors one at a time. Means and sds are exact, and limits interpolated."""

    def __init__(self, n_draws: int) -> None:
        self._pilot: list[np.ndarray] | None = []
        self._count_type, self._n = np.min_scalar_type(n_draws), 0

    def add(self, values: np.ndarray) -> None:
        if self._pilot is None:
            self._count(values)
            return
        self._pilot.append(values)
        if len(self._pilot) > N_PILOT:
            pilot, self._pilot = np.array(self._pilot), None
            self._begin(pilot)

    def _begin(self, pilot: np.ndarray) -> None:
        """Bins are finest in the shortest span that holds half the draws, which suits a skew."""
        pilot.sort(axis=0)
        half, self._least, self._most = len(pilot) // 2, pilot[0].copy(), pilot[-1].copy()
        first = (pilot[half:] - pilot[:-half]).argmin(axis=0)
        low, high = np.take_along_axis(pilot, np.stack([first, first + half]), axis=0)
        self._centre = (low + high) / 2
        self._width = np.maximum((high - low) / 2, (self._most - self._least) / np.sinh(REACH))
        self._width[self._width == 0] = 1.0
        self._sums = np.zeros((2, len(low)))
        self._counts = np.zeros((len(low), N_BINS), self._count_type)
        self._first_bin = np.arange(len(low)) * N_BINS
        for values in pilot:
            self._count(values)

    def _count(self, values: np.ndarray) -> None:
        gap = values - self._centre
        self._n += 1
        self._sums[0] += gap
        self._sums[1] += gap * gap
        np.minimum(self._least, values, out=self._least)
        np.maximum(self._most, values, out=self._most)
        place = (np.arcsinh(gap / self._width) / REACH + 1) * (N_BINS / 2)
        self._counts.ravel()[self._first_bin + place.clip(0, N_BINS - 1).astype(np.int64)] += 1

    def summarize(self, level: float) -> np.ndarray:
        """The `STATISTICS`, one to a row."""
        if self._pilot is not None:
            return summarize(np.array(self._pilot), level)
        gap, square = self._sums / self._n
        parts = [slice(first, first + CHUNK) for first in range(0, len(gap), CHUNK)]
        limits = (
            np.concatenate([self._quantile(part, p) for part in parts])
            for p in ((1 - level) / 2, (1 + level) / 2)
        )
        return np.stack([self._centre + gap, np.sqrt(np.maximum(square - gap**2, 0.0)), *limits])

    def _quantile(self, part: slice, p: float) -> np.ndarray:
        """Within its bin, the log odds of the distribution function are taken to be linear."""
        below = np.pad(self._counts[part].cumsum(axis=1, dtype=float), ((0, 0), (1, 0)))
        edges = (below[:, 1:] < p * self._n).sum(axis=1) + np.array([[0], [1]])
        counts = np.vstack([below[np.arange(len(below)), edges], np.full(len(below), p * self._n)])
        low, high, wanted = np.log((counts + 0.5) / (self._n - counts + 0.5))
        ends = self._centre[part] + self._width[part] * np.sinh((edges * (2 / N_BINS) - 1) * REACH)
        ends = np.where(edges == 0, -np.inf, np.where(edges == N_BINS, np.inf, ends))
        left, right = ends.clip(self._least[part], self._most[part])
        return left + (right - left) * (wanted - low) / (high - low)
