"""The shares of the latent variance that the predictors and the effects explain.

After Nakagawa, Johnson and Schielzeth (2017).
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from pmglmm.core.basis import find_basis
from pmglmm.core.errors import ConvergenceWarning, warn
from pmglmm.core.problem import INTERCEPT
from pmglmm.families.links import BINARY_LINKS
from pmglmm.fitting import dispatch
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.prediction.averages import effect_variances, need_normal, row_mean

SLOPE_STEP = 1e-4  # in eta, for the slope of the mean


def _trials(fitted: Fitted) -> float:
    """Of a row, on average."""
    response = fitted.problem.response
    trials = np.broadcast_to(fitted.family.size(**response.columns), len(response.y))
    return float(row_mean(fitted, trials))


def _noise_at(fitted: Fitted, at: float) -> float:
    """The variance in eta that would give the response its own variance there."""
    values = fitted.estimate.values
    family, eta, aux = fitted.family.by_row(
        fitted.eta(values), fitted.aux(values), fitted.problem.response
    )
    eta, columns = np.full(len(eta), at), fitted.problem.response.columns
    mean, variance = family.mean(eta, aux), family.variance(eta, aux, **columns) / _trials(fitted)
    if family.link == "log" or np.allclose(family.mean(eta + 1, aux), math.e * mean, atol=0):
        return float(row_mean(fitted, np.log1p(variance / mean**2)))
    rise = family.mean(eta + SLOPE_STEP, aux) - family.mean(eta - SLOPE_STEP, aux)
    return float(row_mean(fitted, variance / (rise / (2 * SLOPE_STEP)) ** 2))


def _eta_of_mean(fitted: Fitted) -> float:
    """Where the response has its overall mean, by the model with only an intercept."""
    ones = np.ones((fitted.problem.n_rows, 1))
    null = fitted.problem.with_design(x=ones, coef_names=(INTERCEPT,), basis=find_basis(ones, 0)[0])
    found = dispatch.estimate(null, fitted.family, fitted.estimate.options)
    if not found.converged:
        warn(
            "R² takes the noise from the model without predictors, which did not converge. "
            "Simplify the cluster terms.",
            ConvergenceWarning,
        )
    eta = null.predictors[0].eta(found.values[:1])
    if fitted.family.link != "log":
        return float(row_mean(fitted, eta))
    variances = effect_variances(replace(fitted, problem=null, estimate=found))
    spread = sum(float(row_mean(fitted, one)) for one in variances)
    return math.log(row_mean(fitted, np.exp(eta))) + spread / 2


def _noise(fitted: Fitted) -> float:
    family = fitted.family
    if family.latent_noise and family.link in BINARY_LINKS:
        return BINARY_LINKS[family.link].latent_variance / _trials(fitted)
    if math.isclose(anywhere := _noise_at(fitted, 1.0), _noise_at(fitted, 2.0), rel_tol=1e-6):
        return anywhere
    return _noise_at(fitted, _eta_of_mean(fitted))


def r2(fitted: Fitted) -> pd.Series:
    problem = fitted.problem
    if problem.terms or fitted.family.makes_predictors:
        need_normal(fitted, "R²")
    if fitted.family.needs_clusters:
        raise ValueError(
            f"R² needs noise that is independent of the effects, which {fitted.family.spelling} "
            "lacks. Read the fit's sd and aux."
        )
    if not math.isfinite(noise := _noise(fitted)):
        raise ValueError(
            f"R² needs a finite variance, which this fit of {fitted.family.spelling} does not give "
            "the response. Compare fits by compare_fits()."
        )
    eta = problem.predictors[0].x @ fitted.estimate.values[problem.coef_slices[0]]
    eta, size = eta - eta[0], problem.response.total_weight
    explained = float(row_mean(fitted, (eta - row_mean(fitted, eta)) ** 2)) * size / (size - 1)
    between = 0.0
    for term, variance in zip(problem.terms, effect_variances(fitted), strict=True):
        if term.n_clusters >= size and term.is_independent:  # an effect for each row is noise
            noise += float(row_mean(fitted, variance))
        else:
            between += float(row_mean(fitted, variance))
    shares = np.array([explained, explained + between]) / (explained + between + noise)
    return pd.Series(shares, ["marginal", "conditional"], name="r2")
