"""Normal responses with residual standard deviation `sigma`, and mean eta or exp(eta)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Family


@dataclass(frozen=True)
class Gaussian(Family):
    name = "gaussian"
    links = ("identity", "log")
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

    def in_support(self, y: np.ndarray) -> np.ndarray:
        return np.isfinite(y)

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.asarray(eta, dtype=float) if self.linear else np.exp(eta)

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return np.zeros(np.shape(eta)) + aux[0] ** 2

    def cdf(self, y: np.ndarray, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr((y - self.mean(eta, aux)) / aux[0])

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return rng.normal(self.mean(eta, aux), aux[0])

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        shift = 0.0 if offset is None else offset
        mean, spread = _moments(response, response.y - shift if self.linear else response.y)
        level = mean if self.linear else math.log(max(mean, 0.1 * spread)) - float(np.mean(shift))
        return level, np.array([spread / math.sqrt(2)])

    def eta_scale(self, response: Response) -> float:
        return (response.spread or 1.0) if self.linear else 1.0

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        """The identity link has no bend. The log link's square bends twice as fast as exp(eta)."""
        return np.full(len(total_trials), np.inf if self.linear else 0.25)


def _moments(response: Response, values: np.ndarray) -> tuple[float, float]:
    size = response.total(1.0)
    mean = response.total(values) / size
    return mean, math.sqrt(response.total((values - mean) ** 2) / size) or 1.0
