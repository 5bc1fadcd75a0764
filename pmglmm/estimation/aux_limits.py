"""Name a family's own parameter that has run to an end of its range, as `alpha` to infinity."""

import math
from dataclasses import replace

import numpy as np

from pmglmm.errors import DegenerateFitWarning
from pmglmm.estimation.estimate import Doubt, Estimate
from pmglmm.families import Family

# Standard errors from a limit, within which an estimate is on it. On the way there the square of
# this distance is the Newton decrement, so a fit that has converged is ten times nearer.
AT_LIMIT = 1e-3


def settle_aux(estimate: Estimate, family: Family) -> Estimate:
    """The estimate with each such parameter at its limit, and with a doubt that says so."""
    if not estimate.converged:
        return estimate
    values, covariance = estimate.values.copy(), estimate.covariance.copy()
    doubts = list(estimate.doubts)
    for limit in family.limits(estimate.part("aux")):
        i = estimate.parameters.slices["aux"].start + limit.place
        # Infinity is as many standard errors from a value as 0 is from its reciprocal.
        distance = abs(values[i] - (0.0 if math.isinf(limit.value) else limit.value))
        if distance <= AT_LIMIT * math.sqrt(covariance[i, i]):
            doubts.append(Doubt(limit.message, DegenerateFitWarning))
            if limit.valid:
                values[i] = limit.value
            covariance[i, :] = covariance[:, i] = np.nan
    return replace(estimate, values=values, covariance=covariance, doubts=tuple(doubts))
