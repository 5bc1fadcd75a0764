"""Where a search for the maximum starts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pmglmm.core.linear_predictor import LinearPredictor
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.fitting.optimisation.coordinates import build_coordinates, effect_units
from pmglmm.fitting.optimisation.newton import maximize
from pmglmm.fitting.optimisation.objective import Objective
from pmglmm.integration.choice import build_likelihood

ROUGH_TOLERANCE = 1e-2  # the Newton decrement down to which rival peaks are climbed


def _constant(predictor: LinearPredictor) -> np.ndarray:
    """The coefficients that come nearest to giving every row a one."""
    basis = predictor.basis
    if basis.intercept is None:
        return basis.to_coef @ basis.apply(predictor.x_means)
    return np.arange(len(basis.center)) == basis.intercept


def starting_values(problem: Problem, family: Family) -> np.ndarray:
    """The response's overall level, no other coefficient, and effects of a moderate size."""
    (levels, aux), unit = problem.start(family), family.eta_scales(problem.response)
    coef = [level * _constant(one) for level, one in zip(levels, problem.predictors, strict=True)]
    parameters = Parameters.of(problem, family.aux)
    values = np.concatenate([*coef, np.empty(len(parameters.of_effects)), aux])
    for term, (covariance, places) in zip(problem.terms, parameters.term_places(), strict=True):
        values[places] = covariance.start(effect_units(term, unit / np.sqrt(len(problem.terms))))
    return values


def other_values(
    problem: Problem, family: Family, values: np.ndarray, i: int
) -> Iterator[np.ndarray]:
    """The values, with those of term i at each of its structure's other starts."""
    term, (_, places) = problem.terms[i], list(Parameters.of(problem, family.aux).term_places())[i]
    for own in term.covariance.other_starts(
        effect_units(term, family.eta_scales(problem.response))
    ):
        changed = values.copy()
        changed[places] = own
        yield changed


def first_point(objective: Objective) -> np.ndarray:
    """Loadings have several peaks, and under a prior they cannot change their signs. So they start
    from the highest peak that Laplace's approximation has from some starts.
    """
    problem, family = objective.likelihood.problem, objective.likelihood.integrator.family
    values = starting_values(problem, family)
    if not (loaded := [i for i, t in enumerate(problem.terms) if t.covariance.labels["loading"]]):
        return objective.coordinates.free(values)
    problem = replace(problem, response=replace(problem.response, cluster_weights=None))
    rough = Objective(build_likelihood(problem, family, 1), build_coordinates(problem, family))
    starts = [values, *(one for i in loaded for one in other_values(problem, family, values, i))]
    peaks = [maximize(rough, rough.coordinates.free(one), ROUGH_TOLERANCE) for one in starts]
    if peaks := [peak for peak in peaks if peak.converged]:
        found = rough.coordinates(max(peaks, key=lambda peak: peak.value).free).values
        slices = rough.coordinates.parameters.slices
        for group in ("coef", "loading"):
            values[slices[group]] = found[slices[group]]
    return objective.coordinates.free(values)
