"""Maximum likelihood and MAP estimates, with the effects integrated out."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.fitting.diagnosis.aux_limits import climb_at_limits, is_degenerate
from pmglmm.fitting.diagnosis.boundaries import sd_units
from pmglmm.fitting.diagnosis.doubts import diagnose, is_immense
from pmglmm.fitting.estimate import Estimate, Options
from pmglmm.fitting.optimisation.coordinates import build_coordinates
from pmglmm.fitting.optimisation.newton import (
    Optimum,
    factor_hessian,
    hold,
    maximize,
    maximize_on_ridge,
)
from pmglmm.fitting.optimisation.objective import Objective
from pmglmm.fitting.priors import Prior
from pmglmm.fitting.stand_ins import (
    MOVED_TOLERANCE,
    climb_ridge,
    climb_stand_ins,
    confirm_peak,
    for_hessian,
    for_rivals,
    stand_ins,
)
from pmglmm.fitting.starts import first_point, other_values
from pmglmm.integration.base import COARSE, TOTAL_TOLERANCE, Likelihood
from pmglmm.integration.choice import NodeChoice, build_likelihood
from pmglmm.integration.fixed.refit import SUSPECT_SD, VAST_SD

# Newton decrements at which to stop. Each stage takes one more step, which squares the error.
COARSE_TOLERANCE = 0.5
COARSE_TOLERANCE_PER_CLUSTER = 2e-3  # the coarse rule's own error grows with their number
CHECKED_TOLERANCE = 1e-3  # for a rival peak, whose height is all that counts
FINAL_TOLERANCE = 1e-8
NEAR_TOLERANCE = 1e-9  # for steps without a Hessian, so that the one that follows is the last
# A variance of a free coordinate above this, over the rows, shows that a sample misses something.
SAMPLE_VARIANCE_TIMES_ROWS = 1e3
FINEST_LEVEL = 3
# A second peak at a smaller sd needs weak evidence for this one, or clusters of unlike sizes.
CLEAR_OF_ZERO = 4.0  # standard errors
FAR_FROM_ZERO = 8.0  # likewise, beyond which a family's other starts are not tried
UNLIKE_SIZES = 5.0  # the largest over the mean
# A binary or ordered response can have one at a vast sd too, if this one is large and vague.
VAGUE = 1.5  # standard errors from zero
RESTART_SHARE = 0.02  # of the effects' first estimate


def _n_coef(objective: Objective) -> int:
    """These are damped: some may be without effect, as in a hurdle's counts where all are zero."""
    return len(objective.likelihood.problem.coef_names)


def _is_hopeless(objective: Objective, free: np.ndarray, n_doubtful: int) -> bool:
    in_doubt = n_doubtful > 0
    return (in_doubt and is_immense(objective, free)) or is_degenerate(objective, free, in_doubt)


def _coarse_optimum(objective: Objective, start: np.ndarray) -> Optimum:
    n_clusters = len(objective.likelihood.integrator.labels)
    tolerance = COARSE_TOLERANCE + COARSE_TOLERANCE_PER_CLUSTER * n_clusters
    return maximize(replace(objective, level=COARSE), start, tolerance, n_damped=_n_coef(objective))


def _sample_optimum(objective: Objective, start: np.ndarray) -> Optimum | None:
    """That of a sample of the clusters, if there is one and it determines every parameter."""
    if (sample := objective.likelihood.sampled()) is None:
        return None
    rough = _coarse_optimum(replace(objective, likelihood=sample), start)
    if not rough.converged:
        return None
    variance = np.square(rough.curvature.root).sum(axis=1).max()
    return rough if variance * sample.problem.n_rows < SAMPLE_VARIANCE_TIMES_ROWS else None


def _near_optimum(objective: Objective, start: np.ndarray) -> Optimum | None:
    """Newton's method on a cheap stand-in, and then gradients alone on the objective itself."""
    if (rough := _sample_optimum(objective, start)) is not None:
        near = maximize(objective, rough.free, NEAR_TOLERANCE, rough.hessian, hasty=True)
        if near.converged:
            return near
    rough = _coarse_optimum(objective, start)
    if not rough.converged:
        return None
    return maximize(objective, rough.free, NEAR_TOLERANCE, rough.hessian, hasty=True)


