"""The covariance V = ZΛΛᵀZᵀ + R of all rows, which is never written out.

With H = I + ΛᵀZᵀR⁻¹ZΛ and S = ΛH⁻¹Λᵀ, Woodbury's identity gives V⁻¹ = R⁻¹ - R⁻¹ZSZᵀR⁻¹ and
|V| = |R||H|. So the work is that of products with R⁻¹, and of each block's small H.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmglmm.covariance.residuals.base import Product, Residuals
from pmglmm.integration.correlated.layout import TiedEffects


class Regressed(NamedTuple):
    """Columns x, regressed on the effects with the penalty uᵀu."""

    u: np.ndarray  # (n_blocks, width, c)
    left: np.ndarray  # x - ZΛu
    solved: np.ndarray  # V⁻¹x, which is R⁻¹ times that

    def squares(self) -> np.ndarray:
        """xᵀV⁻¹x, without a difference of large numbers."""
        return self.left.T @ self.solved + np.tensordot(self.u, self.u, ((0, 1), (0, 1)))


class MarginalCovariance:
    """At one point. Making it raises `LinAlgError` unless R is positive definite."""

    def __init__(
        self, layout: TiedEffects, residuals: Residuals, scale: np.ndarray, aux: np.ndarray
    ) -> None:
        self.layout, self.residuals, self.aux = layout, residuals, aux
        self._entries, self._log_dets = residuals.invert(aux)
        self.precision, self.cholesky = residuals.matrix(self._entries), layout.cholesky(scale)
        self._weighted = self.precision @ layout.columns  # R⁻¹Z
        self._information = layout.collect(self._weighted) @ self.cholesky  # ZᵀR⁻¹ZΛ
        self._root = np.linalg.cholesky(self.cholesky.T @ self._information + np.eye(layout.width))
        self.spread = np.linalg.inv(self._root).swapaxes(1, 2)  # a root of H⁻¹
        self._inverse = self.spread @ self.spread.swapaxes(1, 2)

    @cached_property
    def _owner(self) -> np.ndarray:
        """The block of each of the residuals' clusters."""
        owner = np.empty(len(self._log_dets), np.int64)
        owner[self.residuals.codes] = self.layout.codes
        return owner

    @property
    def log_det(self) -> np.ndarray:
        """Of each block."""
        of_effects = 2 * np.log(self._root.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return np.bincount(self._owner, self._log_dets) + of_effects

    @cached_property
    def effects_covariance(self) -> np.ndarray:
        """S, which is that of each block's effects given the data."""
        return self.cholesky @ self._inverse @ self.cholesky.T

    def regress(self, x: np.ndarray) -> Regressed:
        solved, layout = self.precision @ x, self.layout
        if not layout.width:
            return Regressed(np.empty((layout.n_blocks, 0, x.shape[1])), x, solved)
        u = self._inverse @ (self.cholesky.T @ layout.collect(solved))
        left = x - layout.spread(self.cholesky @ u)
        return Regressed(u, left, self.precision @ left)

    def solve(self, x: np.ndarray) -> np.ndarray:
        return self.regress(x).solved

    def inverse_diagonal(self) -> np.ndarray:
        shared = self.precision @ self.layout.spread(self.effects_covariance)
        return self.precision.diagonal() - np.sum(shared * self._weighted, axis=1)

    def gradient(self, x: Regressed) -> tuple[np.ndarray, np.ndarray]:
        """Of each block's -(log|V| + tr(xᵀV⁻¹x)) / 2, in the scale and in `aux`."""
        layout, a, b = self.layout, x.left, x.left
        if layout.width:
            a = np.hstack([a, layout.spread(self.effects_covariance)])
            b = np.hstack([b, layout.columns])
        d_aux = self.residuals.gradient(self.aux, self._entries, a, b)
        if len(d_aux) > layout.n_blocks:
            d_aux = np.column_stack([np.bincount(self._owner, one) for one in d_aux.T])
        d_cholesky = layout.collect(x.solved) @ x.u.swapaxes(1, 2)
        return layout.d_scale(d_cholesky - self._information @ self._inverse), d_aux

    def change(self, of_effects: np.ndarray, of_aux: np.ndarray) -> Product:
        """The derivative of V, as a block's ΛΛᵀ and `aux` move by these."""
        layout = self.layout
        of_residuals = self.residuals.change(self.aux, of_aux) if of_aux.any() else np.zeros_like
        if not of_effects.any():
            return of_residuals
        return lambda x: of_residuals(x) + layout.spread(of_effects @ layout.collect(x))

    def moves(self, d_scale: np.ndarray) -> np.ndarray:
        """The change of a block's ΛΛᵀ."""
        half = self.layout.cholesky(d_scale) @ self.cholesky.T
        return half + half.T

    def changes(self, directions: np.ndarray) -> list[Product]:
        """For each row, which is a direction of the scale and `aux`."""
        first = directions.shape[1] - len(self.aux)
        return [self.change(self.moves(one[:first]), one[first:]) for one in directions]
