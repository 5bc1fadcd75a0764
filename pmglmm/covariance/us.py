"""An sd for each effect, and a correlation for each pair."""

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from pmglmm.covariance.base import Covariance


class Unstructured(Covariance):
    """Λ is the Cholesky factor."""

    structure = "us"
    linear = entrywise = True

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self.names)), 2))

    def value_names(self) -> dict[str, list[str]]:
        corr = [f"{self.names[i]},{self.names[j]}" for i, j in self.pairs]
        return {"sd": list(self.names), "corr": corr}

    def undefined(self, zero: np.ndarray) -> np.ndarray:
        return np.array([zero[i] or zero[j] for i, j in self.pairs], dtype=bool)

    def correlations(self, corr: np.ndarray) -> np.ndarray:
        """As a matrix, with 0 for one that is undefined."""
        matrix, upper = np.eye(len(self.names)), np.triu_indices(len(self.names), 1)
        matrix[upper] = matrix.T[upper] = np.nan_to_num(corr)
        return matrix

    def entries(self, values: Any) -> list[Any]:
        """As a list. Some are NaN unless the correlations are positive definite."""
        n = len(self.names)
        corr = {pair: values[..., n + k] for k, pair in enumerate(self.pairs)}
        unit: dict[tuple[int, int], Any] = {}
        for i, j in np.transpose(self.cells).tolist():
            rest = corr.get((j, i), 1.0) - sum(unit[i, k] * unit[j, k] for k in range(j))
            unit[i, j] = rest / unit[j, j] if j < i else rest**0.5
        return [values[..., i] * entry for (i, _), entry in unit.items()]

    def scale(self, values: np.ndarray) -> np.ndarray:
        if not self.pairs:
            return np.array(values, dtype=float)
        sd, corr = np.split(values, [len(self.names)])
        rest, factor = self.correlations(corr), np.zeros((len(sd), len(sd)))
        for j in range(len(sd)):
            if rest[j, j] > np.finfo(float).eps:
                factor[j:, j] = rest[j:, j] / np.sqrt(rest[j, j])
                rest -= np.outer(factor[:, j], factor[:, j])
        return (sd[:, None] * factor)[self.cells]

    def from_factor(self, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.pairs:
            return super().from_factor(scale)
        factor, (row, column) = self.cholesky(scale), self.cells
        sd = np.linalg.norm(factor, axis=1)
        rays = factor / np.where(sd > 0, sd, np.nan)[:, None]
        i, j = np.triu_indices(len(sd), 1)
        corr, length = np.sum(rays[i] * rays[j], axis=1), np.where(sd > 0, sd, np.nan)[:, None]
        d_corr = sum(
            (row == a[:, None]) * ((rays[b] - corr[:, None] * rays[a]) / length[a])[:, column]
            for a, b in ((i, j), (j, i))
        )
        d_sd = (row == np.arange(len(sd))[:, None]) * np.nan_to_num(rays[row, column])
        return np.concatenate([sd, corr]), np.vstack([d_sd, d_corr])

    def describe_corr(self, j: int, corr: np.ndarray) -> str:
        own = (value for (_, later), value in zip(self.pairs, corr, strict=True) if later == j)
        return " ".join(f"{value:5.2f}" for value in own)