def _near_by_stand_ins(objective: Objective, start: np.ndarray) -> tuple[Optimum | None, bool]:
    """As `_near_optimum`. Also says whether two rules ran off to where modes cannot be found."""
    coarse = _coarse_optimum(objective, start)
    rough = climb_stand_ins(objective, coarse.free if coarse.converged else start, FINAL_TOLERANCE)
    if rough.converged:
        return maximize(objective, rough.free, MOVED_TOLERANCE, rough.hessian, hasty=True), False
    if rough.n_doubtful and not coarse.converged:
        return rough, True
    return _near_optimum(objective, start), False


def _near_by_exact_rule(
    objective: Objective, start: np.ndarray, guess: np.ndarray | None
) -> Optimum:
    """If it runs out of nodes below where the coarse rule stalls, it climbs again from there."""
    climb = partial(
        maximize,
        objective,
        tolerance=NEAR_TOLERANCE,
        hopeless=partial(_is_hopeless, objective),
        confirm=False,
        n_damped=_n_coef(objective),
    )
    optimum = climb(start, guess=guess)
    if optimum.converged or not optimum.n_doubtful or guess is not None:
        return optimum
    stalled = _coarse_optimum(objective, start).free
    return climb(stalled) if objective(stalled, 0).value > optimum.value else optimum


def _climb(
    objective: Objective,
    start: np.ndarray,
    tolerance: float,
    guess: np.ndarray | None,
    cheaper: Objective | None = None,
) -> Optimum:
    """The Hessian comes from a `cheaper` rule, if one is accurate enough for that."""
    hopeless = partial(_is_hopeless, objective)
    optimum = maximize(
        objective,
        start,
        tolerance,
        guess,
        hopeless=hopeless,
        cheaper=cheaper,
        n_damped=_n_coef(objective),
    )
    if optimum.converged:
        return optimum
    return climb_at_limits(objective, optimum, tolerance) or optimum


def find_optimum(objective: Objective, start: np.ndarray) -> tuple[Optimum, float]:
    """Climb with ever finer rules. Also returns how far the last two differ at the optimum."""
    integrator, guess = objective.likelihood.integrator, None
    if stand_ins(objective):
        optimum, ran_off = _near_by_stand_ins(objective, start)
        if optimum is not None and ran_off:  # where the exact rule would take minutes to say so
            return optimum, np.inf
    else:
        optimum = _near_optimum(objective, start) if integrator.has_coarse else None
    if optimum is not None:
        start, guess = optimum.free, optimum.hessian
    if not integrator.refinable or objective.level in integrator.stand_ins:
        return _climb(objective, start, FINAL_TOLERANCE, guess), 0.0
    if optimum is None or not optimum.converged:
        optimum = _near_by_exact_rule(objective, start, guess)
        if optimum.n_doubtful and not optimum.converged:  # finer rules would need still more nodes
            return optimum, np.inf
    stand_in = for_hessian(objective, optimum)
    if stand_in and (confirmed := confirm_peak(objective, stand_in, optimum)):
        return confirmed
    for level in range(1, FINEST_LEVEL + 1):
        previous, finer = optimum, replace(objective, level=level)
        cheaper = stand_in or replace(objective, level=level - 1)
        optimum = _climb(finer, previous.free, FINAL_TOLERANCE, previous.hessian, cheaper)
        error = abs(optimum.value - previous.value)
        if error < TOTAL_TOLERANCE or not optimum.converged:
            break
    return optimum, error


def _find_on_ridge(objective: Objective, start: np.ndarray) -> tuple[Optimum, float]:
    """As `find_optimum`, where the maximum is not unique."""
    if found := climb_ridge(objective, start, FINAL_TOLERANCE):
        return found
    optimum = maximize_on_ridge(objective, start, objective.coordinates.of_effects, FINAL_TOLERANCE)
    if not objective.likelihood.integrator.refinable:
        return optimum, 0.0
    finer = replace(objective, level=1)(optimum.free, 0)
    return optimum, abs(finer.value - objective(optimum.free, 0).value)


