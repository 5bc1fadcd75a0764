"""Fits by a named approximation, in place of quadrature or of plain Laplace."""

from dataclasses import replace

import numpy as np

from pmglmm.core.errors import AccuracyWarning, ConvergenceWarning
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.fitting.diagnosis.doubts import diagnose_values
from pmglmm.fitting.estimate import Estimate, Options
from pmglmm.fitting.gaussian.linear import maximize_profile, report, scale_errors
from pmglmm.fitting.marginal import fit_marginal
from pmglmm.fitting.optimisation.relative import RelativeScale
from pmglmm.fitting.starts import starting_values
from pmglmm.integration.base import COARSE
from pmglmm.integration.gaussian.profiled import CentredRows, ProfiledGaussian
from pmglmm.integration.laplace.expansions import EXPANSIONS
from pmglmm.integration.laplace.integrator import LaplaceIntegrator

# A series whose last term is this large, per effect, has not begun to converge.
LARGE_CORRECTION = 0.05
SMALL_START = 0.1  # of the usual first sd
MAX_ROUNDS = 100
SETTLED = 1e-7  # the largest change of a row's predictor in the last round
JOINT_MODE_NOTE = (
    "The joint mode maximises no likelihood, and it underestimates the variances of binary "
    "responses and small counts. logLik is Laplace's approximation at these estimates."
)


def fit_approximate(problem: Problem, family: Family, approximation: str) -> Estimate:
    """By "fourth_order", "complete", "solomon_cox" or "joint_mode"."""
    family.need_added_effects(f'approximation="{approximation}"')
    family.need_one_predictor(
        f'approximation="{approximation}"', "Leave it out, and choose n_nodes."
    )
    if any(term.mixing != "normal" for term in problem.terms):
        raise ValueError(
            f'approximation="{approximation}" needs mixing="normal". Leave it out: quadrature is '
            "exact for heavy tails."
        )
    integrator = LaplaceIntegrator(problem.response, problem.terms, family)
    if approximation == "joint_mode":
        found = _fit_joint_mode(problem, integrator)
    else:
        found = _fit_expansion(problem, integrator, approximation)
    return replace(found, options=Options(approximation=approximation), exact=False)


def _point(problem: Problem, estimate: Estimate) -> np.ndarray:
    coef, scale = estimate.part("coef"), estimate.parameters.scale(estimate.values)
    return np.concatenate([problem.basis.from_coef @ coef, scale, estimate.part("aux")])


def _fit_expansion(problem: Problem, integrator: LaplaceIntegrator, approximation: str) -> Estimate:
    expansion = EXPANSIONS[approximation](integrator, problem)
    start = starting_values(problem, integrator.family)
    if approximation == "solomon_cox":  # it holds near zero, so its search starts there
        integrator.has_coarse = False
        start[Parameters.of(problem, integrator.family.aux).slices["sd"]] *= SMALL_START
    found = fit_marginal(problem, integrator.family, 1, start=start, likelihood=expansion)
    found = replace(found, integration=expansion.description)
    correction = found.loglik - expansion(_point(problem, found), 0, COARSE).value
    if abs(correction) <= LARGE_CORRECTION * integrator.structure.n_all:
        return found
    if not found.converged:
        raise ValueError(
            f'approximation="{approximation}" has no maximum for these data: its series holds for '
            "smaller variances, and at theirs it rises without bound. Leave it out."
        )
    message = (
        f'approximation="{approximation}" cannot be trusted here: the variances are too large for '
        f"its series, which is {correction:.3g} from Laplace's approximation. Leave it out."
    )
    return found.with_doubt(message, AccuracyWarning)


def _fit_joint_mode(problem: Problem, integrator: LaplaceIntegrator) -> Estimate:
    """The mode in coefficients and effects, with the covariance at rest under the EM-type update.

    That update sets it to the mean of bbᵀ plus each effect's covariance about the mode. It is the
    EM step for REML in the linear model of the working response. So each round here maximises that
    REML outright, which has the same fixed point and also reaches a variance of zero.
    """
    family, structure = integrator.family, integrator.structure
    if family.aux or not family.log_concave:
        raise ValueError(
            'approximation="joint_mode" updates coefficients, effects and their covariance, but '
            f'family="{family.name}" has parameters of its own. Leave it out.'
        )
    likelihood = integrator.over(problem)
    laplace = fit_marginal(problem, family, 1, likelihood=likelihood)
    if not laplace.converged:
        if all(doubt.category is not ConvergenceWarning for doubt in laplace.doubts):
            return laplace  # the data are degenerate, and it says how
        laplace = replace(laplace, values=starting_values(problem, family))
    x, aux, previous = problem.basis.apply(problem.x), np.empty(0), np.array(np.inf)
    offset = 0.0 if problem.offset is None else problem.offset
    coef, scale = np.split(_point(problem, laplace), [x.shape[1]])
    relative = RelativeScale(problem.terms)
    for _ in range(MAX_ROUNDS):
        mode = integrator.mode(x @ coef + offset, scale, aux, order=0)
        (eta,), weights = mode.eta, np.maximum(-mode.second[0], 0.0)
        change = np.abs(eta - previous).max()
        working = eta - offset + mode.first[0] / np.where(weights > 0, weights, np.inf)
        profiled = ProfiledGaussian(
            structure, CentredRows(x, working, weights), reml=True, known_sigma=True
        )
        optimum = maximize_profile(profiled, relative, np.linalg.solve(relative.gauge, scale))
        scale, previous = relative.gauge @ optimum.free, eta
        if (at := profiled(optimum.free, 1)) is None:
            raise ValueError('approximation="joint_mode" has no finite mode here. Leave it out.')
        solution, coef = at, at.coef
        if change < SETTLED:
            break
    errors, to_coef = scale_errors(optimum.hessian), problem.basis.to_coef
    values, root = report(to_coef, laplace.parameters, relative, solution, optimum.free, errors)
    estimate = Estimate(
        method="ML",
        parameters=laplace.parameters,
        values=values,
        covariance=root @ root.T,
        loglik=likelihood(np.concatenate([coef, scale]), 0).value,
        n_parameters=laplace.n_parameters,
        converged=bool(optimum.converged and change < SETTLED),
        integration="none: the joint mode, with an EM-type update of the covariance",
        notes=(JOINT_MODE_NOTE,),
    )
    return diagnose_values(estimate, problem, family)
