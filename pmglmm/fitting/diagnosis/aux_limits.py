"""Name a family's own parameter that has run to an end of its range, as `alpha` to infinity."""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from pmglmm.families import Family
from pmglmm.families.base import Limit
from pmglmm.fitting.diagnosis.boundaries import AT_BOUNDARY, doubted, value_bounds
from pmglmm.fitting.estimate import Estimate
from pmglmm.fitting.optimisation.newton import Optimum, hold, maximize
from pmglmm.fitting.optimisation.objective import Objective
from pmglmm.integration.base import TOTAL_TOLERANCE

# A vast or missing standard error proves nothing alone, so the estimate must also be this near.
NEAR = 1e-4
# Coordinates, which are logs or logits, from `NEAR` a limit to within rounding error of it.
RUNGS = np.arange(9.0, 36.0, 2.0)
LEVEL_OFF = 1e-12  # stands for the curvature at the last rung, which is all rounding error


def climb_at_limits(objective: Objective, stalled: Optimum, tolerance: float) -> Optimum | None:
    """The peak with `aux` held at the upper limits that a stalled search was nearing, if any.

    On the way there the likelihood levels off, until its slope and curvature are lost in rounding.
    """
    own, free = objective.coordinates.parameters.slices["aux"], stalled.free.copy()
    aux, moving = objective.coordinates(free).values[own], np.ones(len(free), dtype=bool)
    for limit in objective.likelihood.integrator.family.limits(aux):
        if limit.valid and free[own][limit.place] > RUNGS[0]:
            moving[own][limit.place] = False
    if objective.prior is not None or moving.all():
        return None
    free[~moving] = RUNGS[-1]
    n_coef = len(objective.likelihood.problem.coef_names)
    peak = maximize(hold(objective, free, moving), free[moving], tolerance, n_damped=n_coef)
    if not (peak.converged and peak.value > stalled.value - TOTAL_TOLERANCE):
        return None
    free[moving] = peak.free
    for place, rung in product(np.flatnonzero(~moving), RUNGS):
        nearer = np.where(np.arange(len(free)) == place, rung, free)
        if objective(nearer, 0).value > peak.value + TOTAL_TOLERANCE:
            return None
    hessian = -LEVEL_OFF * np.eye(len(free))
    hessian[np.ix_(moving, moving)] = peak.hessian
    return Optimum(free, peak.value, hessian, True, peak.n_doubtful)


def is_degenerate(objective: Objective, free: np.ndarray, in_doubt: bool) -> bool:
    """Whether a search has all but reached a limit at which there is no density. Once clusters
    are `in_doubt`, values are too dear and too rough to follow it far.
    """
    own = objective.coordinates.parameters.slices["aux"]
    far = (np.abs(free[own]) > RUNGS[0]) | in_doubt
    if objective.prior is not None or not far.any():
        return False
    aux = objective.coordinates(free).values[own]
    return any(
        far[limit.place] and not limit.valid and _distance(aux[limit.place], limit) < limit.near
        for limit in objective.likelihood.integrator.family.limits(aux)
    )


def _distance(value: float, limit: Limit) -> float:
    """Towards infinity, it is the reciprocal that runs to zero."""
    return 1 / value if math.isinf(limit.value) else abs(value - limit.value)


def _reached(estimate: Estimate, i: int, limit: Limit) -> bool:
    value, se = estimate.values[i], math.sqrt(estimate.covariance[i, i])
    distance = _distance(value, limit)
    if math.isinf(limit.value):
        se *= distance * distance
    allowed = limit.value in value_bounds(estimate)[:, i]
    stalled = distance < limit.near and not (estimate.converged and distance > 2 * se)
    within = AT_BOUNDARY if limit.valid else 2
    arrived = estimate.converged and distance <= NEAR and not distance > within * se
    return allowed and (stalled or arrived)


def settle_aux(estimate: Estimate, family: Family) -> Estimate:
    """The estimate with each such parameter at its limit, and with a doubt that says so."""
    first, places = estimate.parameters.slices["aux"].start, np.arange(estimate.parameters.size)
    limits = family.limits(estimate.part("aux"))
    limits = [limit for limit in limits if _reached(estimate, first + limit.place, limit)]
    if not limits:
        return estimate
    masks = [places == first + limit.place for limit in limits]
    # The family's words take the place of the general diagnosis of the same parameters.
    settled = {first + limit.place for limit in limits}
    doubts = tuple(one for one in estimate.doubts if not (one.places and one.places <= settled))
    estimate = replace(estimate, doubts=doubts)
    for limit, mask in zip(limits, masks, strict=True):
        values = np.where(mask & limit.valid, limit.value, estimate.values)
        estimate = doubted(replace(estimate, values=values), limit.message, mask)
    return estimate
