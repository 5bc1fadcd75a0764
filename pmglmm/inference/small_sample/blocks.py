"""The covariance V of a Gaussian response, as independent blocks, and the sums that tests need.

V depends on k variance parameters, and G_i is its derivative in the i-th. No result depends on how
those are parametrised, so the G_i need only span the directions in which V can move.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Blocks(NamedTuple):
    """m independent blocks of n rows each. An axis of m may be 1 where all blocks share a V."""

    x: np.ndarray  # (m, n, n_coef)
    covariance: np.ndarray  # V: (m, n, n)
    derivatives: np.ndarray  # G: (k, m, n, n)
    repeats: float = 1.0  # the number of blocks that each V stands for


class Sums(ABC):
    """Besides these, tests need two contractions of Q_ij = XᵀV⁻¹G_iV⁻¹G_jV⁻¹X."""

    precision: np.ndarray  # XᵀV⁻¹X
    first: np.ndarray  # XᵀV⁻¹G_iV⁻¹X: (k, n_coef, n_coef)
    traces: np.ndarray  # of V⁻¹G_iV⁻¹G_j: (k, k)

    @abstractmethod
    def second_by_parameters(self) -> np.ndarray:
        """The trace of `coef_cov` times each Q_ij."""

    @abstractmethod
    def second_by_coefficients(self, root: np.ndarray) -> np.ndarray:
        """The sum of the Q_ij, weighted by `root @ root.T`."""

    @property
    def coef_cov(self) -> np.ndarray:
        """That of generalised least squares, which takes the variances as known."""
        return np.linalg.inv(self.precision)

    @property
    def information(self) -> np.ndarray:
        """The expected information of the variance parameters, under REML."""
        shares = self.coef_cov @ self.first
        total = self.traces - 2 * self.second_by_parameters()
        return (total + np.einsum("iab,jba->ij", shares, shares)) / 2

    def d_coef_cov(self, root: np.ndarray) -> np.ndarray:
        """What Satterthwaite's degrees of freedom need: the change of `coef_cov` along each column
        of `root`, a square root of the variance parameters' covariance.
        """
        coef_cov = self.coef_cov
        return coef_cov @ np.tensordot(root.T, self.first, 1) @ coef_cov


def _sums(blocks: Blocks) -> list[np.ndarray]:
    whiten = np.linalg.inv(np.linalg.cholesky(blocks.covariance))
    x, derivatives = whiten @ blocks.x, whiten @ blocks.derivatives @ whiten.swapaxes(-1, -2)
    k, (m, n, n_coef) = len(derivatives), x.shape
    moved = (derivatives @ x).reshape(k, m * n, n_coef)
    x, flat = x.reshape(m * n, n_coef), derivatives.reshape(k, -1)
    second = np.tensordot(moved, moved, (1, 1)).transpose(0, 2, 1, 3)
    return [x.T @ x, x.T @ moved, second, blocks.repeats * flat @ flat.T]


class BlockSums(Sums):
    def __init__(self, batches: Iterable[Blocks]) -> None:
        """One batch is held at a time."""
        parts = map(_sums, batches)
        total = next(parts)
        for part in parts:
            total = list(map(np.add, total, part))
        self.precision, self.first, self._second, self.traces = total

    def second_by_parameters(self) -> np.ndarray:
        return np.einsum("ab,ijba->ij", self.coef_cov, self._second)

    def second_by_coefficients(self, root: np.ndarray) -> np.ndarray:
        return np.tensordot(root @ root.T, self._second, 2)
