"""The total log-likelihood of a one-intercept model, with its gradient and Hessian."""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from pmglmm.compiler import Packed, aligned, pack, scratch_size
from pmglmm.core.problem import Problem
from pmglmm.integration.base import NOTHING, Evaluation, Likelihood
from pmglmm.integration.intercept import kernels
from pmglmm.integration.intercept.methods import InterceptMethods
from pmglmm.integration.intercept.totals.sections import Section, lay_out_sections
from pmglmm.integration.intercept.totals.subsets import Subset, distinct_clusters, sampled_clusters
from pmglmm.parallel.threads import share


class Run(NamedTuple):
    """A thread's work at a time: some of a section's tiles."""

    task: Packed
    section: Section


class Buffers(NamedTuple):
    """The arrays of one call at a time, and calls on them that cost little to repeat."""

    point: np.ndarray
    totals: np.ndarray
    scratch: np.ndarray
    calls: dict[tuple[int, int, int], Callable[[], int]]


class InterceptLikelihood(Likelihood):
    """Keeps the design in tiles, so that value, gradient and Hessian take one pass over it."""

    integrator: InterceptMethods

    def __init__(
        self, integrator: InterceptMethods, problem: Problem, subset: Subset | None = None
    ) -> None:
        """A `subset` stands for the problem's clusters. By default, identical ones do."""
        super().__init__(integrator, problem)
        self._subset = subset or distinct_clusters(problem)
        self._p, self._ones = problem.x.shape[1], int(problem.basis.intercept == 0)
        self._size = self._p + 1 + integrator.n_aux
        self._runs: dict[tuple[int, bool], list[Run]] = {}
        # Those that no thread is using. Not thread-local: nutpie's threads lose those at each step.
        self._idle: list[Buffers] = []

    @cached_property
    def _sections(self) -> list[Section]:
        problem, copies = self._subset or (self.problem, None)
        return lay_out_sections(problem, self.integrator.integrand, self._ones, copies)

    def sampled(self) -> Likelihood | None:
        subset = None if self._subset else sampled_clusters(self.problem)
        return subset and InterceptLikelihood(self.integrator, self.problem, subset)

    def _kernel(self, level: int, order: int) -> kernels.Kernel:
        return kernels.total.given(method=self.integrator.method(level), hessian=order == 2)

    def _runs_at(self, level: int, order: int) -> list[Run]:
        if (key := (level, order == 2)) not in self._runs:
            self._kernel(level, order).address  # noqa: B018  (compile here, for Ctrl-C)
            more = ["begin_aux", "rows_with_aux"] if self.integrator.n_aux else ["rows"]
            runs = [
                Run(pack(self.integrator.task(tiles, level, *more * (order == 2))), section)
                for section in self._sections
                for tiles in section.runs
            ]
            self._runs.setdefault(key, runs)
        return self._runs[key]

    def _new_buffers(self, runs: list[Run]) -> Buffers:
        size = max(scratch_size(kernels.total_scratch, run.task, self._p) for run in runs)
        totals = np.empty(kernels.n_totals(self._p, self.integrator.n_aux, 2) + 1)
        return Buffers(np.empty(self._size), totals, aligned(size), {})

    def _run(self, point: np.ndarray, order: int, level: int, i: int) -> np.ndarray:
        """The number of clusters in doubt, and then the totals."""
        runs = self._runs[level, order == 2]
        try:
            own = self._idle.pop()
        except IndexError:
            own = self._new_buffers(runs)
        if (level, order, i) not in own.calls:
            task, (_, x, offset) = runs[i]
            inputs = (task, order, offset, x, self._p, self._ones, own.point, own.scratch)
            own.calls[level, order, i] = self._kernel(level, order).bind(*inputs, own.totals[1:])
        own.point[:] = point
        own.totals[0] = own.calls[level, order, i]()
        found = own.totals[: 1 + kernels.n_totals(self._p, self.integrator.n_aux, order)].copy()
        self._idle.append(own)
        return found

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        # Louis's identity holds for the exact integral only, and over a range that does not move.
        if (level == 0 and not self.integrator.refinable) or self.integrator.integrand.edge:
            order = min(order, 1)
        n_runs, hessian = len(self._runs_at(level, order)), NOTHING
        if n_runs == 1:
            totals = self._run(point, order, level, 0)
        else:
            with np.errstate(all="ignore"):
                totals = np.sum(share(partial(self._run, point, order, level), range(n_runs)), 0)
        gradient = totals[2 : 2 + self._size]
        if order == 2:
            hessian = totals[2 + self._size :][_lower_triangle(self._size)]
        return Evaluation(float(totals[1]), gradient, hessian, int(totals[0]))


@cache
def _lower_triangle(n: int) -> np.ndarray:
    """For each cell of a symmetric matrix, its place in the lower triangle stored by rows."""
    i, j = np.indices((n, n))
    return np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)
