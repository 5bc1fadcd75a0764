"""Counts with mean exp(eta) and variance mean + mean² / alpha.

No formula subtracts terms that grow with `alpha`, so all hold on the way to the Poisson limit.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler import expressions
from pmglmm.compiler.expressions import gammaln, log_chance_of_zero, log_damped_mean
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Family, Limit, Pair, RowFormulas, Stages, Three, joined
from pmglmm.families.poisson import LARGEST_MEAN, Poisson
from pmglmm.simd import Floats, Vec, helper, inline
from pmglmm.simd.stirling import log1p_less_x, stirling_error

LARGEST_ALPHA = 1e100  # stands for infinity
STRAIGHT = 300.0  # above this eta, the log-density is a line of slope -alpha
# Above this alpha, Poisson's distribution function is nearer than the incomplete beta function.
POISSON_ALPHA = 1e12


@inline
def _alpha(aux: Floats) -> float:
    return np.minimum(aux[0], LARGEST_ALPHA)


@helper
def gamma_ratio(y: Vec, aux: Floats) -> Pair:
    """log Γ(y + alpha) - log Γ(alpha) - y log alpha, and its derivative in alpha."""
    alpha = _alpha(aux)
    ratio = y / alpha
    log_ratio = np.log1p(ratio)
    above, below = stirling_error(y + alpha), stirling_error(0.0 * y + alpha)
    return (
        (y + alpha - 0.5) * log_ratio - y + (above[0] - below[0]),
        log1p_less_x(ratio, log_ratio) + 0.5 * ratio / (y + alpha) + (above[1] - below[1]),
    )


@inline
def prepare(y: Vec, aux: Floats, n_aux: int) -> tuple[Vec, Vec, Pair]:
    part, d_part = gamma_ratio(y, aux)
    return part, d_part, (y, y)


@inline
def _odds(eta: Vec, alpha: float) -> Three:
    """mean / alpha, and the two probabilities p and q of which it is the ratio."""
    odds = np.exp(np.minimum(eta, STRAIGHT)) * (1.0 / alpha)
    q = 1.0 / (1.0 + odds)
    return odds, odds * q, q


@inline
def log_density(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Vec:
    alpha, bent = _alpha(aux), np.minimum(eta, STRAIGHT)
    return y * bent - (y + alpha) * np.log1p(_odds(eta, alpha)[0]) - alpha * (eta - bent)


@inline
def derivatives(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Three:
    alpha = _alpha(aux)
    _, p, q = _odds(eta, alpha)
    second = -(y + alpha) * p * q
    return y * q - alpha * p, second, second * (q - p)


@inline
def aux_derivatives(y: Vec, pair: Pair, eta: Vec, aux: Floats, i: int) -> Three:
    alpha = _alpha(aux)
    odds, p, q = _odds(eta, alpha)
    ratio, log_q = y * (1.0 / alpha), -np.log1p(odds) - np.maximum(eta - STRAIGHT, 0.0)
    return (
        log1p_less_x(-p, log_q) + ratio * p,
        p * (ratio * q - p),
        p * q * (ratio * (q - p) - 2.0 * p),
    )


def _log_rising(y: Any, alpha: Any) -> Any:
    """log Γ(y + alpha) - log Γ(alpha) - y log alpha, by Stirling's formula."""
    errors = expressions.stirling_error(y + alpha) - expressions.stirling_error(alpha)
    ratio = y * (1 / alpha)
    return alpha * expressions.log1p_less_x(ratio) + (y - 0.5) * np.log1p(ratio) + errors


STAGES = Stages(prepare, RowFormulas(log_density, derivatives, aux_derivatives))
COUNTS = Poisson("log")


@dataclass(frozen=True)
class CountFamily(Family):
    """What the families that extend Poisson's share with it."""

    links = Poisson.links
    support = Poisson.support
    remedy = Poisson.remedy

    def constant(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return COUNTS.constant(y, trials)

    def in_support(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return COUNTS.in_support(y, trials)

    def side(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return COUNTS.side(y, trials)


@dataclass(frozen=True)
class NegativeBinomial(CountFamily):
    name = "negativebinomial"
    special_cases = (("poisson", 1),)

    @property
    def aux(self) -> tuple[Aux, ...]:
        return (Aux("alpha", "positive"),)

    def logp(self, y: Any, mean: Any, alpha: Any) -> Any:
        eta, alpha = np.log(mean), np.minimum(alpha, LARGEST_ALPHA)
        ways = _log_rising(y, alpha) - gammaln(y + 1)
        return y * log_damped_mean(eta, alpha) + log_chance_of_zero(eta, alpha) + ways

    @property
    def formulas(self) -> RowFormulas:
        return joined(STAGES, len(self.aux_labels))

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return COUNTS.mean(eta, aux)

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        mean = self.mean(eta, aux)
        with np.errstate(over="ignore"):
            return mean * (1.0 + mean / _alpha(aux))

    def cdf(self, y: np.ndarray, trials: Any, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        from scipy.special import betainc, betaincc

        alpha, above = np.minimum(aux[0], POISSON_ALPHA), np.floor(np.maximum(y, 0)) + 1.0
        _, p, q = _odds(eta, alpha)
        below = np.where(p < q, betaincc(above, alpha, p), betainc(alpha, above, q))
        return np.where(aux[0] > POISSON_ALPHA, COUNTS.cdf(y, None, eta, aux), below * (y >= 0))

    def sample(
        self, rng: np.random.Generator, trials: Any, eta: np.ndarray, aux: np.ndarray
    ) -> np.ndarray:
        alpha = _alpha(aux)
        rate: Any = rng.gamma(alpha, _odds(eta, alpha)[0])
        return rng.poisson(np.minimum(rate, LARGEST_MEAN))

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        return COUNTS.start(response, offset)[0], np.array([2.0])

    def limits(self, aux: np.ndarray) -> list[Limit]:
        return alpha_limits(aux[0], self.name)


def alpha_limits(alpha: float, name: str) -> list[Limit]:
    if alpha < 1:
        message = (
            "alpha runs to zero, or the data cannot tell it from zero, so it and the intercept "
            "have no estimates of their own. Use fit_map() or sample(), whose priors steady them."
        )
        return [Limit(0, 0.0, message, valid=False)]
    message = (
        "alpha is infinite: there is no overdispersion beyond what the rest of the model explains. "
        f'The other estimates are those of family="{name.replace("negativebinomial", "poisson")}".'
    )
    return [Limit(0, math.inf, message)]
