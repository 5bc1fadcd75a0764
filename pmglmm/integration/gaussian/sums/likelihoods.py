"""The likelihood from the sums: profiled for ML and REML, and whole for priors and profiles."""

import ctypes
import math

import numpy as np

from pmglmm.compiler import LANES
from pmglmm.core.basis import exceeds
from pmglmm.core.problem import ClusterTerm, Problem
from pmglmm.integration.base import NOTHING, Evaluation, Integrator, Likelihood
from pmglmm.integration.gaussian.profiled import (
    CentredRows,
    ProfiledGaussian,
    Solution,
    joint_gauge,
)
from pmglmm.integration.gaussian.sums.algebra import in_vectors
from pmglmm.integration.gaussian.sums.climb import climb
from pmglmm.integration.gaussian.sums.reduction import LEAST_UNEXPLAINED, MOST_PIVOT, Reduction
from pmglmm.integration.gaussian.sums.workspace import SumsWorkspace

# A kernel cannot answer Ctrl-C, so it climbs alone only while the scale's values times the effects
# times the squared columns stay below this.
MOST_WORK_ALONE = 50_000_000
ROUNDING = 1e-10  # of a curvature in the covariance, as a share of the squared number of rows


class ProfiledFromSums(ProfiledGaussian):
    """It serves one response after another."""

    exact_hessian = True

    def __init__(
        self, terms: tuple[ClusterTerm, ...], reduction: Reduction, rows: CentredRows, *, reml: bool
    ) -> None:
        self.terms, self._reduction = terms, reduction
        self.n_free = n = rows.total_weight - reml * len(rows.start)
        self._space = space = SumsWorkspace(reduction.packed, n, reml)
        self._constant = -n * (1 + math.log(2 * math.pi / n)) / 2 if n > 0 else math.nan
        sums, k = reduction.sums, len(space.scale)
        self._upper = np.less_equal.outer(own := np.arange(len(space.mix)), own)
        self._climb = None
        if k * sums.stride * LANES * max(sums.n_columns, sums.n_lead) ** 2 <= MOST_WORK_ALONE:
            self._tolerance, spare = ctypes.c_double(), np.zeros((k + 1, in_vectors(k + 1) * LANES))
            self._climb = climb.bind(space.data, space.work, self._tolerance, space.scale, spare)

    def take(self, rows: CentredRows) -> None:
        """Turn to this response."""
        self.squares, self._start = rows.squares, rows.start
        self._reduction.take(rows)

    def lost_digits(self, at: Solution | None) -> bool:
        return (
            at is None
            or at.sigma**2 * self.n_free < LEAST_UNEXPLAINED * self.squares[0]
            or self._space.dense_roots.max(initial=0.0) ** 2 > MOST_PIVOT
        )

    def rules_out_ridge(self) -> bool:
        """A ridge is a straight line in the covariance's cells, along which nothing is concave."""
        return exceeds(-self._space.hessian_in_covariance, ROUNDING * self.n_free**2)

    def evaluate(self, scale: np.ndarray, order: int) -> Evaluation | None:
        space = self._space
        space.scale[:] = scale
        if not space.evaluate(order):
            return None
        hessian = space.hessian.copy() if order == 2 else NOTHING
        return Evaluation(space.value.item(0) + self._constant, space.gradient.copy(), hessian)

    def __call__(self, at: np.ndarray, order: int) -> Solution | None:
        if (found := self.evaluate(at, 2)) is None:
            return None
        upper, changes = self._space.solved * self._upper, self._space.changes()
        root = np.linalg.inv(upper[:-1, :-1])
        return Solution(
            found,
            coef=self._start + root @ upper[:-1, -1],
            sigma=upper.item(-1) / math.sqrt(self.n_free),
            d_log_sigma=changes[:, -1, -1] / -2,
            root=root,
            d_precision=-changes[:, :-1, :-1],
        )

    def climb(self, free: np.ndarray, tolerance: float) -> tuple[np.ndarray, Evaluation | None]:
        if self._climb is None:
            return free, None
        space = self._space
        space.scale[:], self._tolerance.value = free, tolerance
        if not self._climb():
            return space.scale.copy(), None
        value = space.value.item(0) + self._constant
        return space.scale.copy(), Evaluation(value, NOTHING, space.hessian.copy())


class LikelihoodFromSums(Likelihood):
    """Its Hessian is whole and exact. Safe to share among threads."""

    def __init__(
        self, integrator: Integrator, problem: Problem, reduction: Reduction, rows: CentredRows
    ) -> None:
        super().__init__(integrator, problem)
        self._sums, self._start, self._n = reduction.packed, rows.start, rows.total_weight
        self._map = np.linalg.inv(joint_gauge(problem.terms))
        self._idle: list[SumsWorkspace] = []

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        try:
            space = self._idle.pop()
        except IndexError:
            space = SumsWorkspace(self._sums)
        found = self._evaluate(space, point, order)
        self._idle.append(space)
        if found is None:
            hessian = np.full((len(point),) * 2, np.nan) if order == 2 else NOTHING
            return Evaluation(-math.inf, np.full(len(point) * (order > 0), np.nan), hessian)
        return found

    def _evaluate(self, space: SumsWorkspace, point: np.ndarray, order: int) -> Evaluation | None:
        p, sigma = len(self._start), point.item(-1)
        if not 1e-150 < sigma < 1e150:  # whose square a double holds
            return None
        space.scale[:] = self._map @ point[p:-1] / sigma
        space.mix[:-1], space.mix[-1] = (self._start - point[:p]) / sigma, 1 / sigma
        if not space.evaluate(order):
            return None
        value = space.value.item(0) - self._n * math.log(math.sqrt(2 * math.pi) * sigma)
        if order == 0:
            return Evaluation(value, np.empty(0), NOTHING)

        # Derivatives times sigma, which divides the residuals and makes the scale relative.
        d_coef, d_scale = space.solved[-1, :-1], space.gradient @ self._map
        misfit, along = space.solved[-1] @ space.mix, space.gradient @ space.scale
        gradient = np.concatenate([d_coef, d_scale, [misfit - self._n - along]]) / sigma
        if order == 1:
            return Evaluation(value, gradient, NOTHING)
        last = space.changes()[:, -1]
        cross, d_misfit, bent = -last[:, :-1], -last[:, -1], space.hessian @ space.scale
        hessian = np.zeros((len(point), len(point)))
        hessian[:p, :p], hessian[p:-1, :p] = -space.solved[:-1, :-1], self._map.T @ cross
        hessian[p:-1, p:-1] = self._map.T @ space.hessian @ self._map
        hessian[-1, :p] = -2 * d_coef - space.scale @ cross
        hessian[-1, p:-1] = (d_misfit - bent) @ self._map - d_scale
        hessian[-1, -1] = self._n - 3 * misfit + 2 * along + (bent - 2 * d_misfit) @ space.scale
        return Evaluation(value, gradient, (np.tril(hessian) + np.tril(hessian, -1).T) / sigma**2)
