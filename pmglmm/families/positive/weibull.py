"""Positive responses with shape `alpha`, whose cumulative hazard is a power of y."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmglmm.compiler.expressions import (
    Tails,
    gammaln,
    log1mexp,
)
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Limit
from pmglmm.families.positive.shared import TINY, PositiveFamily, without_variation


def _log_hazard(y: Any, mean: Any, alpha: Any) -> Any:
    """The cumulative one. The mean is the scale times Γ(1 + 1 / alpha)."""
    return alpha * (np.log(y / mean) + gammaln(1.0 + 1.0 / alpha))


@dataclass(frozen=True)
class Weibull(PositiveFamily):
    name = "weibull"
    special_cases: ClassVar[tuple[tuple[str, int], ...]] = (("exponential", 0),)

    @property
    def aux(self) -> tuple[Aux, ...]:
        return (Aux("alpha", "positive"),)

    def logp(self, y: Any, mean: Any, alpha: Any) -> Any:
        log_hazard = _log_hazard(y, mean, alpha)
        return log_hazard - np.exp(log_hazard) + np.log(alpha) - np.log(y)

    def log_tails(self, y: Any, mean: Any, alpha: Any) -> Tails:
        above = -np.exp(_log_hazard(y, mean, alpha))
        return Tails(log1mexp(above), above)

    def log_hazard_factor(self, aux: np.ndarray) -> float:
        return -aux[0] if self.link == "log" else super().log_hazard_factor(aux)

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        excess = gammaln(1.0 + 2.0 / aux[0]) - 2.0 * gammaln(1.0 + 1.0 / aux[0])
        return self.mean(eta, aux) ** 2 * np.expm1(excess)

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        scale = self.mean_to_draw(eta) * np.exp(-gammaln(1.0 + 1.0 / aux[0]))
        return np.maximum(scale * rng.weibull(aux[0], np.shape(scale)), TINY)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        """The variance of log y is π² / (6 alpha²)."""
        level, variance = self.rough(response, offset)
        return level, np.array([math.pi / math.sqrt(6 * variance)])

    def limits(self, aux: np.ndarray) -> list[Limit]:
        return without_variation("alpha")
