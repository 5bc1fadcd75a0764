"""Name what is doubtful about a fit, and stay silent about a good one.

A good fit pays for a look at its standard errors. Only a suspicion pays for more.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from pmglmm.core.errors import AccuracyWarning, ConvergenceWarning
from pmglmm.core.problem import ClusterTerm, Problem
from pmglmm.design.frames.text import listed
from pmglmm.families import Family
from pmglmm.fitting.diagnosis.boundaries import doubted, named, sd_units, settle_boundaries
from pmglmm.fitting.diagnosis.separation import Separation, find_separation
from pmglmm.fitting.estimate import Doubt, Estimate
from pmglmm.fitting.optimisation.newton import Optimum
from pmglmm.fitting.optimisation.objective import Objective
from pmglmm.integration.base import TOTAL_TOLERANCE
from pmglmm.integration.partitions.problem import Part, parts_of

# Variances of free coordinates, in which 1 is a large change. Where the optimiser stops on the
# way to infinity the variance is about 1e8, or that over the number of rows if few are separated.
SUSPECT_VARIANCE = 25.0
SUSPECT_VARIANCE_TIMES_ROWS = 1e5
ENDLESS_VARIANCE = 1e6
LARGE_SD = 4.0  # in its units; from here on, see whether a larger one would do as well
STRETCHES = (2.0, 16.0)
IMMENSE_SD = 50.0  # beside which the link is a step, and quadrature soon runs out of nodes
LARGE_MONTE_CARLO_ERROR = 1.0  # of the log-likelihood: as much as AIC charges for a parameter

AnyEstimate = TypeVar("AnyEstimate", bound=Estimate)


def diagnose(estimate: Estimate, objective: Objective, optimum: Optimum, error: float) -> Estimate:
    """The estimate with its doubts, and with any value that has reached a bound set to it.

    `error` is how far a finer rule moved the log-likelihood.
    """
    problem, family = objective.likelihood.problem, objective.likelihood.integrator.family
    variance = np.full(len(optimum.free), np.nan)
    if np.isfinite(optimum.hessian).all():
        variance = np.square(optimum.curvature.root).sum(axis=1)
    largest = variance.max(initial=0.0)

    limit = min(SUSPECT_VARIANCE, SUSPECT_VARIANCE_TIMES_ROWS / problem.n_rows)
    suspect = largest > (limit if estimate.prior is None else ENDLESS_VARIANCE)
    if (suspect or not optimum.converged) and (found := _separation(estimate, problem, family)):
        return _name_separation(estimate, problem, family, found)
    if lost := _endless_sd(estimate, objective, optimum):
        return lost

    point = objective.coordinates.point(optimum.free)
    estimate = with_monte_carlo_error(estimate, objective.likelihood.monte_carlo_error(point))
    estimate = diagnose_values(estimate, problem, family)
    if largest > ENDLESS_VARIANCE and optimum.converged:
        estimate = _name_flat(estimate, objective, variance > ENDLESS_VARIANCE)
    if optimum.converged and (error > TOTAL_TOLERANCE or optimum.n_doubtful):
        message = (
            f"The log-likelihood may be further than {TOTAL_TOLERANCE} from the exact integral: "
            f"a finer rule moved it by {error:.2g}, and {optimum.n_doubtful} clusters needed more "
            "nodes than allowed. Look for extreme responses, weights or predictors."
        )
        estimate = estimate.with_doubt(message, AccuracyWarning)
    elif optimum.n_doubtful and objective.likelihood.integrator.refinable:
        message = (
            f"The search stopped where {optimum.n_doubtful} clusters needed more nodes than "
            "allowed, as they do under several large effects. For an approximate fit, give a "
            "number of nodes, such as n_nodes=9."
        )
        estimate = estimate.with_doubt(message, AccuracyWarning)
    return estimate


def with_monte_carlo_error(estimate: AnyEstimate, error: float) -> AnyEstimate:
    """Say so if the log-likelihood rests on an estimated determinant."""
    if not error > 0:
        return estimate
    cause = "With this many crossed effects, a determinant is estimated from fixed random probes."
    if error < LARGE_MONTE_CARLO_ERROR:
        note = f"{cause} logLik has a Monte Carlo error of about {error:.1g}."
        return replace(estimate, notes=(*estimate.notes, note))
    message = (
        f"{cause} logLik has a Monte Carlo error of about {error:.0f}, so do not judge models by "
        "differences in logLik or AIC of a few times that."
    )
    return replace(estimate, doubts=(*estimate.doubts, Doubt(message, AccuracyWarning)))


def diagnose_values(estimate: Estimate, problem: Problem, family: Family) -> Estimate:
    """The part of the diagnosis that needs no optimiser's state, for any estimator."""
    if not estimate.converged:
        message = (
            "The fit did not converge, so its estimates and standard errors cannot be trusted. "
            "Simplify the model, or use fit_map() or sample(), whose priors steady it."
        )
        return estimate.with_doubt(message, ConvergenceWarning)
    return settle_boundaries(estimate, problem, family)