def _climb_from_zero(
    objective: Objective, optimum: Optimum, estimate: Estimate
) -> tuple[Optimum, float] | None:
    """A higher peak, if the model without one of the terms beats this one."""
    problem, coordinates = objective.likelihood.problem, objective.coordinates
    clear = estimate.values > CLEAR_OF_ZERO * np.sqrt(estimate.covariance.diagonal())
    for term, (block, own, places) in zip(problem.terms, coordinates.blocks[1:], strict=False):
        n_sd = len(term.covariance.labels["sd"])
        alike = term.largest * term.n_clusters < UNLIKE_SIZES * problem.n_rows
        if not n_sd or (alike and clear[places[:n_sd]].all()):
            continue
        start, rest = optimum.free.copy(), np.ones(coordinates.size, dtype=bool)
        rest[own] = False
        start[own][: None if block.linear else n_sd] = block.zero
        without, guess = hold(objective, start, rest), optimum.hessian[np.ix_(rest, rest)]
        with np.errstate(all="ignore"):
            there = without(start[rest], 1)
            # Twice what Newton's method expects to gain.
            hope = np.square(there.gradient @ factor_hessian(guess).root).sum()
        if not there.value + hope > optimum.value + TOTAL_TOLERANCE:
            continue
        rival = maximize(
            without, start[rest], CHECKED_TOLERANCE, guess, n_damped=_n_coef(objective)
        )
        if not rival.value > optimum.value + TOTAL_TOLERANCE:
            continue
        start[rest] = rival.free
        for share in (RESTART_SHARE, RESTART_SHARE**3):
            values = coordinates(start).values
            values[places] = estimate.values[places]
            values[places[:n_sd]] *= share
            found = find_optimum(objective, coordinates.free(values))
            if found[0].value > rival.value - TOTAL_TOLERANCE:
                return found
    return None


def _climb_from_afar(
    objective: Objective, optimum: Optimum, estimate: Estimate
) -> tuple[Optimum, float] | None:
    """A higher peak, if a lone `sd` does better when it is vast and the rest have grown with it."""
    problem, family = objective.likelihood.problem, objective.likelihood.integrator.family
    if estimate.prior or not family.latent_noise:
        return None
    if not len(estimate.part("sd")) == len(estimate.parameters.of_effects) == 1:
        return None
    place = estimate.parameters.slices["sd"].start
    sd = estimate.values[place]
    if not sd * sd < VAGUE**2 * estimate.covariance[place, place]:
        return None
    size = sd / sd_units(problem, family)[0]
    if not SUSPECT_SD < size < VAST_SD:
        return None
    start = objective.coordinates.free(estimate.values * VAST_SD / size)
    rest = np.arange(len(start)) != place
    rival = maximize(
        hold(objective, start, rest), start[rest], CHECKED_TOLERANCE, n_damped=_n_coef(objective)
    )
    if not rival.value > optimum.value + TOTAL_TOLERANCE:
        return None
    start[rest] = rival.free
    found = find_optimum(objective, start)
    return found if found[0].value > optimum.value else None


def _climb_from_others(
    objective: Objective, optimum: Optimum, estimate: Estimate
) -> tuple[Optimum, float] | None:
    """A higher peak, if one of the family's other starts leads to it."""
    slices, higher = estimate.parameters.slices, None
    sd, se = estimate.part("sd"), np.sqrt(estimate.covariance.diagonal()[slices["sd"]])
    if optimum.converged and (sd > FAR_FROM_ZERO * se).all():
        return None
    for other in objective.likelihood.integrator.family.other_starts(sd, estimate.part("aux")):
        values = estimate.values.copy()
        values[slices["sd"]], values[slices["aux"]] = other
        found = find_optimum(objective, objective.coordinates.free(values))
        if found[0].value > optimum.value + TOTAL_TOLERANCE:
            higher, optimum = found, found[0]
    return higher


