"""Positive responses with a constant hazard, which is 1 / mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import Tails, log1mexp
from pmglmm.core.problem import Response
from pmglmm.families.positive.shared import TINY, PositiveFamily


@dataclass(frozen=True)
class Exponential(PositiveFamily):
    name = "exponential"

    def logp(self, y: Any, mean: Any) -> Any:
        return -np.log(mean) - np.exp(np.log(y / mean))

    def log_tails(self, y: Any, mean: Any) -> Tails:
        above = -np.exp(np.log(y / mean))
        return Tails(log1mexp(above), above)

    def log_hazard_factor(self, aux: np.ndarray) -> float:
        return -1.0 if self.link == "log" else super().log_hazard_factor(aux)

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self.mean(eta, aux) ** 2

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return np.maximum(rng.exponential(self.mean_to_draw(eta)), TINY)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        return self.rough(response, offset)[0], np.empty(0)
