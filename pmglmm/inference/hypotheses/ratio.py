"""The likelihood ratio of a model with cluster effects to the plain GLM."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmglmm.core.errors import ConvergenceWarning, DegenerateFitWarning
from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.fitting.dispatch import estimate
from pmglmm.fitting.estimate import Doubt, Estimate, Options
from pmglmm.fitting.fixed.estimates import TOLERANCE, AllInfiniteError
from pmglmm.fitting.optimisation.coordinates import build_coordinates
from pmglmm.fitting.optimisation.newton import maximize
from pmglmm.fitting.optimisation.objective import Objective
from pmglmm.fitting.starts import starting_values
from pmglmm.integration.fixed.integrator import PooledIntegrator
from pmglmm.integration.rows import RowIntegrator


class Ratio(NamedTuple):
    statistic: float  # twice the log of the ratio
    point: np.ndarray  # of the plain GLM: working coefficients, then `aux`
    doubts: tuple[Doubt, ...]  # those that bear on the statistic


def serious_doubts(found: Estimate) -> tuple[Doubt, ...]:
    """Those that bear on a test. An sd of zero does not, nor do fixed effects at infinity."""
    sd = found.parameters.slices["sd"]
    known = np.isfinite(found.covariance.diagonal()[sd]) | (found.values[sd] == 0)
    if found.fixed_effects is None and not (found.converged and known.all()):
        return found.doubts
    return tuple(d for d in found.doubts if d.category is not DegenerateFitWarning)


def likelihood_ratio(problem: Problem, family: Family, options: Options) -> Ratio:
    plain = replace(problem, terms=())
    coordinates = build_coordinates(plain, family)
    kind = PooledIntegrator if family.n_predictors == 1 else RowIntegrator
    objective = Objective(kind(problem.response, family).over(plain), coordinates)
    null = maximize(objective, coordinates.free(starting_values(plain, family)), TOLERANCE)
    try:
        found = estimate(problem, family, options)
        loglik, doubts = found.loglik, serious_doubts(found)
    except AllInfiniteError:
        loglik, doubts = 0.0, ()
    if not null.converged:
        message = (
            "The fit without clusters did not converge, so the test cannot be trusted. "
            "Look for separation, or simplify the model."
        )
        doubts += (Doubt(message, ConvergenceWarning),)
    return Ratio(max(2 * float(loglik - null.value), 0.0), coordinates(null.free).point, doubts)
