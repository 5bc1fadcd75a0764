"""Normal responses with residual standard deviation `sigma` about their mean."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmglmm.compiler.expressions import Tails, log_ndtr
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Family


@dataclass(frozen=True)
class Gaussian(Family):
    name = "gaussian"
    links: ClassVar[tuple[str, ...]] = ("identity", "log", "inverse", "sqrt")
    support = "finite numbers"
    remedy = "Correct those rows or leave them out."
    discrete = False

    @property
    def linear(self) -> bool:
        return self.link == "identity"

    @property
    def log_concave(self) -> bool:
        return self.linear

    @property
    def aux(self) -> tuple[Aux, ...]:
        return (Aux("sigma", "positive"),)

    def logp(self, y: Any, mean: Any, sigma: Any) -> Any:
        return -0.5 * ((y - mean) / sigma) ** 2 - np.log(sigma) - 0.5 * math.log(2 * math.pi)

    def log_tails(self, y: Any, mean: Any, sigma: Any) -> Tails:
        z = (y - mean) / sigma
        return Tails(log_ndtr(z), log_ndtr(-z))

    def in_support(self, y: np.ndarray) -> np.ndarray:
        return np.isfinite(y)

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return np.zeros(np.shape(eta)) + aux[0] ** 2

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        mean = self.mean_to_draw(eta)
        return mean + aux[0] * rng.standard_normal(np.broadcast(mean, aux[0]).shape)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        if self.link == "identity":
            level, spread = response.moments(response.y - (0.0 if offset is None else offset))
        else:
            mean, spread = response.moments(response.y)
            level = self.level(max(mean, 0.1 * spread), offset)
        return level, np.array([spread / math.sqrt(2)])

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        """The identity link is straight. The log link's square curves twice as fast as exp(eta)."""
        return np.full(len(total_trials), 0.25 if self.link == "log" else np.inf)
