"""Correlation matrices from partial correlations, and the LKJ distribution.

Correlations are listed by pairs (0, 1), (0, 2), ..., (1, 2), .... The partial correlation of
(i, j) is that given effects 0 to i - 1; any values between -1 and 1 make a valid matrix
(Lewandowski, Kurowicka and Joe, 2009). The functions on lists serve numbers and tensors alike.
"""

import math
from itertools import combinations
from typing import Any

import numpy as np


def n_correlated(n_pairs: int) -> int:
    """The number of effects that have this many pairs."""
    return (1 + math.isqrt(1 + 8 * n_pairs)) // 2


def factor_from_partials(partials: list[Any], n: int) -> list[list[Any]]:
    """The rows of the Cholesky factor, each up to its diagonal."""
    rows: list[list[Any]] = [[] for _ in range(n)]
    left: list[Any] = [1.0] * n
    for (_, j), partial in zip(combinations(range(n), 2), partials, strict=True):
        rows[j].append(partial * left[j])
        left[j] = left[j] * (1 - partial**2) ** 0.5
    return [[*row, last] for row, last in zip(rows, left, strict=True)]


def correlations_of(factor: list[list[Any]]) -> list[Any]:
    return [sum(x * y for x, y in zip(a, b, strict=False)) for a, b in combinations(factor, 2)]


def partials_from_correlations(correlations: list[Any], n: int) -> list[Any]:
    rest = dict(zip(combinations(range(n), 2), correlations, strict=True))
    for k in range(n - 2):
        for i, j in combinations(range(k + 1, n), 2):
            spread = ((1 - rest[k, i] ** 2) * (1 - rest[k, j] ** 2)) ** 0.5
            rest[i, j] = (rest[i, j] - rest[k, i] * rest[k, j]) / spread
    return list(rest.values())


def lkj_shapes(eta: float, n: int) -> np.ndarray:
    """Under LKJ(eta), each partial correlation is 2 Beta(shape, shape) - 1, independently."""
    return np.array([eta + (n - 2 - i) / 2 for i, _ in combinations(range(n), 2)])


def lkj_log_constant(eta: float, n: int) -> float:
    return sum(
        math.lgamma(2 * b) - 2 * math.lgamma(b) - (2 * b - 1) * math.log(2)
        for b in lkj_shapes(eta, n)
    )


def lkj_log_density(eta: float, correlations: np.ndarray) -> tuple[float, np.ndarray]:
    """The log of a constant times det(R) ** (eta - 1), and its gradient."""
    n = n_correlated(len(correlations))
    matrix, upper = np.eye(n), np.triu_indices(n, 1)
    matrix[upper] = matrix.T[upper] = correlations
    sign, log_det = np.linalg.slogdet(matrix)
    if not sign > 0:
        return -math.inf, np.zeros(len(correlations))
    gradient = 2 * (eta - 1) * np.linalg.inv(matrix)[upper]
    return lkj_log_constant(eta, n) + (eta - 1) * log_det, gradient
