"""The total log-likelihood of a one-intercept model, with its gradient and Hessian."""

from collections.abc import Callable
from ctypes import c_int64, c_void_p
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from pmglmm.core.problem import Problem
from pmglmm.integration.base import NOTHING, Evaluation, Likelihood
from pmglmm.kernels import intercept as kernel
from pmglmm.likelihood.intercept import InterceptIntegrator
from pmglmm.likelihood.layout import tile_runs
from pmglmm.likelihood.sections import Section, lay_out_sections
from pmglmm.likelihood.subsets import Subset, distinct_clusters, sampled_clusters
from pmglmm.parallel.threads import share
from pmglmm.simd import aligned
from pmglmm.simd.compiler import Packed


class Run(NamedTuple):
    """A thread's work at a time: some of a section's tiles, and the addresses of their data."""

    keep_alive: tuple[Packed, Section]
    numbers: tuple[int, ...]  # the plan, the first and last tile, the offset and the design


class Prepared(NamedTuple):
    """A call that allocates nothing, and the cells that it reads and fills."""

    call: Callable[[], int]
    cells: tuple[c_void_p | c_int64, ...]  # for a run's numbers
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
        self._subset = subset or distinct_clusters(problem)
        self._p, self._ones = problem.x.shape[1], int(problem.basis.intercept == 0)
        self._size = self._p + 1 + integrator.n_aux
        self._runs: dict[int, list[Run]] = {}
        # Calls that no thread is using. Not thread-local: nutpie's threads lose those at each step.
        self._idle: list[Prepared] = []

    @cached_property
    def _sections(self) -> list[Section]:
        problem, copies = self._subset or (self.problem, None)
        return lay_out_sections(problem, self.integrator.family, self._ones, copies)

    def sampled(self) -> Likelihood | None:
        subset = None if self._subset else sampled_clusters(self.problem)
        return subset and InterceptLikelihood(self.integrator, self.problem, subset)

    def _runs_at(self, level: int) -> list[Run]:
        if level not in self._runs:
            runs = []
            for section in self._sections:
                plan = self.integrator.plan_for(section.packed, level, self._ones)
                arrays = (plan.words, section.offset, section.x)
                words, offset, x = (0 if a is None else a.ctypes.data for a in arrays)
                runs += [
                    Run((plan, section), (words, *run, offset, x))
                    for run in tile_runs(section.tiles)
                ]
            self._runs.setdefault(level, runs)
        return self._runs[level]

    def _prepare(self) -> Prepared:
        p, n_aux, order = self._p, self.integrator.n_aux, c_int64()
        cells = (c_void_p(), c_int64(), c_int64(), c_void_p(), c_void_p())
        point, sums = np.empty(self._size), np.empty(kernel.n_sums(p, n_aux, 2))
        max_rows = max(section.tiles.max_rows for section in self._sections)
        call = kernel.integrate.bind(
            *(*cells[:3], order, *cells[3:], p, point[:p], point[p:], 0, point[p + 1 :]),
            *(
                aligned(kernel.room_needed(max_rows, p, n_aux, 2)),
                sums,
                None,
                None,
                None,
                None,
                None,
            ),
        )
        return Prepared(call, cells, order, point, sums)

    def _run(self, point: np.ndarray, order: int, run: Run) -> np.ndarray:
        try:
            idle = self._idle.pop()
        except IndexError:
            idle = None
        prepared = idle or self._prepare()
        prepared.point[:], prepared.order.value = point, order
        for cell, number in zip(prepared.cells, run.numbers, strict=True):
            cell.value = number
        prepared.call()
        found = prepared.sums[: kernel.n_sums(self._p, self.integrator.n_aux, order)].copy()
        self._idle.append(prepared)
        return found

    def _sums(self, point: np.ndarray, order: int, level: int) -> np.ndarray:
        runs = self._runs_at(level)
        if len(runs) == 1:
            return self._run(point, order, runs[0])
        with np.errstate(all="ignore"):
            return np.sum(share(partial(self._run, point, order), runs), axis=0)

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
