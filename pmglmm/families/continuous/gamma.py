"""Positive responses with mean exp(eta) and shape `alpha`, so with variance mean² / alpha."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import stirling_error
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Family, Limit


@dataclass(frozen=True)
class Gamma(Family):
    name = "gamma"
    links = ("log",)
    support = "numbers above 0"
    remedy = "Model the zeros apart, as a yes/no response, or choose another family."
    discrete = False

    @property
    def aux(self) -> tuple[Aux, ...]:
        return (Aux("alpha", "positive"),)

    def logp(self, y: Any, mean: Any, alpha: Any) -> Any:
        """By Stirling's formula, so that no terms cancel that grow with `alpha`."""
        log_ratio = np.log(y / mean)
        peak = 0.5 * np.log(alpha / (2 * math.pi)) - stirling_error(alpha)
        return alpha * (log_ratio - np.expm1(log_ratio)) + peak - np.log(y)

    def in_support(self, y: np.ndarray) -> np.ndarray:
        return y >= np.finfo(float).tiny  # kernels take a subnormal number for zero

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self.mean(2.0 * eta, aux) / aux[0]

    def cdf(self, y: np.ndarray, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        from scipy.special import gammainc

        return gammainc(aux[0], aux[0] * np.maximum(y, 0.0) * self.mean(-eta, aux))

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return np.maximum(rng.gamma(aux[0], self.mean(eta, aux) / aux[0]), np.finfo(float).tiny)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        """The variance of log y is about 1 / alpha, and half of it may be the clusters'."""
        logs, size = np.log(response.y) - (0.0 if offset is None else offset), response.total(1.0)
        variance = response.total((logs - response.total(logs) / size) ** 2) / size or 1.0
        level = logs.max() + math.log(response.total(np.exp(logs - logs.max())) / size)
        return float(level), np.array([2 / variance + variance**-0.5])

    def limits(self, aux: np.ndarray) -> list[Limit]:
        message = (
            "alpha runs to infinity: the effects leave no variation to the rows, so its value "
            "means nothing. Remove an effect that has only one row in each cluster."
        )
        return [Limit(0, math.inf, message, valid=False)]
