"""Counts with variance mean + mean² / alpha.

No formula subtracts terms that grow with `alpha`, so all hold on the way to the Poisson limit.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import (
    Tails,
    beta_tails,
    gammaln,
    log_chance_of_zero,
    log_damped_mean,
    log_rising,
)
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Limit, LogisticTerm
from pmglmm.families.counts.poisson import LARGEST_MEAN, CountFamily

LARGEST_ALPHA = 1e100  # stands for infinity
POISSON_ALPHA = 1e30  # likewise in the tails, whose derivatives hold its cube
LARGEST_DRAWN = 1e130  # a mean that is beyond any count, and still finite over a small alpha


def _alpha(aux: np.ndarray) -> Any:
    return np.minimum(aux[0], LARGEST_ALPHA)


@dataclass(frozen=True)
class NegativeBinomial(CountFamily):
    name = "negativebinomial"
    special_cases = (("poisson", 1),)

    @property
    def aux(self) -> tuple[Aux, ...]:
        return (Aux("alpha", "positive"),)

    def logp(self, y: Any, mean: Any, alpha: Any) -> Any:
        eta, alpha = np.log(mean), np.minimum(alpha, LARGEST_ALPHA)
        ways = log_rising(y, alpha) - gammaln(y + 1)
        return y * log_damped_mean(eta, alpha) + log_chance_of_zero(eta, alpha) + ways

    def log_tails(self, y: Any, mean: Any, alpha: Any) -> Tails:
        alpha = np.minimum(alpha, POISSON_ALPHA)
        return beta_tails(alpha, y + 1, np.log(alpha / mean))

    @property
    def tuned(self) -> str | None:
        return "logistic" if self.link == "log" else None

    def logistic_terms(self, y: Any, eta: Any, alpha: Any) -> tuple[Any, list[LogisticTerm]]:
        return y * np.log(alpha), [LogisticTerm(y, y + alpha, eta - np.log(alpha))]

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        mean = self.mean(eta, aux)
        with np.errstate(over="ignore"):
            return mean * (1.0 + mean / _alpha(aux))

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        alpha = _alpha(aux)
        rate: Any = rng.gamma(
            alpha, np.minimum(self.mean_to_draw(eta), LARGEST_DRAWN) * (1.0 / alpha)
        )
        return rng.poisson(np.minimum(rate, LARGEST_MEAN))

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        return super().start(response, offset)[0], np.array([2.0])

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
