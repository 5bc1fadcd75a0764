"""Counts with mean exp(eta) and variance mean + mean² / alpha.

No formula subtracts terms that grow with `alpha`, so all hold on the way to the Poisson limit.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import (
    gammaln,
    log1p_less_x,
    log_chance_of_zero,
    log_damped_mean,
    stirling_error,
)
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Family, Limit
from pmglmm.families.counts.poisson import LARGEST_MEAN, Poisson

LARGEST_ALPHA = 1e100  # stands for infinity
LARGEST_ETA = 300.0  # whose mean is beyond any count, and still finite over a small alpha
# Above this alpha, Poisson's distribution function is nearer than the incomplete beta function.
POISSON_ALPHA = 1e12


def _alpha(aux: np.ndarray) -> Any:
    return np.minimum(aux[0], LARGEST_ALPHA)


def _odds(eta: np.ndarray, alpha: Any) -> tuple[Any, Any, Any]:
    """mean / alpha, and the two probabilities p and q of which it is the ratio."""
    odds = np.exp(np.minimum(eta, LARGEST_ETA)) * (1.0 / alpha)
    q = 1.0 / (1.0 + odds)
    return odds, odds * q, q


def _log_rising(y: Any, alpha: Any) -> Any:
    """log Γ(y + alpha) - log Γ(alpha) - y log alpha, by Stirling's formula."""
    errors = stirling_error(y + alpha) - stirling_error(alpha)
    ratio = y * (1 / alpha)
    return alpha * log1p_less_x(ratio) + (y - 0.5) * np.log1p(ratio) + errors


COUNTS = Poisson("log")


@dataclass(frozen=True)
class CountFamily(Family):
    """What the families that extend Poisson's share with it."""

    links = Poisson.links
    support = Poisson.support
    remedy = Poisson.remedy

    def in_support(self, y: np.ndarray) -> np.ndarray:
        return COUNTS.in_support(y)

    def side(self, y: np.ndarray) -> np.ndarray:
        return COUNTS.side(y)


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

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return COUNTS.mean(eta, aux)

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        mean = self.mean(eta, aux)
        with np.errstate(over="ignore"):
            return mean * (1.0 + mean / _alpha(aux))

    def cdf(self, y: np.ndarray, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        from scipy.special import betainc, betaincc

        alpha, above = np.minimum(aux[0], POISSON_ALPHA), np.floor(np.maximum(y, 0)) + 1.0
        _, p, q = _odds(eta, alpha)
        below = np.where(p < q, betaincc(above, alpha, p), betainc(alpha, above, q))
        return np.where(aux[0] > POISSON_ALPHA, COUNTS.cdf(y, eta, aux), below * (y >= 0))

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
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
