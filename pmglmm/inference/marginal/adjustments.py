"""P-values and critical values that hold for a whole family of comparisons at once."""

from functools import lru_cache

import numpy as np

from pmglmm.inference.fitted import critical_value, two_sided

ADJUSTMENTS = ("tukey", "dunnett", "holm", "bonferroni", "none")
LOG2_DIRECTIONS, N_BINS = 16, 500  # Dunnett's p-values then err by about 1e-4
DEGREE = 5  # of a critical value as a polynomial in 1 / df, which errs by about 1e-5
N_HALVINGS = 30
MOST_DF = 1e5  # from which SciPy's range is the normal one


@lru_cache(256)
def _range_quantile(level: float, n_means: int, df: float) -> float:
    from scipy.stats import studentized_range

    return float(studentized_range.ppf(level, n_means, df)) / np.sqrt(2)


def _tukey(
    t: np.ndarray, df: np.ndarray, level: float, n_means: int
) -> tuple[np.ndarray, np.ndarray]:
    """A quantile takes a good part of a second, so those of many `df` are interpolated."""
    from scipy.stats import studentized_range

    def log_reach(inverses: np.ndarray) -> np.ndarray:
        return np.log([_range_quantile(level, n_means, round(1 / one, 4)) for one in inverses])

    inverse = 1 / np.minimum(df, MOST_DF).round(4)
    distinct, places = np.unique(inverse, return_inverse=True)
    if len(distinct) <= DEGREE + 1:
        reach = log_reach(distinct)[places]
    else:
        reach = np.polynomial.Chebyshev.interpolate(log_reach, DEGREE, distinct[[0, -1]])(inverse)
    return studentized_range.sf(np.sqrt(2) * np.abs(t), n_means, df), np.exp(reach)


def _dunnett(
    t: np.ndarray, df: np.ndarray, level: float, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By the largest of t statistics with the covariance `root.T @ root`.

    That is a radius, whose square is an F variable, times a function of a uniform direction. The
    radius is integrated exactly, and the directions are always the same.
    """
    from scipy.special import chdtrc, fdtrc, ndtri
    from scipy.stats import qmc

    root = np.linalg.qr(root / np.linalg.norm(root, axis=0), mode="r")
    rank = len(root)
    points = ndtri(qmc.Sobol(rank, bits=52, seed=0).random_base2(LOG2_DIRECTIONS))
    largest = np.abs(points @ root).max(axis=1) / np.linalg.norm(points, axis=1)
    counts, totals = (
        np.histogram(largest, N_BINS, (0, 1.001), weights=w)[0] for w in (None, largest)
    )
    largest, shares = totals[counts > 0] / counts[counts > 0], counts[counts > 0] / len(points)

    def tail(at: np.ndarray) -> np.ndarray:
        square, own = (at[:, None] / largest) ** 2, df[:, None]
        by_f = fdtrc(rank, np.minimum(own, MOST_DF), square / rank)
        return np.where(own < MOST_DF, by_f, chdtrc(rank, square)) @ shares

    low, high = critical_value(level, df), critical_value(1 - (1 - level) / len(t), df)
    for _ in range(N_HALVINGS):
        middle = (low + high) / 2
        short = tail(middle) > 1 - level
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return tail(t), high


def adjusted(
    adjust: str, t: np.ndarray, df: np.ndarray, level: float, root: np.ndarray, n_means: int
) -> tuple[np.ndarray, np.ndarray]:
    """One family's p-values, and how many standard errors its intervals reach to each side."""
    alone, n = two_sided(t, df), len(t)
    if adjust == "none" or n < 2:
        return alone, critical_value(level, df)
    p, reach = n * alone, critical_value(1 - (1 - level) / n, df)  # Bonferroni's
    if adjust == "holm":  # which has no intervals of its own
        order = np.argsort(alone)
        p[order] = np.maximum.accumulate(alone[order] * np.arange(n, 0, -1))
    elif adjust == "tukey":
        p, reach = _tukey(t, df, level, n_means)
    elif adjust == "dunnett":
        p, reach = _dunnett(t, df, level, root)
    # Far in the tail, these bounds are closer than the integrals are accurate.
    return np.clip(p, alone, np.minimum(n * alone, 1.0)), reach
