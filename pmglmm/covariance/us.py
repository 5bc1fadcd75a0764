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

    @cached_property
    def _ends(self) -> np.ndarray:
        """The first and the second effect of each pair, as two rows."""
        return np.array(self.pairs, dtype=np.int64).reshape(-1, 2).T.copy()

    @cached_property
    def _own_cells(self) -> np.ndarray:
        """For each effect, ones at the cells of its row."""
        return np.eye(len(self.names)).take(self.cells[0], axis=1)

    def value_names(self) -> dict[str, list[str]]:
        corr = [f"{self.names[i]},{self.names[j]}" for i, j in self.pairs]
        return {"sd": list(self.names), "corr": corr}

    def undefined(self, zero: np.ndarray) -> np.ndarray:
        return np.array([zero[i] or zero[j] for i, j in self.pairs], dtype=bool)

    def correlations(self, corr: np.ndarray) -> np.ndarray:
        """As a matrix, with 0 for one that is undefined."""
        matrix, upper = np.eye(len(self.names)), tuple(self._ends)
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
        factor, (i, j), own = self.cholesky(scale), self._ends, self._own_cells
        sd = np.hypot.reduce(factor, axis=1)
        inverse = 1 / np.where(sd > 0, sd, np.nan)[:, None]
        rays = factor * inverse
        corr, along = rays @ rays.T, rays.take(self.cells[1], axis=1)
        # How each effect's correlation with each other moves with its own row.
        turns = (own * inverse)[:, None] * (along - corr[..., None] * along[:, None])
        d_sd = own * along
        d_sd[sd == 0] = 0.0
        return np.concatenate([sd, corr[i, j]]), np.concatenate([d_sd, turns[i, j] + turns[j, i]])

    def describe_corr(self, j: int, corr: np.ndarray) -> str:
        own = (value for (_, later), value in zip(self.pairs, corr, strict=True) if later == j)
        return " ".join(f"{value:5.2f}" for value in own)
