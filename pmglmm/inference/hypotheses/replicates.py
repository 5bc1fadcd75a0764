"""The likelihood-ratio statistic in data without clustering: simulated, or permuted."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pmglmm.core.errors import ConvergenceWarning
from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.fitting.estimate import Options
from pmglmm.inference.hypotheses.ratio import likelihood_ratio
from pmglmm.inference.simulation.censoring import Censoring
from pmglmm.integration.fixed.replicates import Refitter, can_refit

# A batch is the unit of seeding, of a thread's work, and of the wait after Ctrl-C.
BATCH_ROWS, LARGEST_BATCH = 100_000, 50


class Replicates:
    """Draws statistics for a problem without weights. NaN stands for a fit that failed."""

    def __init__(
        self, problem: Problem, family: Family, options: Options, null: np.ndarray
    ) -> None:
        """`null` is the point of the plain GLM."""
        self._problem, self._family, self._options = problem, family, options
        self._null = null
        coef, self._aux = np.split(null, [len(problem.coef_names)])
        self._eta = problem.eta(problem.basis.to_coef @ coef)
        self._chance = None
        if family.counts_successes and problem.response.unit and not family.limit_columns:
            self._chance = family.mean(self._eta, self._aux)
        self._refitter, self.batch_size = None, 1
        if options.n_nodes == "auto" and can_refit(problem, family):
            self._refitter = Refitter(problem, family, options.effects == "fixed", coef)
            self.batch_size = int(np.clip(BATCH_ROWS // problem.n_rows, 1, LARGEST_BATCH))

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process lays the rows out for itself, since the kernel's plans hold addresses."""
        return Replicates, (self._problem, self._family, self._options, self._null)

    @property
    def compiled(self) -> bool:
        return self._refitter is not None

    def observed(self) -> float:
        """The kernel's statistic for the data themselves, or 0 if it has none."""
        if self._refitter is None:
            return 0.0
        return float(np.nan_to_num(self._refitter.of_responses(self._problem.response.y[None])[0]))

    def _complete(
        self, found: np.ndarray | None, n: int, replicate: Callable[[int], Problem]
    ) -> np.ndarray:
        """Fit, in the general way, whatever the kernel did not."""
        found = np.full(n, np.nan) if found is None else found
        for r in np.flatnonzero(~np.isfinite(found)).tolist():
            ratio = likelihood_ratio(replicate(r), self._family, self._options)
            failed = any(doubt.category is ConvergenceWarning for doubt in ratio.doubts)
            found[r] = np.nan if failed else ratio.statistic
        return found

    def bootstrap(self, rng: np.random.Generator, n: int) -> np.ndarray:
        problem, columns = self._problem, self._problem.response.columns
        if self._chance is None:
            draws = [self._family.sample(rng, self._eta, self._aux, **columns) for _ in range(n)]
            y = np.array(draws, dtype=float)
        else:
            y = rng.random((n, problem.n_rows))
            np.less(y, self._chance, out=y)
        found, censoring = None, Censoring(self._family, problem.response)
        if self._refitter is not None and not self._family.censored:
            found = self._refitter.of_responses(y)
        return self._complete(
            found, n, lambda r: replace(problem, response=censoring.apply(rng, y[r]))
        )

    def permutation(self, rng: np.random.Generator, n: int) -> np.ndarray:
        problem = self._problem
        source = np.array([rng.permutation(problem.n_rows) for _ in range(n)], dtype=np.int64)
        found = None if self._refitter is None else self._refitter.of_permutations(source)
        return self._complete(
            found, n, lambda r: replace(problem.take(source[r]), terms=problem.terms)
        )
