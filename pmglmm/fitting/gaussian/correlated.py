"""ML, REML and MAP for a Gaussian response with correlated residuals."""

from dataclasses import replace
from functools import partial

import numpy as np

from pmglmm.core.errors import ConvergenceWarning
from pmglmm.core.problem import Problem
from pmglmm.covariance.ar1 import MOST_CORR
from pmglmm.covariance.ou import LEAST_CORR
from pmglmm.families.continuous.correlated import CorrelatedGaussian
from pmglmm.fitting.diagnosis.boundaries import settle_boundaries
from pmglmm.fitting.estimate import Estimate, Options
from pmglmm.fitting.gaussian.correlated_search import Search
from pmglmm.fitting.gaussian.linear import LinearEstimate, refuse_exact_fit, scale_errors
from pmglmm.fitting.marginal import fit_marginal
from pmglmm.fitting.priors import Prior

PERFECT = 1.01 * (1 - MOST_CORR)  # a series' correlation this near to 1 would rise further


def _centred(problem: Problem) -> tuple[Problem, np.ndarray]:
    """With the residuals of least squares as the response, and its working coefficients."""
    x, y = problem.basis.apply(problem.x), problem.response.y
    y = y if problem.offset is None else y - problem.offset
    coef = np.linalg.lstsq(x, y)[0]
    left = y - x @ coef
    refuse_exact_fit(left @ left, y @ y)
    return replace(
        problem.with_design(offset=None), response=replace(problem.response, y=left)
    ), coef


def fit_correlated(problem: Problem, family: CorrelatedGaussian, *, reml: bool) -> Estimate:
    """The coefficients' covariance takes the variances as known, as in nlme."""
    centred, shift = _centred(problem)
    search, p, to_coef = Search(centred, family, reml), len(shift), problem.basis.to_coef
    optimum, parameters = search.highest_peak(), search.coordinates.parameters
    mapped = search.mapped(optimum.free)
    at, errors = search.likelihood.solve(mapped.point), scale_errors(optimum.hessian)
    root = np.zeros((parameters.size,) * 2)
    root[:p, :p], root[p:, p:] = to_coef @ at.root, mapped.d_values[p:, p:] @ errors
    covariance = root @ root.T
    covariance[:p, p:] = covariance[p:, :p] = 0.0
    changes = at.d_coef_cov((mapped.d_point[p:, p:] @ errors).T)
    estimate = LinearEstimate(
        method="REML" if reml else "ML",
        parameters=parameters,
        values=np.append(to_coef @ (shift + at.coef), mapped.values[p:]),
        covariance=covariance,
        # REML's determinant is that for the design's own columns, as in lme4.
        loglik=at.loglik + reml * np.linalg.slogdet(to_coef)[1],
        n_parameters=parameters.size,
        converged=optimum.converged,
        integration=search.likelihood.integrator.description,
        options=Options(reml=reml),
        d_coef_cov=to_coef @ changes @ to_coef.T,
    )
    return _diagnose(replace(estimate, df=estimate.contrast_df(np.eye(p))), problem, family)


def fit_correlated_mode(problem: Problem, family: CorrelatedGaussian, prior: Prior) -> Estimate:
    """A series can have several modes, so it also climbs from the likelihood's highest peak."""
    climb = partial(fit_marginal, problem, family, "auto", prior=prior)
    modes = [climb()]
    if family.structure.serial and (peak := fit_correlated(problem, family, reml=False)).converged:
        modes.append(climb(start=np.nan_to_num(peak.values)))
    return max(modes, key=lambda mode: (mode.converged, mode.loglik + (mode.log_prior or 0.0)))


def _diagnose(estimate: Estimate, problem: Problem, family: CorrelatedGaussian) -> Estimate:
    perfect = family.structure.serial and abs(estimate.values[-1]) > 1 - PERFECT
    if estimate.converged and not perfect:
        if family.structure.corr_range[0] == 0 and estimate.values[-1] < 2 * LEAST_CORR:
            estimate.covariance[-1, -1] = np.inf  # so that it counts as on its boundary
        return settle_boundaries(estimate, problem, family)
    message = (
        "The fit with correlated residuals did not converge, so its estimates and standard errors "
        "cannot be trusted. Look for a time at which the response does not vary, or is computed "
        "from the others. With few clusters, choose a structure with fewer parameters."
    )
    return replace(estimate, converged=False).with_doubt(message, ConvergenceWarning)
