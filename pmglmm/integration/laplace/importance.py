"""The exact likelihood by importance sampling, from the normal density of Laplace's method."""

import math
from typing import NamedTuple, cast

import numpy as np

from pmglmm.core.errors import check_count
from pmglmm.core.pareto import pareto_k
from pmglmm.integration.base import Integrator, Likelihood
from pmglmm.integration.laplace.conditional import ConditionalEffects
from pmglmm.integration.laplace.integrator import LaplaceIntegrator, LaplaceLikelihood
from pmglmm.integration.laplace.solvers.base import FORWARD

# The tail's shape knows no scale, so it is fitted only if some weight is this many times the mean.
LARGE_WEIGHT = 3.0
# Of the Student's t that proposes a set's effects. Its tails bound the weights of few
# effects, and it costs many effects little.
DF_PER_EFFECT = 6.0


class ImportanceEstimate(NamedTuple):
    loglik: float  # of the exact integral
    se: float  # its Monte Carlo error
    pareto_k: float  # the largest of any independent cluster, from 0 up; above 0.7, trust nothing
    laplace: float


def as_laplace(integrator: Integrator) -> LaplaceIntegrator:
    """Build it once, to sample at many values."""
    if integrator.has_joint_mode:
        return cast(LaplaceIntegrator, integrator)
    if any(term.mixing != "normal" for term in integrator.terms):
        raise ValueError('Sampling all effects jointly needs mixing="normal".')
    return LaplaceIntegrator(integrator.response, integrator.terms, integrator.family)


def with_joint_mode(likelihood: Likelihood) -> LaplaceLikelihood:
    """Likewise. It is the same one if that has the mode, so that a search starts from its last."""
    if not likelihood.integrator.has_joint_mode:
        likelihood = as_laplace(likelihood.integrator).over(likelihood.problem)
    return cast(LaplaceLikelihood, likelihood)


def _student(
    target: ConditionalEffects, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws, and per set the log of their density over the standard normal's at zero."""
    from scipy.special import gammaln

    owner = target.structure.owner
    size = np.bincount(owner)
    df = DF_PER_EFFECT * size
    noise = rng.standard_normal((n, len(owner)))
    noise /= np.sqrt(rng.chisquare(df, (n, len(df))) / df)[:, owner]
    at_zero = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(df / 2)
    return noise, at_zero - (df + size) / 2 * np.log1p(2 * target.half_square(noise) / df)


def importance_loglik(
    integrator: Integrator,
    eta: np.ndarray,
    scale: np.ndarray,
    aux: np.ndarray,
    rng: np.random.Generator,
    *,
    n_draws: int = 4000,
) -> ImportanceEstimate:
    """The exact log-likelihood. Its exponential is unbiased, so `loglik - laplace` is the log of
    the weight that corrects a draw of the parameters that was sampled under Laplace.

    Draws come from Student's t in pairs, mirrored about the mode plus its correction for skewness.
    """
    n_pairs = check_count("n_draws", n_draws, least=100) // 2
    with np.errstate(all="ignore"):
        target = as_laplace(integrator).conditional(eta, scale, aux)
        structure, mode = target.structure, target.mode
        laplace = float(mode.values.loglik.sum())
        if not mode.found:
            return ImportanceEstimate(laplace, math.nan, math.nan, laplace)
        if target.is_normal:
            return ImportanceEstimate(laplace, 0.0, 0.0, laplace)
        skew = structure.collect(mode.zt, mode.skew.ravel())
        centre = structure.solve(mode.factor, skew, FORWARD)
        batch, parts = target.batch_size, []
        for done in range(0, n_pairs, batch):
            noise, log_proposal = _student(target, min(batch, n_pairs - done), rng)
            sides = (centre + noise, centre - noise)
            one, other = (target.log_weight(x) - target.half_square(x) for x in sides)
            parts.append(np.logaddexp(one, other) - log_proposal - math.log(2))
        log_weights = np.concatenate(parts)
        top = log_weights.max(axis=0)
        weights = np.exp(log_weights - top)
        mean = weights.mean(axis=0)
        variance = np.sum(weights.var(axis=0, ddof=1) / mean**2) / n_pairs
        loglik = laplace + np.sum(top + np.log(mean))
        k = max([0.0, *map(pareto_k, log_weights.T[~(mean > 1 / LARGE_WEIGHT)])])
    return ImportanceEstimate(float(loglik), math.sqrt(variance), float(k), laplace)
