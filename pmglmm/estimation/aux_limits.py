"""Name a family's own parameter that has run to an end of its range, as `alpha` to infinity."""

import math
from dataclasses import replace

import numpy as np

from pmglmm.estimation.boundaries import AT_BOUNDARY, doubted, value_bounds
from pmglmm.estimation.estimate import Estimate
from pmglmm.families import Family
from pmglmm.families.base import Limit

# A vast or missing standard error proves nothing alone, so the estimate must also be this near.
NEAR = 1e-4


def _reached(estimate: Estimate, i: int, limit: Limit) -> bool:
    value, se = estimate.values[i], math.sqrt(estimate.covariance[i, i])
    distance = abs(value - limit.value)
    if math.isinf(limit.value):  # then the reciprocal runs to zero
        distance, se = 1 / value, se / value / value
    allowed = limit.value in value_bounds(estimate)[:, i]
    return allowed and distance <= NEAR and not distance > AT_BOUNDARY * se


def settle_aux(estimate: Estimate, family: Family) -> Estimate:
    """The estimate with each such parameter at its limit, and with a doubt that says so."""
    first, places = estimate.parameters.slices["aux"].start, np.arange(estimate.parameters.size)
    limits = family.limits(estimate.part("aux")) if estimate.converged else []
    limits = [limit for limit in limits if _reached(estimate, first + limit.place, limit)]
    masks = [places == first + limit.place for limit in limits]
    # The family's words take the place of the general diagnosis of the same parameters.
    settled = {first + limit.place for limit in limits}
    doubts = tuple(one for one in estimate.doubts if not (one.places and one.places <= settled))
    estimate = replace(estimate, doubts=doubts)
    for limit, mask in zip(limits, masks, strict=True):
        values = np.where(mask & limit.valid, limit.value, estimate.values)
        estimate = doubted(replace(estimate, values=values), limit.message, mask)
    return estimate
