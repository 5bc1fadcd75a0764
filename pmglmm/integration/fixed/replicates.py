"""Compiled refits of many responses on one design."""

import numpy as np

from pmglmm.compiler import aligned, pack, scratch_size
from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.integration.fixed import kernels as profile
from pmglmm.integration.fixed.integrator import ProfileIntegrator
from pmglmm.integration.fixed.refit import RefitTask, refit, refit_scratch
from pmglmm.integration.intercept.integrator import InterceptIntegrator
from pmglmm.integration.intercept.kernels import total_scratch
from pmglmm.integration.tiles.layout import lay_out_design


def can_refit(problem: Problem, family: Family) -> bool:
    """Whether `Refitter` serves: it needs analytic Hessians, and a smooth likelihood at sd = 0."""
    term = problem.terms[0]
    return (
        len(problem.terms) == 1
        and term.z is None
        and term.mixing != "cauchy"
        and family.log_concave
        and family.n_predictors == 1
        and not family.has_categories
        and not family.aux
        and problem.response.weights is None
    )


class Refitter:
    """Likelihood-ratio statistics of clustering, NaN where a fit fails. Threads may share it."""

    def __init__(self, problem: Problem, family: Family, fixed: bool, start: np.ndarray) -> None:
        """`start` has the working coefficients of the plain GLM."""
        response, (term,), p = problem.response, problem.terms, problem.x.shape[1]
        self._problem, self._family, self._start = problem, family, np.ascontiguousarray(start)
        self._profile = ProfileIntegrator(response, term, family)
        tiles, random = self._profile.tiles, InterceptIntegrator(response, term, family, None)
        self._fixed, self._random = self._profile.task, random.task(tiles, 0, "rows")
        self._kernel = refit.given(method=None if fixed else random.method(0))
        self._scratch = max(
            scratch_size(profile.profile_scratch, self._fixed, p),
            scratch_size(total_scratch, self._random, p),
        )
        # Constants cancel in the statistic.
        self._tiles = tiles._replace(constant=np.zeros_like(tiles.constant))
        self._x = lay_out_design(tiles, problem.x, problem.basis)
        self._columns = np.ascontiguousarray(problem.basis.apply(problem.x).T)
        self._data = np.array([*map(response.column, random.integrand.column_names)], dtype=float)
        self._kernel.address  # noqa: B018  (compile here, where Ctrl-C can stop it)

    def _run(
        self, n: int, y: np.ndarray, side: np.ndarray, source: np.ndarray | None
    ) -> np.ndarray:
        problem, tiles, x, offset = self._problem, self._tiles, self._x, self._problem.offset
        data, p = aligned(len(tiles.data)), len(self._start)
        data[:] = tiles.data
        tiles = tiles._replace(data=data, side=aligned(tiles.end_tile))
        if source is not None:
            x, offset = aligned(len(x)), None if offset is None else offset.copy()
            if columns := problem.response.columns:
                most = np.max(self._family.size(**columns)) * np.bincount(problem.terms[0].codes)
                tiles = tiles._replace(max_step=self._family.max_step(most)[tiles.cluster])
        task = RefitTask(
            pooled=self._fixed._replace(tiles=tiles, method=profile.POOLED),
            fixed=self._fixed._replace(tiles=tiles),
            random=self._random._replace(tiles=tiles),
            n_rows=problem.n_rows,
            p=p,
            data=self._data,
            columns=self._columns,
            given_offset=problem.offset,
            x=x,
            offset=offset,
            start=self._start,
            state=self._profile.new_state(p),
            scratch=aligned(self._scratch),
        )
        out, scratch = np.empty(n), aligned(scratch_size(refit_scratch, p))
        self._kernel(pack(task), n, y, np.asarray(side, dtype=float), source, scratch, out)
        return out

    def of_responses(self, y: np.ndarray) -> np.ndarray:
        """For each row of `y`, (n_replicates, n_rows)."""
        given = self._problem.response.columns
        side = self._family.side(y.ravel(), **{k: np.tile(v, len(y)) for k, v in given.items()})
        return self._run(len(y), np.ascontiguousarray(y), side, None)

    def of_permutations(self, source: np.ndarray) -> np.ndarray:
        """For each row of `source`, which says whose data each row takes. Its cluster stays."""
        response = self._problem.response
        side = self._family.side(response.y, **response.columns)
        return self._run(len(source), np.ascontiguousarray(response.y), side, source)
