"""Cluster-robust standard errors, from the scores of the independent clusters."""

from dataclasses import replace

import numpy as np

from pmglmm.core.errors import AccuracyWarning
from pmglmm.fitting.estimate import Doubt, Estimate
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.prediction.rows import locate
from pmglmm.integration.partitions.moments import Moments
from pmglmm.integration.partitions.problem import Outline, Part, parts_of, refuse_without_rows
from pmglmm.integration.weighted import PseudoLikelihood, mean_weight

FEW_CLUSTERS = 30  # below which the sandwich is well known to be too small
SCALE_STEP = 1e-6  # relative, for the derivative of a Cholesky factor


def _scores(fitted: Fitted, unit: float) -> np.ndarray:
    """The gradient of each independent cluster's log-likelihood in the values."""
    problem, values, response = fitted.problem, fitted.estimate.values, fitted.problem.response
    parameters, aux = fitted.estimate.parameters, fitted.aux(values)
    if fitted.fixed:
        eta, codes = locate(fitted, problem, "cluster", values)[0], problem.terms[0].codes
        d_eta = fitted.family.derivatives(response.y, eta, aux, **response.columns)[0]
        d_eta = d_eta * (1.0 if response.weights is None else response.weights)
        scores = np.zeros((problem.terms[0].n_clusters, len(values)))
    else:
        found = fitted.integrator.by_cluster(fitted.eta(values), parameters.scale(values), aux)
        if response.cluster_weights is not None:
            found = PseudoLikelihood(fitted.integrator, problem, unit).weighted(found, order=1)
        d_eta, codes = found.d_eta, fitted.integrator.codes
        scores = np.zeros((len(found.loglik), len(values)))
        scores[:, parameters.slices["aux"]] = found.d_aux
        se = np.sqrt(fitted.estimate.covariance.diagonal())
        for i in parameters.of_effects:
            if se[i] > 0:
                step = SCALE_STEP * se[i] * (np.arange(len(values)) == i)
                change = parameters.scale(values + step) - parameters.scale(values - step)
                scores[:, i] = found.d_scale @ change / (2 * step[i])
    pairs = zip(d_eta.reshape(len(codes), -1).T, problem.predictors, strict=True)
    by_row = fitted.columns(np.hstack([own[:, None] * predictor.x for own, predictor in pairs]))
    for j, column in enumerate(by_row.T):
        scores[:, j] = np.bincount(codes, column, len(scores))
    return scores


def _moments_of_scores(part: Part, estimate: Estimate, unit: float) -> Moments:
    return Moments.of(_scores(Fitted(part.problem, part.family, estimate), unit))


def robust(fitted: Fitted) -> Estimate:
    """The estimate with the sandwich covariance, scaled by G / (G - 1) for G clusters."""
    estimate, options = fitted.estimate, fitted.estimate.options
    if fitted.robust:
        return estimate
    if estimate.prior is not None or options.bias_correction or options.approximation:
        raise ValueError(
            "robust() needs a maximum of the likelihood itself. Use fit_ml() without "
            "bias_correction or approximation."
        )
    if fitted.estimate.kenward_roger:
        raise ValueError(
            "robust() and kenward_roger() each replace the covariance. Use the fit from before "
            "kenward_roger()."
        )
    if estimate.options.effects == "fixed" and isinstance(fitted.problem, Outline):
        refuse_without_rows('robust() with effects="fixed"')
    parts = parts_of(fitted.problem, fitted.family)
    weighted = fitted.problem.response.cluster_weights is not None
    unit = mean_weight(parts) if weighted else 1.0
    scores = Moments.pooled(parts.map(_moments_of_scores, estimate, unit))
    count, coef = int(scores.size), estimate.parameters.slices["coef"]
    if weighted and count <= max(coef.stop, 1):
        raise ValueError(
            "The standard errors under cluster_weights need more clusters than coefficients, but "
            f"there are {count}. Fit fewer coefficients."
        )
    if count <= max(coef.stop, 1):
        raise ValueError(
            f"robust() needs more independent clusters than coefficients, but there are {count}"
            "; crossed factors tie all rows into one. Use the model's own errors."
        )
    influence = scores.root @ np.nan_to_num(estimate.covariance)
    covariance = influence.T @ influence * count / (count - 1)
    covariance[np.isnan(estimate.covariance)] = np.nan
    if fitted.fixed:  # `aux` has no score here
        covariance[coef.stop :] = covariance[:, coef.stop :] = np.nan
    doubts = estimate.doubts
    if count < FEW_CLUSTERS:
        message = (
            f"Cluster-robust errors from only {count} clusters tend to be too small. Compare them "
            "with the model's own, and report the larger."
        )
        doubts = (*doubts, Doubt(message, AccuracyWarning))
    notes = (
        *estimate.notes,
        f"Standard errors are cluster-robust, from {count:,} independent clusters.",
    )
    has_df = estimate.df is not None or (
        weighted and fitted.family.linear and fitted.mixing == "normal"
    )
    df = np.full(coef.stop, count - 1.0) if has_df else None
    return replace(estimate, covariance=covariance, doubts=doubts, notes=notes, df=df, robust=True)
