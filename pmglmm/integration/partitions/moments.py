"""Means and covariances that add over partitions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Moments(NamedTuple):
    """`root.T @ root` holds the columns' sums of squares and products about their means.

    A root, unlike those sums, resolves a near dependence as finely as the rows themselves do.
    """

    size: float
    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, weights: np.ndarray | None = None) -> "Moments":
        columns = np.asfortranarray(columns)  # so that NumPy adds in pairs
        mean = np.average(columns, axis=0, weights=weights) if columns.size else np.empty(0)
        if weights is None:
            return cls(len(columns), mean, _root(columns - mean))
        return cls(float(weights.sum()), mean, _root((columns - mean) * np.sqrt(weights)[:, None]))

    @classmethod
    def pooled(cls, parts: Sequence["Moments"]) -> "Moments":
        sizes = np.array([part.size for part in parts], dtype=float)
        between = cls.of(np.array([part.mean for part in parts]), sizes)
        return between._replace(root=_root(np.vstack([part.root for part in (between, *parts)])))

    def miniature(self) -> np.ndarray:
        """Two rows for each column with these moments, which so have the same rank and basis."""
        if not len(self.mean):
            return np.empty((2, 0))
        away = self.root * np.sqrt(len(self.root) / self.size)
        return np.asfortranarray(self.mean + np.vstack([away, -away]))


def _root(rows: np.ndarray) -> np.ndarray:
    return np.linalg.qr(rows, mode="r") if rows.size else np.empty((0, 0))
