"""A Gaussian likelihood, ML or REML, with the coefficients and `sigma` profiled out.

It is a function of the *relative* scale, Λ / sigma (Bates, Mächler, Bolker and Walker, 2015). Each
column of [X y] is regressed on the effects, with the penalty uᵀu. Residuals R and solutions U give
M = RᵀWR + UᵀU, which is sigma² [X y]ᵀV⁻¹[X y] without a difference of large numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from pmglmm.integration.base import NOTHING, Evaluation
from pmglmm.integration.laplace.information import (
    boundary_curvature,
    precision_form,
    working_variates,
)
from pmglmm.integration.laplace.structure import EffectStructure


def normal_equations(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    weighted = x.T * weights
    return weighted @ x, weighted @ y


class Solution(NamedTuple):
    """The maximum at one relative scale. Derivatives in that have it as their first axis."""

    evaluation: Evaluation
    coef: np.ndarray
    sigma: float
    d_log_sigma: np.ndarray
    inverse: np.ndarray  # the covariance of `coef` given the variances, over sigma²
    d_precision: np.ndarray  # of the inverse of that


class ProfiledSums(NamedTuple):
    """What a solution needs of the rows once the coefficients are known. Partitions add theirs."""

    misfit: float
    half_log_det: float
    d_moments: np.ndarray
    d_half_log_det: np.ndarray
    cross: np.ndarray  # of the columns and the working variates; at order 2 only, as is the next
    form: np.ndarray


class ProfiledGaussian:
    """With `known_sigma`, that is 1 and `weights` are precisions. For one thread at a time."""

    monte_carlo_error = 0.0  # of the latest log-likelihood

    def __init__(
        self,
        structure: EffectStructure,
        x: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
        *,
        reml: bool,
        known_sigma: bool = False,
        start: np.ndarray | None = None,
    ) -> None:
        """`start` is the least-squares fit to all partitions, if these rows are one of them."""
        self.structure, self._weights = structure, weights
        self.terms = structure.terms
        self._reml, self._known_sigma = reml, known_sigma
        self.n_free = float(weights.sum()) - reml * x.shape[1]  # the divisor of sigma²
        self._start = (
            np.linalg.lstsq(*normal_equations(x, y, weights))[0] if start is None else start
        )
        residuals = y - x @ self._start  # of least squares, which take the place of y
        self.squares = (float(weights @ residuals**2), float(weights @ y**2))
        self._columns = np.ascontiguousarray(np.vstack([x.T, residuals]))
        self._solved: tuple[np.ndarray, ...] = ()  # the latest scale, and what follows from it
        self._weighted = self._columns * weights
        self._factor, self._inverse = structure.new_cells(), structure.new_cells()

    def moments(self, scale: np.ndarray) -> np.ndarray | None:
        """M, or None if rounding prevails."""
        structure, weights, factor = self.structure, self._weights, self._factor
        zt, self._solved = structure.scaled_design(scale), ()
        if not structure.factor(zt, -weights, factor):
            return None
        u = structure.solve(factor, structure.collect(zt, self._weighted))
        if np.isnan(u[0, 0]):
            return None
        left = self._columns - structure.spread(zt, u)
        weighted = left * weights
        self._solved = (scale.copy(), zt, u, left, weighted)
        return weighted @ left.T + u @ u.T

    def sums(self, scale: np.ndarray, mix: np.ndarray, order: int) -> ProfiledSums:
        """`mix` is the combination of the columns that leaves y - X coef."""
        if not (self._solved and np.array_equal(scale, self._solved[0])):
            self.moments(scale)
        structure, weights, (_, zt, u, left, weighted) = self.structure, self._weights, self._solved
        misfit = float(weights @ (mix @ left) ** 2 + np.sum((mix @ u) ** 2))
        score, cross, form = structure.collect(structure.z, weighted), NOTHING, NOTHING
        if order == 2:
            variates = working_variates(structure, scale, mix @ u, mix @ score)
            cross = weighted[:-1] @ variates.T
            form = precision_form(structure, zt, self._factor, weights, variates)
        half_log_det, self._solved = structure.half_log_det(self._factor, self._inverse), ()
        self.monte_carlo_error = structure.solver.error(self._factor)
        gradients = (
            self._d_moments(score, u),
            structure.d_half_log_det(zt, -weights, self._inverse),
        )
        return ProfiledSums(misfit, half_log_det, *gradients, cross, form)

    def __call__(self, scale: np.ndarray, order: int) -> Solution | None:
        """With the gradient, and at order 2 the average information. None if rounding prevails."""
        if (moments := self.moments(scale)) is None:
            return None
        try:
            root = np.linalg.inv(np.linalg.cholesky(moments[:-1, :-1]))
        except np.linalg.LinAlgError:
            return None
        inverse = root.T @ root
        mix = np.append(-inverse @ moments[:-1, -1], 1.0)
        misfit, half_log_det, d_moments, d_half_log_det, cross, form = self.sums(scale, mix, order)
        if not (0 < misfit < math.inf and math.isfinite(half_log_det)):
            return None
        variance = 1.0 if self._known_sigma else misfit / self.n_free
        value = -half_log_det + self._reml * np.log(root.diagonal()).sum()
        value -= (misfit / variance + self.n_free * math.log(2 * math.pi * variance)) / 2

        d_misfit, d_precision = d_moments @ mix @ mix, d_moments[:, :-1, :-1]
        gradient = -d_half_log_det - d_misfit / (2 * variance)
        gradient -= self._reml * np.sum(d_precision * inverse, axis=(1, 2)) / 2
        d_log_sigma, hessian = d_misfit / (2 * misfit) * (not self._known_sigma), NOTHING
        if order == 2:
            shared = root @ cross
            form = form - shared.T @ shared
            hessian = 2 * self.n_free * np.outer(d_log_sigma, d_log_sigma) - form / (2 * variance)
            hessian -= boundary_curvature(self.terms, scale, gradient)
        evaluation, coef = Evaluation(float(value), gradient, hessian), self._start - mix[:-1]
        return Solution(evaluation, coef, math.sqrt(variance), d_log_sigma, inverse, d_precision)

    def _d_moments(self, score: np.ndarray, u: np.ndarray) -> np.ndarray:
        """M is a minimum over U, so only Λ's own change counts: dM = -2 sym(RᵀWZ dΛ U)."""
        half = np.array(
            [
                score[:, term.places[:, row]] @ u[:, term.places[:, column]].T
                for term in self.structure.by_term
                for row, column in zip(*term.covariance.cells, strict=True)
            ]
        )
        return -half - half.transpose(0, 2, 1)


class LeastSquares(ProfiledGaussian):
    """The profiled Gaussian likelihood at its only scale, which is empty."""

    def __init__(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray, *, reml: bool) -> None:
        self._reml, self._known_sigma = reml, False
        self.n_free = float(weights.sum()) - reml * x.shape[1]
        self._start = np.linalg.lstsq(*normal_equations(x, y, weights))[0]
        columns = np.column_stack([x, y - x @ self._start])
        self._moments = columns.T * weights @ columns
        self.squares = (float(self._moments[-1, -1]), float(weights @ y**2))

    def moments(self, scale: np.ndarray) -> np.ndarray:
        return self._moments

    def sums(self, scale: np.ndarray, mix: np.ndarray, order: int) -> ProfiledSums:
        d_moments = np.empty((0, *self._moments.shape))
        return ProfiledSums(
            mix @ self._moments @ mix, 0.0, d_moments, np.empty(0), NOTHING, NOTHING
        )
