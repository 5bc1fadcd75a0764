"""The sums of Kenward and Roger's method under correlated residuals, from products with V⁻¹ and G.

As in a fit, no matrix has a cell for each pair of a long series' rows.
"""

import numpy as np

from pmglmm.covariance.residuals.base import Product
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.small_sample.blocks import Sums
from pmglmm.inference.small_sample.marginal_covariance import term_covariances
from pmglmm.integration.correlated.layout import TiedEffects


def _effect_moves(fitted: Fitted, layout: TiedEffects, sigma: float) -> np.ndarray:
    """The directions in which the covariance of a block's effects can move."""
    covariances, moves = term_covariances(fitted, sigma), []
    for one in covariances:
        for move in one.transform @ one.directions @ one.transform.T:
            moves.append(layout.repeated([move if c is one else 0 * c.matrix for c in covariances]))
    return np.reshape(moves, (len(moves), layout.width, layout.width))


class CorrelatedSums(Sums):
    """The variance parameters are those of the effects, and then `aux`."""

    def __init__(self, fitted: Fitted) -> None:
        values, problem = fitted.estimate.values, fitted.problem
        scale, aux = fitted.estimate.parameters.scale(values), fitted.aux(values)
        self._covariance = covariance = fitted.integrator.covariance(scale, aux)  # type: ignore[attr-defined]
        self._moves = _effect_moves(fitted, covariance.layout, aux[0])
        self._changes = list(map(self._change, np.eye(len(self._moves) + len(aux))))
        found = covariance.regress(problem.basis.apply(problem.x))
        self._solved, self.precision = found.solved, found.squares()
        self.first = np.array([found.solved.T @ change(found.solved) for change in self._changes])
        self.traces = self._traces()

    def _change(self, direction: np.ndarray) -> Product:
        n = len(self._moves)
        return self._covariance.change(np.tensordot(direction[:n], self._moves, 1), direction[n:])

    def _moved(self, column: np.ndarray) -> np.ndarray:
        """Each G times it."""
        column = np.ascontiguousarray(column)[:, None]
        return np.hstack([change(column) for change in self._changes])

    def _traces(self) -> np.ndarray:
        """V⁻¹ is R⁻¹ - UUᵀ, and the G of an effect is ZDZᵀ. U and Z have few columns."""
        covariance, n, k = self._covariance, len(self._moves), len(self._changes)
        layout, traces = covariance.layout, np.zeros((k, k))
        traces[n:, n:] = covariance.residuals.traces(covariance.aux)
        shared = covariance.precision @ layout.spread(covariance.cholesky @ covariance.spread)
        solved = covariance.solve(layout.columns)
        for j in range(layout.width):
            moved = self._moved(shared[:, j])[:, n:]
            traces[n:, n:] -= moved.T @ (covariance.precision @ moved + covariance.solve(moved))
            traces[:n] += self._moves[:, j] @ solved.T @ self._moved(solved[:, j])
        traces[n:, :n] = traces[:n, n:].T
        return traces

    def second_by_parameters(self) -> np.ndarray:
        columns = self._solved @ np.linalg.cholesky(self.coef_cov)
        parts = (self._covariance.regress(self._moved(one)).squares() for one in columns.T)
        return sum(parts, np.zeros_like(self.traces))

    def second_by_coefficients(self, root: np.ndarray) -> np.ndarray:
        parts = (self._covariance.regress(self._change(one)(self._solved)) for one in root.T)
        return sum((part.squares() for part in parts), np.zeros_like(self.precision))
