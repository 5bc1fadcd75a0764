"""The covariance V of a Gaussian response, as independent blocks, and the sums that tests need.

V depends on k variance parameters, and G_i is its derivative in the i-th. No result depends on how
those are parametrised, so the G_i need only span the directions in which V can move.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Blocks(NamedTuple):
    """m independent blocks of n rows each. An axis of m may be 1 where all blocks share a V."""

    x: np.ndarray  # (m, n, n_coef)
    covariance: np.ndarray  # V: (m, n, n)
    derivatives: np.ndarray  # G: (k, m, n, n)
    repeats: float = 1.0  # the number of blocks that each V stands for


class BlockSums(NamedTuple):
    precision: np.ndarray  # XᵀV⁻¹X
    first: np.ndarray  # XᵀV⁻¹G_iV⁻¹X: (k, n_coef, n_coef)
    second: np.ndarray  # XᵀV⁻¹G_iV⁻¹G_jV⁻¹X: (k, k, n_coef, n_coef)
    traces: np.ndarray  # of V⁻¹G_iV⁻¹G_j: (k, k)

    @property
    def coef_cov(self) -> np.ndarray:
        """That of generalised least squares, which takes the variances as known."""
        return np.linalg.inv(self.precision)

    @property
    def information(self) -> np.ndarray:
        """The expected information of the variance parameters, under REML."""
        coef_cov = self.coef_cov
        shares = coef_cov @ self.first
        total = self.traces - 2 * np.einsum("ab,ijba->ij", coef_cov, self.second)
        return (total + np.einsum("iab,jba->ij", shares, shares)) / 2

    def d_coef_cov(self, root: np.ndarray) -> np.ndarray:
        """What Satterthwaite's degrees of freedom need: the change of `coef_cov` along each column
        of `root`, a square root of the variance parameters' covariance.
        """
        coef_cov = self.coef_cov
        return coef_cov @ np.tensordot(root.T, self.first, 1) @ coef_cov


def _sums(blocks: Blocks) -> BlockSums:
    whiten = np.linalg.inv(np.linalg.cholesky(blocks.covariance))
    x, derivatives = whiten @ blocks.x, whiten @ blocks.derivatives @ whiten.swapaxes(-1, -2)
    k, (m, n, n_coef) = len(derivatives), x.shape
    moved = (derivatives @ x).reshape(k, m * n, n_coef)
    x, flat = x.reshape(m * n, n_coef), derivatives.reshape(k, -1)
    second = np.tensordot(moved, moved, (1, 1)).transpose(0, 2, 1, 3)
    return BlockSums(x.T @ x, x.T @ moved, second, blocks.repeats * flat @ flat.T)


def sum_blocks(batches: Iterable[Blocks]) -> BlockSums:
    """One batch is held at a time."""
    parts = map(_sums, batches)
    total = next(parts)
    for part in parts:
        total = BlockSums(*map(np.add, total, part))
    return total