def _climb_from_ends(
    objective: Objective, optimum: Optimum, estimate: Estimate
) -> tuple[Optimum, float] | None:
    """A higher peak, if effects that may be absent do better with another shared correlation."""
    problem, family = objective.likelihood.problem, objective.likelihood.integrator.family
    clear, higher = estimate.values > CLEAR_OF_ZERO * np.sqrt(estimate.covariance.diagonal()), None
    for i, (term, places) in enumerate(estimate.parameters.term_places()):
        if term.linear or clear[places[: term.n_sizes]].any():
            continue
        for values in other_values(problem, family, estimate.values, i):
            found = find_optimum(objective, objective.coordinates.free(values))
            if found[0].converged and found[0].value > optimum.value + TOTAL_TOLERANCE:
                higher, optimum = found, found[0]
    return higher


def _find_rival(
    climb: Callable[[Objective, Optimum, Estimate], tuple[Optimum, float] | None],
    objective: Objective,
    optimum: Optimum,
    estimate: Estimate,
) -> tuple[Optimum, float] | None:
    """A higher peak by one of the climbs above, made on a stand-in if one will do."""
    if not optimum.converged and climb in (_climb_from_zero, _climb_from_afar):
        return None
    # At a family's other starts a cluster may have several modes, of which a stand-in sees one.
    exactly = optimum.converged and climb is _climb_from_others
    if exactly or not (rough := for_rivals(objective, optimum)):
        return climb(objective, optimum, estimate)
    if not (rival := climb(*rough, estimate)):
        return None
    found = find_optimum(objective, rival[0].free)
    return found if found[0].value > optimum.value else None


def _covariance(d_values: np.ndarray, optimum: Optimum) -> np.ndarray:
    """The inverse of the observed information, carried to the values by the delta method."""
    if np.isfinite(optimum.hessian).all():
        root, concave = optimum.curvature
        if concave:
            root = d_values @ root
            return root @ root.T
    return np.full_like(optimum.hessian, np.nan)


def fit_marginal(
    problem: Problem,
    family: Family,
    n_nodes: NodeChoice,
    *,
    prior: Prior | None = None,
    start: np.ndarray | None = None,
    likelihood: Likelihood | None = None,
    on_ridge: bool = False,
) -> Estimate:
    """ML, or with a prior the mode of the posterior density of the values as users read them.

    `start` is a flat vector of values, and `likelihood` one already built for these arguments.
    `on_ridge` says that the design cannot identify every variance.
    """
    likelihood = likelihood or build_likelihood(problem, family, n_nodes)
    coordinates = build_coordinates(problem, family, None if prior is None else prior.bounds)
    objective = Objective(likelihood, coordinates, prior)
    free = first_point(objective) if start is None else coordinates.free(start)
    if on_ridge:
        optimum, error = _find_on_ridge(objective, free)
        return diagnose(_as_estimate(objective, optimum, n_nodes, prior), objective, optimum, error)
    optimum, error = find_optimum(objective, free)
    estimate = _as_estimate(objective, optimum, n_nodes, prior)
    for climb in (_climb_from_others, _climb_from_ends, _climb_from_zero, _climb_from_afar):
        if higher := _find_rival(climb, objective, optimum, estimate):
            optimum, error = higher
            estimate = _as_estimate(objective, optimum, n_nodes, prior)
    return diagnose(estimate, objective, optimum, error)


def _as_estimate(
    objective: Objective, optimum: Optimum, n_nodes: NodeChoice, prior: Prior | None
) -> Estimate:
    coordinates = objective.coordinates
    values, d_values, *_ = coordinates(optimum.free)
    log_prior = None if prior is None else prior(values)[0]
    return Estimate(
        method="ML" if prior is None else "MAP",
        parameters=coordinates.parameters,
        values=values,
        covariance=_covariance(d_values, optimum),
        loglik=optimum.value - (log_prior or 0.0),
        n_parameters=coordinates.size,
        converged=optimum.converged,
        options=Options(n_nodes),
        prior=prior,
        integration=objective.likelihood.integrator.description,
        exact=objective.likelihood.integrator.refinable
        or objective.likelihood.integrator.closed_form,
        log_prior=log_prior,
    )
