"""A Gaussian likelihood, ML or REML, with the coefficients and `sigma` profiled out.

It is a function of the *relative* scale, Λ / sigma (Bates, Mächler, Bolker and Walker, 2015). Each
column of [X y] is regressed on the effects, with the penalty uᵀu. Residuals R and solutions U give
M = RᵀWR + UᵀU, which is sigma² [X y]ᵀV⁻¹[X y] without a difference of large numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from pmglmm.kernels import elimination
from pmglmm.likelihood.base import NOTHING, Evaluation
from pmglmm.likelihood.information import boundary_curvature, precision_form, working_variates
from pmglmm.likelihood.structure import Structure


class Solution(NamedTuple):
    """The maximum at one relative scale. Derivatives in that have it as their first axis."""

    evaluation: Evaluation
    coef: np.ndarray
    sigma: float
    d_log_sigma: np.ndarray
    inverse: np.ndarray  # the covariance of `coef` given the variances, over sigma²
    d_precision: np.ndarray  # of the inverse of that


class ProfiledGaussian:
    """With `known_sigma`, that is 1 and `weights` are precisions. For one thread at a time."""

    def __init__(
        self,
        structure: Structure,
        x: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
        *,
        reml: bool,
        known_sigma: bool = False,
    ) -> None:
        self.structure, self._weights = structure, weights
        self._reml, self._known_sigma = reml, known_sigma
        self.n_free = float(weights.sum()) - reml * x.shape[1]  # the divisor of sigma²
        weighted = x.T * weights
        self._start = np.linalg.lstsq(weighted @ x, weighted @ y)[0]
        self.residuals = y - x @ self._start  # of least squares, which take the place of y
        self._columns = np.ascontiguousarray(np.vstack([x.T, self.residuals]))
        self._weighted = self._columns * weights
        self._factor, self._inverse = structure.new_cells(), structure.new_cells()

    def __call__(self, scale: np.ndarray, order: int) -> Solution | None:
        """With the gradient, and at order 2 the average information. None if rounding prevails."""
        structure, weights, factor = self.structure, self._weights, self._factor
        zt = structure.scaled_design(scale)
        if not elimination.factor(structure.words, zt, -weights, factor):
            return None
        u = structure.solve(factor, structure.collect(zt, self._weighted))
        left = self._columns - structure.spread(zt, u)
        weighted = left * weights
        moments = weighted @ left.T + u @ u.T
        try:
            root = np.linalg.inv(np.linalg.cholesky(moments[:-1, :-1]))
        except np.linalg.LinAlgError:
            return None
        inverse = root.T @ root
        mix = np.append(-inverse @ moments[:-1, -1], 1.0)  # of the columns, that leaves y - X coef
        misfit = float(weights @ (mix @ left) ** 2 + np.sum((mix @ u) ** 2))
        if not 0 < misfit < math.inf:
            return None
        variance = 1.0 if self._known_sigma else misfit / self.n_free
        value = -structure.half_log_det(factor).sum() + self._reml * np.log(root.diagonal()).sum()
        value -= (misfit / variance + self.n_free * math.log(2 * math.pi * variance)) / 2

        score = structure.collect(structure.pattern.z, weighted)
        d_moments = self._d_moments(score, u)
        d_misfit, d_precision = d_moments @ mix @ mix, d_moments[:, :-1, :-1]
        gradient = -self._d_half_log_det(zt) - d_misfit / (2 * variance)
        gradient -= self._reml * np.sum(d_precision * inverse, axis=(1, 2)) / 2
        d_log_sigma, hessian = d_misfit / (2 * misfit) * (not self._known_sigma), NOTHING
        if order == 2:
            variates = working_variates(structure, scale, mix @ u, mix @ score)
            shared = root @ (weighted[:-1] @ variates.T)
            form = precision_form(structure, zt, factor, weights, variates) - shared.T @ shared
            hessian = 2 * self.n_free * np.outer(d_log_sigma, d_log_sigma) - form / (2 * variance)
            hessian -= boundary_curvature(structure, scale, gradient)
        evaluation, coef = Evaluation(float(value), gradient, hessian), self._start - mix[:-1]
        return Solution(evaluation, coef, math.sqrt(variance), d_log_sigma, inverse, d_precision)

    def _d_moments(self, score: np.ndarray, u: np.ndarray) -> np.ndarray:
        """M is a minimum over U, so only Λ's own change counts: dM = -2 sym(RᵀWZ dΛ U)."""
        half = np.array(
            [
                score[:, placed.places[:, row]] @ u[:, placed.places[:, column]].T
                for placed in self.structure.placed
                for row, column in zip(*placed.covariance.cells, strict=True)
            ]
        )
        return -half - half.transpose(0, 2, 1)

    def _d_half_log_det(self, zt: np.ndarray) -> np.ndarray:
        pattern, solved = self.structure.pattern, np.empty_like(zt)
        elimination.invert(self.structure.words, zt, self._factor, self._inverse, solved)
        solved *= self._weights
        return np.array([pattern.z[row] @ solved[column] for row, column in pattern.scale_cell])
