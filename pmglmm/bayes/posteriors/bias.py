"""How far Laplace's approximation has moved a posterior that rests on it."""

from collections.abc import Callable

import numpy as np

from pmglmm.bayes.posteriors.kept_effects import SAMPLED_EFFECTS
from pmglmm.bayes.posteriors.sampled import Sampled
from pmglmm.core.errors import AccuracyWarning, warn
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import Problem, is_linked
from pmglmm.families import Family
from pmglmm.fitting.diagnosis.bias import errors_at, find_bias
from pmglmm.fitting.marginal import fit_marginal
from pmglmm.fitting.priors import Prior
from pmglmm.integration.base import Integrator, Likelihood
from pmglmm.integration.choice import build_integrator
from pmglmm.integration.crossed.error import laplace_error
from pmglmm.integration.laplace.importance import as_laplace

N_DRAWS = 100  # which measure a bias to about a seventh
LARGE_BIAS = 0.5  # in posterior sds; a 95% interval then covers 92%
EXACT = 'Model.sample() is exact with method="nuts" and no keywords for pm.sample'
LINKED = "Correct the draws with pmglmm.reweight(idata), which warns if the bias is too large"


def rests_on_laplace(sampled: Sampled) -> bool:
    """Whether it does although the user asked for the exact integral."""
    mended = {SAMPLED_EFFECTS, "reweighting_ess"} & sampled.posterior.attrs.keys()
    return sampled.n_nodes == "auto" and not mended and sampled.integrator.approximate


def _error_of(integrator: Integrator) -> Callable[..., float]:
    """The exact log-likelihood less Laplace's, as a function of `eta`, `scale` and `aux`."""
    laplace = as_laplace(integrator)
    error = laplace_error(laplace)

    def at_mode(eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> float:
        mode = laplace.mode(eta, scale, aux, order=int(laplace.linked))
        return error(eta, scale, aux, mode) if mode.found else np.nan

    return at_mode


def _spaced(n_draws: int) -> np.ndarray:
    return np.unique(np.linspace(0, n_draws - 1, N_DRAWS).astype(int))


@np.errstate(all="ignore")
def _largest_move(values: np.ndarray, errors: np.ndarray) -> float:
    """To first order, an error in the log-density moves a mean by its covariance with it."""
    values, errors = values[np.isfinite(errors)], errors[np.isfinite(errors)]
    if len(errors) < 2:
        return 0.0
    standard = (values - values.mean(axis=0)) / values.std(axis=0)
    return np.abs(np.nan_to_num((errors - errors.mean()) @ standard)).max() / len(errors)


def warn_if_biased(sampled: Sampled, remedy: str = EXACT) -> None:
    if not rests_on_laplace(sampled):
        return
    draws = _spaced(sampled.n_draws)
    with np.errstate(all="ignore"):
        error = _error_of(sampled.integrator)
        errors = np.array([error(*sampled.at(draw)) for draw in draws])
    values = np.array([np.concatenate(sampled.others(draw), None) for draw in draws])
    subject = f'The posterior of "{sampled.name}"'
    _warn(subject, _largest_move(values, errors), sampled.integrator, remedy)


def warn_if_draws_are_biased(
    likelihood: Likelihood, parameters: Parameters, values: np.ndarray, remedy: str
) -> None:
    """For draws of the flat values, from a likelihood whose rows may lie in partitions."""
    values = values.reshape(-1, parameters.size)
    values = values[_spaced(len(values))]
    errors, _ = likelihood.summed(errors_at, parameters, values)
    bias = _largest_move(values[:, parameters.slices["coef"].stop :], errors)
    _warn("The posterior", bias, likelihood.integrator, remedy)


def warn_if_model_is_biased(problem: Problem, family: Family, prior: Prior) -> None:
    """For a model that the user will sample. It is judged at the posterior's mode."""
    integrator = build_integrator(problem.response, problem.terms, family, "auto")
    if integrator.approximate:
        likelihood = integrator.over(problem)
        mode = fit_marginal(problem, family, "auto", prior=prior, likelihood=likelihood)
        bias = np.abs(find_bias(likelihood, mode, LARGE_BIAS)).max()
        _warn("This PyMC model", bias, integrator, EXACT)


def _warn(subject: str, bias: float, integrator: Integrator, remedy: str) -> None:
    if bias > LARGE_BIAS:
        warn(
            f"{subject} rests on Laplace's approximation, which is biased here: it moves a "
            f"parameter by about {bias:.1f} posterior sds. "
            f"{LINKED if is_linked(integrator.terms) else remedy}.",
            AccuracyWarning,
        )
