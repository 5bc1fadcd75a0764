"""The likelihood ratio of a model with cluster effects to the plain GLM."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmglmm.errors import ConvergenceWarning, DegenerateFitWarning
from pmglmm.estimation.coordinates import build_coordinates
from pmglmm.estimation.dispatch import estimate
from pmglmm.estimation.estimate import Doubt, Options
from pmglmm.estimation.fixed import TOLERANCE, AllInfiniteError
from pmglmm.estimation.marginal import starting_values
from pmglmm.estimation.newton import maximize
from pmglmm.estimation.objective import Objective
from pmglmm.families import Family
from pmglmm.likelihood.profile import PooledIntegrator
from pmglmm.problem import Problem


class Ratio(NamedTuple):
    statistic: float  # twice the log of the ratio
    point: np.ndarray  # of the plain GLM: working coefficients, then `aux`
    doubts: tuple[Doubt, ...]  # those that bear on the statistic


def likelihood_ratio(problem: Problem, family: Family, options: Options) -> Ratio:
    plain = replace(problem, terms=())
    coordinates = build_coordinates(plain, family)
    objective = Objective(PooledIntegrator(problem.response, family).over(plain), coordinates)
    null = maximize(objective, coordinates.free(starting_values(plain, family)), TOLERANCE)
    try:
        found = estimate(problem, family, options)
        # An estimate on a boundary, or at infinity, still has the right likelihood.
        loglik = found.loglik
        doubts = tuple(d for d in found.doubts if d.category is not DegenerateFitWarning)
    except AllInfiniteError:
        loglik, doubts = 0.0, ()
    if not null.converged:
        message = (
            "The fit without clusters did not converge, so the test cannot be trusted. "
            "Look for separation, or simplify the model."
        )
        doubts += (Doubt(message, ConvergenceWarning),)
    return Ratio(max(2 * (loglik - null.value), 0.0), coordinates(null.free).point, doubts)
