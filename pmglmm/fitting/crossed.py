"""Fits by quadrature over the largest factor, and Laplace's approximation over the others."""

from dataclasses import replace

from pmglmm.core.problem import Problem
from pmglmm.fitting.diagnosis.bias import with_bias
from pmglmm.fitting.estimate import Estimate
from pmglmm.fitting.marginal import fit_marginal
from pmglmm.fitting.priors import Prior
from pmglmm.integration.base import Integrator
from pmglmm.integration.crossed.given import given_smaller_factors
from pmglmm.integration.crossed.likelihood import CrossedLikelihood
from pmglmm.integration.laplace.structure import by_factor


def fit_by_quadrature(
    problem: Problem, laplace: Integrator, prior: Prior | None, on_ridge: bool, check_bias: bool
) -> Estimate:
    given = given_smaller_factors(problem.response, problem.terms, laplace.family)
    largest = by_factor(problem.terms)[0]
    factor = problem.terms[largest[0]].factor
    if not given.integrated:
        raise ValueError(
            f'approximation="quadrature" integrates the largest factor out, but each cluster of '
            f'"{factor}" has {sum(problem.terms[i].n_effects for i in largest)} effects, which is '
            "too many for that. Leave it out, or use sample(), which is exact."
        )
    likelihood = CrossedLikelihood(laplace, problem, given)
    found = fit_marginal(
        problem, laplace.family, 1, prior=prior, likelihood=likelihood, on_ridge=on_ridge
    )
    if check_bias:
        found = with_bias(found, laplace.over(problem), mended=largest)
    integration = f"quadrature over {factor}, and Laplace's approximation over the other effects"
    return replace(found, integration=integration)
