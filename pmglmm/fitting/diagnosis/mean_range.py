"""Warn where a link lets a row's mean leave its range, as the identity does for a count.

The density is zero there, so effects that reach so far lose their share of the likelihood.
"""

import numpy as np

from pmglmm.core.errors import DegenerateFitWarning
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.families.links import REAL
from pmglmm.families.mixing import get_mixing
from pmglmm.fitting.estimate import Doubt
from pmglmm.integration.partitions.problem import Part, parts_of

NOTABLE_CHANCE = 1e-3  # of an invalid mean in some row; a cluster's log-likelihood loses as much
ON_EDGE = 1e-3  # in the units of eta: a row without effects is as good as on the edge
STEPS = np.geomspace(1e-4, 1e8, 400)  # beyond a point, for the chance of an effect past it


def _least_margin(part: Part, parameters: Parameters, values: np.ndarray, unit: float) -> float:
    """The distance from the edge of the nearest row, in the scale of that row's effects."""
    problem, (low, high) = part.problem, part.family.eta_range
    eta = problem.eta(values[parameters.slices["coef"]]).reshape(problem.n_rows, -1)[:, 0]
    variance = np.full(problem.n_rows, (ON_EDGE * unit) ** 2)
    factors = parameters.choleskys(values)
    for term, factor in zip(problem.terms, factors, strict=False):
        variance += np.square(term.loadings(len(problem.predictors))[:, 0] @ factor).sum(axis=1)
    return float((np.minimum(eta - low, high - eta) / np.sqrt(variance)).min())


def range_doubt(problem: Problem, family: Family, values: np.ndarray) -> Doubt | None:
    """The warning that these values deserve, if any."""
    if family.eta_range == REAL:
        return None
    unit, parameters = family.eta_scale(problem.response), Parameters.of(problem, family.aux)
    margin = min(parts_of(problem, family).map(_least_margin, parameters, values, unit))
    chance = np.exp(get_mixing(problem.mixing).logp(margin + STEPS)) @ np.gradient(STEPS)
    if not (margin < 0 or chance > NOTABLE_CHANCE):
        return None
    reach = "is on or beyond the edge of its range"
    if margin > 0 and values[parameters.slices["sd"]].any():
        reach = f"leaves its range in {chance:.1%} of clusters"
    message = (
        f'Under link="{family.link}" the mean of some rows {reach}. The likelihood counts that '
        "as impossible, which skews the estimates and their standard errors. Use "
        f'link="{family.links[0]}", under which every mean is valid.'
    )
    return Doubt(message, DegenerateFitWarning)
