"""The total log-likelihood of a one-intercept model, with its gradient and Hessian."""

from collections.abc import Callable
from ctypes import c_int64
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from pmglmm.kernels import intercept as kernel
from pmglmm.likelihood.base import NOTHING, Evaluation, Likelihood
from pmglmm.likelihood.intercept import InterceptIntegrator
from pmglmm.likelihood.layout import lay_out_design, tile_runs
from pmglmm.likelihood.subsets import Subset, distinct_clusters, sampled_clusters
from pmglmm.problem import Problem
from pmglmm.simd import aligned
from pmglmm.threads import share


class Prepared(NamedTuple):
    """A call that allocates nothing, and the cells that it reads and fills."""

    call: Callable[[], int]
    plan: np.ndarray
    first_tile: c_int64
    last_tile: c_int64
    order: c_int64
    point: np.ndarray
    sums: np.ndarray


class InterceptLikelihood(Likelihood):
    """Keeps the design in tiles, so that value, gradient and Hessian take one pass over it."""

    integrator: InterceptIntegrator

    def __init__(
        self, integrator: InterceptIntegrator, problem: Problem, subset: Subset | None = None
    ) -> None:
        """A `subset` stands for the problem's clusters. By default, identical ones do."""
        super().__init__(integrator, problem)
        if subset := subset or distinct_clusters(problem):
            problem, family = subset.problem, integrator.family
            integrator = InterceptIntegrator(
                problem.response, problem.terms[0], family, integrator.n_nodes, subset.copies
            )
        self._evaluated, self._laid_out = integrator, problem
        self._ones = int(problem.basis.intercept == 0)
        offset = problem.offset
        self._offset = None if offset is None else np.ascontiguousarray(offset, dtype=float)
        self._p = problem.x.shape[1]
        self._size = self._p + 1 + integrator.n_aux
        # Calls that no thread is using. Not thread-local: nutpie's threads lose those at each step.
        self._idle: list[Prepared] = []

    @cached_property
    def _runs(self) -> list[tuple[int, int]]:
        return tile_runs(self._evaluated.tiles)

    @cached_property
    def _tiled_x(self) -> np.ndarray:
        x, basis = self._laid_out.x, self._laid_out.basis
        if self._ones:
            x, basis = x[:, 1:], basis.without_intercept()
        return lay_out_design(self._evaluated.tiles, x, basis)

    def sampled(self) -> Likelihood | None:
        if self._evaluated is not self.integrator or not (subset := sampled_clusters(self.problem)):
            return None
        return InterceptLikelihood(self.integrator, self.problem, subset)

    def _prepare(self, plan: np.ndarray) -> Prepared:
        integrator, p, cells = self._evaluated, self._p, (c_int64(), c_int64(), c_int64())
        point, sums = np.empty(self._size), np.empty(kernel.n_sums(p, integrator.n_aux, 2))
        call = kernel.integrate.bind(
            *(
                plan,
                *cells,
                self._offset,
                self._tiled_x,
                p,
                point[:p],
                point[p:],
                0,
                point[p + 1 :],
            ),
            *(aligned(integrator.room(p, 2)), sums, None, None, None, None, None),
        )
        return Prepared(call, plan, *cells, point, sums)

    def _run(self, point: np.ndarray, order: int, level: int, run: tuple[int, int]) -> np.ndarray:
        plan = self._evaluated.plan(level, self._ones).words
        try:
            idle = self._idle.pop()
        except IndexError:
            idle = None
        prepared = idle or self._prepare(plan.copy())
        prepared.plan[:], prepared.point[:], prepared.order.value = plan, point, order
        prepared.first_tile.value, prepared.last_tile.value = run
        prepared.call()
        found = prepared.sums[: kernel.n_sums(self._p, self.integrator.n_aux, order)].copy()
        self._idle.append(prepared)
        return found

    def _sums(self, point: np.ndarray, order: int, level: int) -> np.ndarray:
        if not self._idle:  # here, so that threads share the laying out and do not repeat it
            self._idle.append(self._prepare(self._evaluated.plan(level, self._ones).words.copy()))
        if len(self._runs) == 1:
            return self._run(point, order, level, self._runs[0])
        with np.errstate(all="ignore"):
            return np.sum(share(partial(self._run, point, order, level), self._runs), axis=0)

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        if level == 0 and not self.integrator.refinable:
            order = min(order, 1)  # Louis's identity holds for the exact integral only
        sums, hessian = self._sums(point, order, level), NOTHING
        gradient = sums[kernel.GRADIENT : kernel.GRADIENT + self._size]
        if order == 2:
            lower = _lower_triangle(self._p + 1)
            hessian = sums[kernel.GRADIENT + self._size :][lower]
            if self.integrator.n_aux:
                gradient = self(point, 1, level).gradient
        return Evaluation(float(sums[kernel.LOGLIK]), gradient, hessian, int(sums[kernel.DOUBTFUL]))


@cache
def _lower_triangle(n: int) -> np.ndarray:
    """For each cell of a symmetric matrix, its place in the lower triangle stored by rows."""
    i, j = np.indices((n, n))
    return np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)
