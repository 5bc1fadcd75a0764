"""Fits to simulated responses, which the bootstrap, power and the test of overdispersion need."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pmglmm.core.errors import ConvergenceWarning, warn
from pmglmm.core.limits import check_size
from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.fitting import dispatch
from pmglmm.fitting.estimate import Options
from pmglmm.fitting.priors import Prior
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.simulation.censoring import Censoring
from pmglmm.inference.simulation.responses import Responses
from pmglmm.parallel.workers import Workers, check_replicates, generator

NOTABLE_FAILURES = 0.025  # a share of refits that could move a limit of a 95% interval
# A batch is the unit of seeding, of a worker's task, and of the wait after Ctrl-C.
BATCH_WORK, LARGEST_BATCH = 20_000, 8
EFFECT_COST = 10  # how many times more work each further effect makes of a row
# A smaller fit is mostly Python, for which threads would only queue. A larger one has enough parts
# to occupy them itself, and several at once would take much memory.
LEAST_WORK, MOST_ROWS = 20_000, 1_000_000
MOST_REPEATED = 20_000_000  # rows, to which weights are expanded


def _work(problem: Problem) -> int:
    return problem.n_rows * EFFECT_COST ** max(sum(term.n_effects for term in problem.terms) - 1, 0)


def batch_size(problem: Problem) -> int:
    return min(max(BATCH_WORK // _work(problem), 1), LARGEST_BATCH)


def repays_threads(problem: Problem) -> bool:
    """Whether threads should each make a fit of their own."""
    return _work(problem) >= LEAST_WORK and problem.n_rows <= MOST_ROWS


def unweighted(problem: Problem) -> Problem:
    """Each row as often as its weight says, since each copy would have a response of its own."""
    problem.response.need_true_likelihood("Refitting to simulated data")
    weights = problem.response.weights
    if weights is None:
        return problem
    if (weights != np.round(weights)).any():
        raise ValueError(
            "Refitting to simulated data needs weights that count rows, but some are not whole "
            "numbers. Use Wald or profile intervals, or robust()."
        )
    if weights.sum() > MOST_REPEATED:
        raise ValueError(
            f"Refitting to simulated data repeats each row as often as its weight. The weights sum "
            f"to {weights.sum():,.0f}, and the limit is {MOST_REPEATED:,}. Use Wald or profile "
            "intervals, or give successes and failures with cbind()."
        )
    check_size(int(weights.sum()), {"the weights": max(len(problem.coef_names), 1)})
    return repeated_rows(problem, weights)


def repeated_rows(problem: Problem, counts: np.ndarray) -> Problem:
    """Each row that often, without its weight."""
    repeated = problem.take(np.repeat(np.arange(problem.n_rows), counts.astype(np.int64)))
    return replace(repeated, response=replace(repeated.response, weights=None))


def _refit(
    model: tuple[Problem, Family, Options, Prior | None],
    responses: Responses,
    censoring: Censoring,
    read: Callable[[Fitted], Any],
    rng: np.random.Generator,
    n: int,
) -> list[tuple[Any, bool]]:
    """For each fit that did not fail, what `read` finds, and whether an estimate is infinite."""
    (problem, family, options, prior), found = model, []
    shared: dict[str, Any] = {}
    for _ in range(n):
        response = censoring.apply(rng, responses.draw(rng).astype(float))
        new = replace(problem, response=response)
        estimate = dispatch.estimate(new, family, options, prior, shared=shared)
        if not any(doubt.category is ConvergenceWarning for doubt in estimate.doubts):
            found.append((read(Fitted(new, family, estimate)), not estimate.converged))
    return found


def refits(
    fitted: Fitted,
    problem: Problem,
    read: Callable[[Fitted], Any],
    n_replicates: int,
    random_seed: Any,
    workers: Workers,
    values: np.ndarray | None = None,
) -> np.ndarray:
    """A row of what `read` finds in each fit. Those that failed are left out, and counted."""
    fitted.problem.response.need_true_likelihood("Refitting to simulated data")
    count, rng = check_replicates(n_replicates, len(fitted.estimate.values)), generator(random_seed)
    model = (problem, fitted.family, fitted.estimate.options, fitted.estimate.prior)
    responses = Responses(fitted, problem, "population", values)
    draw = partial(_refit, model, responses, Censoring(fitted.family, problem.response), read)
    size = batch_size(problem)
    batches = list(workers.replicate(draw, count, size, rng, "Refitting", repays_threads(problem)))
    found = [one for batch in batches for one in batch]
    if not found:
        raise ValueError("No fit to the simulated data converged. Simplify the model.")
    n_failed, n_infinite = count - len(found), sum(infinite for _, infinite in found)
    if n_failed + n_infinite > NOTABLE_FAILURES * count:
        warn(
            f"Of {count:,} fits to simulated data, {n_failed:,} did not converge, and "
            f"{n_infinite:,} had an infinite estimate, as from separation. The data are too sparse "
            "for this model: simplify it, or use a prior.",
            ConvergenceWarning,
        )
    return np.array([values for values, _ in found])
