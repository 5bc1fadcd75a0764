"""Tests of whether the clusters differ at all."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.core.errors import ConvergenceWarning, DataWarning, check_choice, warn
from pmglmm.core.problem import Problem
from pmglmm.design.frames.text import listed
from pmglmm.families import Family
from pmglmm.fitting.estimate import Doubt, Effects, Options
from pmglmm.inference.hypotheses.ratio import likelihood_ratio
from pmglmm.inference.hypotheses.replicates import Replicates
from pmglmm.inference.hypotheses.verdict import SimulatedVerdict
from pmglmm.inference.simulation.refits import MOST_REPEATED, repays_threads, repeated_rows
from pmglmm.integration.choice import NodeChoice
from pmglmm.integration.fixed.integrator import lone_intercept
from pmglmm.parallel.threads import using_threads
from pmglmm.parallel.workers import Workers, check_replicates, generator

METHODS = {
    "lrt": "Likelihood-ratio",
    "bootstrap": "Parametric bootstrap",
    "permutation": "Permutation",
}
ZERO = 1e-6  # a statistic below this is the optimiser's error about sd = 0
# Discrete data tie often, and two fits of equal data can differ by the quadrature's error.
TIE = 1e-3
# A predictor's spread between clusters is compared with that in so many shuffles, and is not
# chance if it is so many of their standard deviations away.
N_SHUFFLES, NOT_CHANCE = 50, 6.0


@dataclass(frozen=True, repr=False, eq=False)
class ClusteringTest(SimulatedVerdict):
    """The result of `Model.test_clustering`.

    Attributes
    ----------
    statistic
        Twice the log-likelihood that the cluster effects gain over the plain GLM.
    p_value
        Small if the clusters differ by more than chance.
    n_replicates, method, effects
        As they were asked for. `method="lrt"` has no replicates.
    """

    method: str
    effects: str


def clustering_test(
    problem: Problem,
    family: Family,
    *,
    method: str = "lrt",
    effects: Effects = "random",
    n_nodes: NodeChoice = "auto",
    n_replicates: int = 2000,
    random_seed: Any = None,
    n_threads: int | None = None,
    executor: Any = None,
    progressbar: bool = True,
) -> ClusteringTest:
    """Test the plain GLM against the model with all of its cluster effects."""
    _check_method(problem, family, method, effects)
    n_replicates = check_replicates(n_replicates)
    workers = Workers(n_threads, executor, progressbar)
    rng, options = generator(random_seed), Options(n_nodes, effects)
    rows = problem if method == "lrt" else _unweighted(problem, method)
    with using_threads(n_threads):
        statistic, null, doubts = likelihood_ratio(problem, family, options)
    statistic = 0.0 if statistic < ZERO else statistic

    if method == "lrt":
        p_value, n_replicates = 0.5 * math.erfc(math.sqrt(statistic / 2)) if statistic else 1.0, 0
        notes = ["Since sd = 0 is a boundary, the reference is an equal mixture of 0 and χ²(1)."]
    else:
        replicates = Replicates(rows, family, options, null)
        if (again := replicates.observed()) > statistic + TIE:  # it found a higher peak
            statistic = again
        draw = replicates.bootstrap if method == "bootstrap" else replicates.permutation
        size, together = replicates.batch_size, replicates.compiled or repays_threads(rows)
        batches = workers.replicate(draw, n_replicates, size, rng, METHODS[method], together)
        found = np.concatenate(list(batches))
        as_large = n_replicates - np.count_nonzero(found < statistic - TIE)
        p_value = (1 + int(as_large)) / (1 + n_replicates)
        notes = ["No replicate was as large, so the p-value is an upper bound."] * (not as_large)
        doubts += _failures(found)
        if method == "permutation":
            doubts += _not_exchangeable(rows)
            notes.append(
                "The test is exact only if whole rows, predictors included, are exchangeable "
                "between clusters."
            )
    for doubt in doubts:
        warn(*doubt)
    factors = ", ".join(dict.fromkeys(term.factor for term in problem.terms))
    return ClusteringTest(
        statistic,
        p_value,
        f"{METHODS[method]} test of clustering by {factors}, with {effects} effects",
        (*notes, *(f"Warning: {doubt.message}" for doubt in doubts)),
        n_replicates=n_replicates,
        method=method,
        effects=effects,
    )


def _check_method(problem: Problem, family: Family, method: str, effects: str) -> None:
    check_choice("method", method, METHODS)
    family.need_added_effects("test_clustering")
    if family.makes_predictors:
        family.need_one_predictor("test_clustering")
    if method == "permutation":
        lone_intercept(problem.terms, 'method="permutation"')
    if method != "lrt":
        return
    if effects == "fixed":
        reason = "with an intercept for every cluster, the statistic is far from χ²"
    elif sum(term.covariance.size for term in problem.terms) > 1:
        reason = "its mixture of χ² distributions holds for one sd only"
    elif problem.terms[0].mixing == "cauchy":
        reason = "its mixture of χ² distributions needs effects with a finite variance"
    else:
        return
    raise ValueError(f'method="lrt" would give a wrong p-value: {reason}. Use method="bootstrap".')


def _unweighted(problem: Problem, method: str) -> Problem:
    """Each row as often as its weight, since the copies vary independently in a replicate."""
    weights = problem.response.weights
    if weights is None:
        return problem
    if (weights % 1).any() or weights.sum() > MOST_REPEATED:
        raise ValueError(
            f'method="{method}" repeats each row as often as its weight, so the weights must be '
            f'whole numbers that sum to at most {MOST_REPEATED:,}. Use method="lrt" with random '
            "effects, or give successes and failures with cbind()."
        )
    return repeated_rows(problem, weights)


def _failures(found: np.ndarray) -> tuple[Doubt, ...]:
    if not (n_failed := np.count_nonzero(np.isnan(found))):
        return ()
    message = (
        f"The fit did not converge in {n_failed:,} of {len(found):,} replicates. They count as "
        f"large, so the p-value may be too high by up to {n_failed / len(found):.2g}. Simplify "
        "the model if that matters."
    )
    return (Doubt(message, ConvergenceWarning),)


def _not_exchangeable(problem: Problem) -> tuple[Doubt, ...]:
    """Name what is spread over the clusters more, or less, evenly than chance would spread it."""
    columns = dict(zip(problem.coef_names, problem.all_columns.T, strict=True))
    for k, own in enumerate(problem.predictors):
        if own.offset is not None:
            columns["the offset" + f" of {own.name}" * (k > 0)] = own.offset
    columns |= {f"the {name}": values for name, values in problem.response.columns.items()}
    columns = {name: (x - x.mean()) / x.std() for name, x in columns.items() if np.ptp(x) > 0}
    codes, rng = problem.terms[0].codes, np.random.default_rng(0)
    sizes = np.bincount(codes)

    def between(codes: np.ndarray) -> list[float]:
        return [np.bincount(codes, x) ** 2 @ (1 / sizes) for x in columns.values()]

    shuffled = np.array([between(rng.permutation(codes)) for _ in range(N_SHUFFLES)])
    # The floor, half a cluster's share, covers a rare value that no shuffle happened to pair.
    spread = np.maximum(shuffled.std(axis=0), 0.5)
    far = np.abs(between(codes) - shuffled.mean(axis=0)) > NOT_CHANCE * spread
    if not far.any():
        return ()
    message = (
        f"The permutation test is inexact here: {listed(np.array(list(columns))[far].tolist())} "
        "cannot have been spread over the clusters at random, so rows are not exchangeable. Use "
        'method="bootstrap", which keeps the predictors in place.'
    )
    return (Doubt(message, DataWarning),)
