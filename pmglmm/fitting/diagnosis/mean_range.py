"""Warn where a link lets a row's mean leave its range, as the identity does for a count.

The density is zero there, so effects that reach so far lose their share of the likelihood.
"""

import numpy as np

from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.families.links import REAL
from pmglmm.families.mixing import get_mixing
from pmglmm.fitting.diagnosis.boundaries import doubted
from pmglmm.fitting.estimate import Estimate
from pmglmm.integration.partitions.problem import Part, parts_of

NOTABLE_CHANCE = 1e-3  # of an invalid mean in some row; a cluster's log-likelihood loses as much
ON_EDGE = 1e-3  # in the units of eta: a row without effects is as good as on the edge
STEPS = np.geomspace(1e-4, 1e8, 400)  # beyond a point, for the chance of an effect past it


def _least_room(part: Part, estimate: Estimate, unit: float) -> float:
    """The distance from the edge of the nearest row, in the scale of that row's effects."""
    problem, (low, high) = part.problem, part.family.eta_range
    eta = problem.eta(estimate.part("coef")).reshape(problem.n_rows, -1)[:, 0]
    variance = np.full(problem.n_rows, (ON_EDGE * unit) ** 2)
    factors = estimate.parameters.choleskys(estimate.values)
    for term, factor in zip(problem.terms, factors, strict=False):
        variance += np.square(term.loadings(len(problem.predictors))[:, 0] @ factor).sum(axis=1)
    return float((np.minimum(eta - low, high - eta) / np.sqrt(variance)).min())


def doubt_range(estimate: Estimate, problem: Problem, family: Family) -> Estimate:
    if family.eta_range == REAL:
        return estimate
    unit = family.eta_scale(problem.response)
    room = min(parts_of(problem, family).map(_least_room, estimate, unit))
    chance = np.exp(get_mixing(problem.mixing).logp(room + STEPS)) @ np.gradient(STEPS)
    if not (room < 0 or chance > NOTABLE_CHANCE):
        return estimate
    reach = "is on or beyond the edge of its range"
    if room > 0 and estimate.part("sd").any():
        reach = f"leaves its range in {chance:.1%} of clusters"
    message = (
        f'Under link="{family.link}" the mean of some rows {reach}. The likelihood counts that '
        "as impossible, which bends the estimates and their standard errors. Use "
        f'link="{family.links[0]}", under which every mean is valid.'
    )
    return doubted(estimate, message)
