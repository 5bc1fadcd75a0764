"""Compiled refits of many responses on one design."""

import numpy as np

from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.kernels import intercept, profile, replicates
from pmglmm.likelihood.intercept import InterceptIntegrator
from pmglmm.likelihood.layout import lay_out_design
from pmglmm.likelihood.profile import ProfileIntegrator
from pmglmm.simd import LANES, aligned, pack


def can_refit(problem: Problem, family: Family) -> bool:
    """Whether `Refitter` serves: it needs analytic Hessians, and a smooth likelihood at sd = 0."""
    term = problem.terms[0]
    return (
        len(problem.terms) == 1
        and term.z is None
        and term.mixing != "cauchy"
        and family.log_concave
        and family.response_kind in ("successes", "numbers")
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
        self._plan, self._room = self._profile.plan, self._profile.room(p)
        self._model, self._integrate = replicates.FIXED, 0
        if not fixed:
            integrator = InterceptIntegrator(response, term, family, None)
            self._plan = integrator.plan(0).source
            self._room = max(self._room, integrator.room(p, 2))
            self._model, self._integrate = replicates.RANDOM, intercept.integrate.address
        tiles = self._profile.tiles
        # Constants cancel in the statistic.
        self._tiles = tiles._replace(constant=np.zeros_like(tiles.constant))
        self._x = lay_out_design(tiles, problem.x, problem.basis)
        columns = np.ascontiguousarray(problem.basis.apply(problem.x).T)
        self._rows = replicates.Rows(problem.n_rows, response.trials, problem.offset, columns)
        replicates.refit.address  # noqa: B018  (compile here, where Ctrl-C can stop it)

    def _run(
        self, n: int, y: np.ndarray, side: np.ndarray, source: np.ndarray | None
    ) -> np.ndarray:
        problem, tiles, x, offset = self._problem, self._tiles, self._x, self._problem.offset
        tiles = tiles._replace(y=aligned(len(tiles.y)), side=aligned(tiles.n_tiles))
        if source is not None:
            x, offset = aligned(len(x)), None if offset is None else offset.copy()
            if problem.response.trials is not None:
                most = problem.response.trials.max() * np.bincount(problem.terms[0].codes)
                max_step = self._family.max_step(most)[tiles.cluster]
                tiles = tiles._replace(trials=aligned(len(tiles.y)), max_step=max_step)
        pooled = pack(self._profile.plan._replace(tiles=tiles, method=profile.POOLED))
        plan, p = pack(self._plan._replace(tiles=tiles)), len(self._start)
        job = replicates.Job(
            tiles=tiles,
            rows=self._rows,
            model=self._model,
            profile_address=profile.profile.address,
            integrate_address=self._integrate,
            pooled_plan=pooled.words,
            plan=plan.words,
            unit=self._profile.plan.unit,
            p=p,
            x=x,
            offset=offset,
            start=self._start,
            state=self._profile.new_state(p),
            room=aligned(self._room),
            numbers=np.empty(replicates.numbers_needed(p)),
            places=np.empty(LANES, dtype=np.int64),
        )
        out = np.empty(n)
        replicates.refit(pack(job).words, n, y, np.asarray(side, dtype=float), source, out)
        return out

    def of_responses(self, y: np.ndarray) -> np.ndarray:
        """For each row of `y`, (n_replicates, n_rows)."""
        trials = self._problem.response.trials
        side = self._family.side(y.ravel(), 1.0 if trials is None else np.tile(trials, len(y)))
        return self._run(len(y), np.ascontiguousarray(y), side, None)

    def of_permutations(self, source: np.ndarray) -> np.ndarray:
        """For each row of `source`, which says whose data each row takes. Its cluster stays."""
        response = self._problem.response
        side = self._family.side(response.y, 1.0 if response.trials is None else response.trials)
        return self._run(len(source), np.ascontiguousarray(response.y), side, source)
