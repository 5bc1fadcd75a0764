"""The likelihood-ratio statistic in data without clustering: simulated, or permuted."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from pmglmm.errors import ConvergenceWarning
from pmglmm.estimation.estimate import Options
from pmglmm.estimation.ratio import likelihood_ratio
from pmglmm.families import Family
from pmglmm.families.binomial import Binomial
from pmglmm.likelihood.replicates import Refitter, can_refit
from pmglmm.problem import Problem, Response

# A batch is the unit of seeding, of a thread's work, and of the wait after Ctrl-C.
BATCH_ROWS, LARGEST_BATCH = 100_000, 50


def take_rows(problem: Problem, rows: np.ndarray, *, with_clusters: bool) -> Problem:
    """These rows, each with a weight of one. Without their clusters, they take those in place."""

    def take(values: np.ndarray | None) -> np.ndarray | None:
        return None if values is None else values[rows]

    terms = problem.terms
    if with_clusters:
        terms = tuple(replace(term, codes=term.codes[rows], z=take(term.z)) for term in terms)
    response = Response(problem.response.y[rows], take(problem.response.trials))
    x = np.asfortranarray(problem.x[rows])
    return replace(problem, response=response, terms=terms, x=x, offset=take(problem.offset))


class Replicates:
    """Draws statistics for a problem without weights. NaN stands for a fit that failed."""

    def __init__(
        self, problem: Problem, family: Family, options: Options, null: np.ndarray
    ) -> None:
        """`null` is the point of the plain GLM."""
        self._problem, self._family, self._options = problem, family, options
        coef, self._aux = np.split(null, [problem.x.shape[1]])
        self._eta = problem.eta(problem.basis.to_coef @ coef)
        self._chance = None
        if isinstance(family, Binomial) and problem.response.trials is None:
            self._chance = family.mean(self._eta, self._aux)
        self._refitter, self.batch_size = None, 1
        if options.n_nodes == "auto" and can_refit(problem, family):
            self._refitter = Refitter(problem, family, options.effects == "fixed", coef)
            self.batch_size = int(np.clip(BATCH_ROWS // problem.n_rows, 1, LARGEST_BATCH))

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
        problem, trials = self._problem, self._problem.response.trials
        if self._chance is None:
            draws = [self._family.sample(rng, trials, self._eta, self._aux) for _ in range(n)]
            y = np.array(draws, dtype=float)
        else:
            y = rng.random((n, problem.n_rows))
            np.less(y, self._chance, out=y)
        found = None if self._refitter is None else self._refitter.of_responses(y)
        return self._complete(found, n, lambda r: replace(problem, response=Response(y[r], trials)))

    def permutation(self, rng: np.random.Generator, n: int) -> np.ndarray:
        problem = self._problem
        source = np.array([rng.permutation(problem.n_rows) for _ in range(n)], dtype=np.int64)
        found = None if self._refitter is None else self._refitter.of_permutations(source)
        return self._complete(
            found, n, lambda r: take_rows(problem, source[r], with_clusters=False)
        )


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def run_batches(
    draw: Callable[[np.random.Generator, int], np.ndarray],
    n_replicates: int,
    batch_size: int,
    rng: np.random.Generator,
    n_threads: int,
    progress_label: str | None,
) -> np.ndarray:
    """Each batch has a stream of its own, so the result does not depend on `n_threads`."""
    entropy = rng.integers(2**63, size=4).tolist()

    def batch(first: int) -> np.ndarray:
        stream = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(first,)))
        return draw(stream, min(batch_size, n_replicates - first))

    firsts, parts = range(0, n_replicates, batch_size), []
    with ExitStack() as stack:
        bar = None
        if progress_label is not None:
            from rich.progress import MofNCompleteColumn, Progress

            columns = (*Progress.get_default_columns(), MofNCompleteColumn())
            bar = stack.enter_context(Progress(*columns))
            task = bar.add_task(progress_label, total=n_replicates)
        results = map(batch, firsts)
        if n_threads > 1:
            pool = ThreadPoolExecutor(n_threads)
            stack.callback(pool.shutdown, cancel_futures=True)
            results = pool.map(batch, firsts)  # type: ignore[assignment]
        for part in results:
            parts.append(part)
            if bar is not None:
                bar.advance(task, len(part))
    return np.concatenate(parts)
