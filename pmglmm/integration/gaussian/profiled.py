"""A Gaussian likelihood, ML or REML, with the coefficients and `sigma` profiled out.

It is a function of the *relative* scale, Λ / sigma (Bates, Mächler, Bolker and Walker, 2015). Each
column of [X y] is regressed on the effects, with the penalty uᵀu. Residuals R and solutions U give
M = RᵀWR + UᵀU, which is sigma² [X y]ᵀV⁻¹[X y] without a difference of large numbers.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pmglmm.core.problem import ClusterTerm, Problem
from pmglmm.integration.base import NOTHING, Evaluation
from pmglmm.integration.laplace.information import (
    boundary_curvature,
    precision_form,
    working_variates,
)
from pmglmm.integration.laplace.structure import EffectStructure

ORTHOGONAL = 1e-9  # products below this share of the squares are mended by one refinement


def normal_equations(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    weighted = x.T if weights is None else x.T * weights
    return weighted @ x, weighted @ y


def _least_squares(products: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Working columns are orthogonal but for rounding, unless rows have weights or have gone."""
    size = products.diagonal()
    apart = np.abs(products).sum() - size.sum()
    if not apart < ORTHOGONAL * size.min(initial=math.inf):
        return np.linalg.lstsq(products, right)[0]
    rough = right / size
    return rough + (right - products @ rough) / size


class CentredRows:
    """The residuals of least squares, which take the place of y so that no digits are lost."""

    def __init__(
        self, x: np.ndarray, y: np.ndarray, weights: np.ndarray | None, start: Any = None
    ) -> None:
        """`start` is the fit to all partitions, if these rows are one of them."""
        self.x, self.weights = x, weights
        self.total_weight = float(len(y) if weights is None else weights.sum())
        if start is None:
            start = _least_squares(*normal_equations(x, y, weights))
        self.start, self.residuals = start, y - x @ start
        self.squares = tuple(
            float(one @ (one if weights is None else weights * one)) for one in (self.residuals, y)
        )


def regression_rows(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The working columns, the response less its offset, and the weights."""
    response = problem.response
    y = response.y if problem.offset is None else response.y - problem.offset
    return problem.basis.apply(problem.x), y, response.weights


def joint_gauge(terms: tuple[ClusterTerm, ...]) -> np.ndarray:
    """The map to the scale from that of each term's orthonormal columns."""
    gauge, first = np.eye(sum(len(term.gauge) for term in terms)), 0
    for term in terms:
        own = slice(first, first := first + len(term.gauge))
        gauge[own, own] = term.gauge
    return gauge


class Solution(NamedTuple):
    """The maximum at one relative scale. Derivatives in that have it as their first axis."""

    evaluation: Evaluation
    coef: np.ndarray
    sigma: float
    d_log_sigma: np.ndarray
    root: np.ndarray  # of the covariance of `coef` given the variances, over sigma²
    d_precision: np.ndarray  # of the inverse of that covariance, between the columns of `root`


class ProfiledSums(NamedTuple):
    """What a solution needs of the rows once the coefficients are known. Partitions add theirs."""

    misfit: float
    half_log_det: float
    d_moments: np.ndarray
    d_half_log_det: np.ndarray
    cross: np.ndarray  # of the columns and the working variates; at order 2 only, as is the next
    form: np.ndarray


class ProfiledGaussian:
    """A call takes the scale of the terms' orthonormal columns. For one thread at a time.

    With `known_sigma`, that is 1 and the weights are precisions.
    """

    monte_carlo_error = 0.0  # of the latest log-likelihood
    exact_hessian = False  # or else it is the average information

    def __init__(
        self,
        structure: EffectStructure,
        rows: CentredRows,
        *,
        reml: bool,
        known_sigma: bool = False,
    ) -> None:
        weights = np.ones(len(rows.x)) if rows.weights is None else rows.weights
        self.structure, self.terms, self._weights = structure, structure.terms, weights
        self._reml, self._known_sigma = reml, known_sigma
        self.n_free = rows.total_weight - reml * len(rows.start)  # the divisor of sigma²
        self._start, self.squares = rows.start, rows.squares
        self._columns = np.ascontiguousarray(np.vstack([rows.x.T, rows.residuals]))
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
        left = structure.spread(zt, -u)
        left += self._columns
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

    def __call__(self, at: np.ndarray, order: int) -> Solution | None:
        """With the gradient, and at order 2 the average information. None if rounding prevails."""
        scale = (gauge := joint_gauge(self.terms)) @ at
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
            hessian = gauge.T @ hessian @ gauge
        return Solution(
            Evaluation(float(value), gradient @ gauge, hessian),
            coef=self._start - mix[:-1],
            sigma=math.sqrt(variance),
            d_log_sigma=d_log_sigma @ gauge,
            root=root.T,
            d_precision=np.tensordot(gauge.T, root @ d_precision @ root.T, 1),
        )

    def evaluate(self, scale: np.ndarray, order: int) -> Evaluation | None:
        """Without the rest of the solution."""
        solution = self(scale, order)
        return solution and solution.evaluation

    def lost_digits(self, at: Solution | None) -> bool:
        """Whether passes over the rows would have given a more accurate solution."""
        return False

    def rules_out_ridge(self) -> bool:
        """Whether the latest solution shows that the design identifies every variance."""
        return False

    def climb(self, free: np.ndarray, tolerance: float) -> tuple[np.ndarray, Evaluation | None]:
        """For linear structures: as far uphill as it can go by itself, and the value and the
        Hessian if that is a peak.
        """
        return free, None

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

    def __init__(self, rows: CentredRows, *, reml: bool) -> None:
        self.terms, self._reml, self._known_sigma = (), reml, False
        self.n_free = rows.total_weight - reml * len(rows.start)
        self._start, self.squares = rows.start, rows.squares
        columns = np.column_stack([rows.x, rows.residuals])
        self._moments = normal_equations(columns, rows.residuals, rows.weights)[0]

    def moments(self, scale: np.ndarray) -> np.ndarray:
        return self._moments

    def sums(self, scale: np.ndarray, mix: np.ndarray, order: int) -> ProfiledSums:
        d_moments = np.empty((0, *self._moments.shape))
        return ProfiledSums(
            mix @ self._moments @ mix, 0.0, d_moments, np.empty(0), NOTHING, NOTHING
        )