def _places(estimate: Estimate, term: ClusterTerm) -> np.ndarray:
    """A mask of the term's `sd` and `corr`."""
    mask = np.zeros(estimate.parameters.size, dtype=bool)
    for covariance, places in estimate.parameters.term_places():
        mask[places] = (covariance.factor, covariance.names) == (term.factor, term.names)
    return mask


def _separation(estimate: Estimate, problem: Problem, family: Family) -> Separation | None:
    """A proper prior bounds the coefficients, whatever the data."""
    if estimate.prior is not None:
        n = len(problem.coef_names)
        doubled = np.concatenate([2 * estimate.values[:n], estimate.values[n:]])
        if estimate.prior(doubled)[0] != estimate.log_prior:
            return None
    return find_separation(problem, family)


def _name_separation(
    estimate: Estimate, problem: Problem, family: Family, found: Separation
) -> Estimate:
    unknown = np.full(estimate.parameters.size, found.complete)
    unknown[: len(found.undetermined)] |= found.undetermined
    outcome = (
        "a category is ruled out"
        if family.has_categories and not family.ordered
        else "the response is predicted"
    )
    rows = "every row" if found.complete else f"{found.n_rows:,} of {problem.n_rows:,} rows"
    message = (
        f"{'Complete' if found.complete else 'Quasi-complete'} separation by "
        f"{listed(found.culprits)}: {outcome} perfectly in {rows}, so the "
        "likelihood has no finite maximum, and the estimates without a standard error are only "
        "where the search stopped. A prior cures it: use fit_map() or sample(). Or merge sparse "
        "levels, or drop the term."
    )
    if estimate.converged and not found.complete:
        estimate = settle_boundaries(estimate, problem, family)
    estimate = doubted(replace(estimate, converged=False), message, unknown)
    *others, own = estimate.doubts  # without places, so that no later doubt takes its place
    return replace(estimate, doubts=(*others, Doubt(own.message, own.category)))


def is_immense(objective: Objective, free: np.ndarray) -> bool:
    """Whether a search for a categorical response's `sd` is as good as on its way to infinity."""
    problem, family = objective.likelihood.problem, objective.likelihood.integrator.family
    if objective.prior is not None or not family.latent_noise:
        return False
    sd = objective.coordinates(free).values[objective.coordinates.parameters.slices["sd"]]
    return bool((sd > IMMENSE_SD * sd_units(problem, family)).any())


def _endless_sd(estimate: Estimate, objective: Objective, optimum: Optimum) -> Estimate | None:
    """Categories tell only which side of a threshold a row is on, so all can grow together."""
    problem, family = objective.likelihood.problem, objective.likelihood.integrator.family
    if estimate.prior is not None or not family.latent_noise:
        return None
    sizes = estimate.part("sd") / sd_units(problem, family)
    if not (sizes > LARGE_SD).any():
        return None
    parameters, large = estimate.parameters, np.zeros(estimate.parameters.size, dtype=bool)
    large[parameters.slices["sd"]] = sizes > LARGE_SD
    terms = [term for term in problem.terms if (large & _places(estimate, term)).any()]

    def as_good(stretch: float) -> bool:
        values = estimate.values * stretch
        values[parameters.slices["corr"]] = estimate.part("corr")
        there = objective(objective.coordinates.free(values), 0)
        return there.value > optimum.value - TOTAL_TOLERANCE

    parts = parts_of(problem, family)
    if alike := [term.factor for term in terms if all(parts.map(_never_varies, term.factor))]:
        cause = f'the response never varies within a cluster of "{alike[0]}"'
    elif (sizes.max() > IMMENSE_SD and not optimum.converged) or any(map(as_good, STRETCHES)):
        cause = "the predictors and the effects together separate the responses in every cluster"
    else:
        return None
    message = (
        f"The data cannot identify {named(estimate, large)}, which runs to infinity and takes the "
        f"coefficients with it: {cause}. A prior cures it: use fit_map() or sample(). Or analyse "
        "one row per cluster."
    )
    return doubted(replace(estimate, converged=False), message, np.ones_like(large))


def _never_varies(part: Part, factor: str) -> bool:
    response = part.problem.response
    term = next(term for term in part.problem.terms if term.factor == factor)
    share = response.y / part.family.size(**response.columns)
    one_of_each = np.empty(term.n_clusters)
    one_of_each[term.codes] = share
    return bool((share == one_of_each[term.codes]).all() and (share == np.round(share)).all())


def _name_flat(estimate: Estimate, objective: Objective, flat: np.ndarray) -> Estimate:
    """Name the values that flat coordinates move, unless they are known to be on a boundary."""
    unknown = np.zeros(len(flat), dtype=bool)
    for _, own, places in objective.coordinates.blocks:
        unknown[places] = flat[own]
    unknown &= np.isfinite(estimate.covariance.diagonal())
    if estimate.prior is not None:  # a wide prior leaves a coefficient vague, but determined
        unknown[estimate.parameters.slices["coef"]] = False
    if not unknown.any():
        return estimate
    message = (
        f"The data cannot identify {named(estimate, unknown)}: the likelihood is flat there, or "
        "still rises on the way to a boundary at zero or infinity. Use a simpler model or family, "
        "or a prior, with fit_map() or sample()."
    )
    return doubted(estimate, message, unknown)
