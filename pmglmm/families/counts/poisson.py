"""Counts with mean exp(eta)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import gammaln, xlogy
from pmglmm.core.problem import Response
from pmglmm.families.base import Family, is_count

LARGEST_MEAN = 1e18  # that NumPy draws from, and that an int64 holds


@dataclass(frozen=True)
class Poisson(Family):
    name = "poisson"
    profiles_without_bias = True
    links = ("log",)
    support = "whole numbers from 0 up"
    remedy = "For a rate, model the count and add offset(log(exposure)) to the formula."

    def logp(self, y: Any, mean: Any) -> Any:
        return xlogy(y, mean) - mean - gammaln(y + 1)

    @property
    def tuned(self) -> str | None:
        return "poisson"

    def in_support(self, y: np.ndarray) -> np.ndarray:
        return is_count(y)

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self.mean(eta, aux)

    def cdf(self, y: np.ndarray, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        from scipy import stats

        return stats.poisson.cdf(y, self.mean(eta, aux))

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return rng.poisson(np.minimum(self.mean(eta, aux), LARGEST_MEAN))

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        top = 0.0 if offset is None else float(offset.max())
        exposure = response.total(1.0 if offset is None else np.exp(offset - top))
        return math.log((response.total(response.y) + 0.5) / exposure) - top, np.empty(0)

    def side(self, y: np.ndarray) -> np.ndarray:
        return -1.0 * (y == 0)
