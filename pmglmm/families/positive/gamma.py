"""Positive responses with shape `alpha`, so with variance mean² / alpha."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import Tails, gamma_tails, stirling_error
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Limit
from pmglmm.families.positive.shared import TINY, PositiveFamily, without_variation


@dataclass(frozen=True)
class Gamma(PositiveFamily):
    name = "gamma"
    special_cases = (("exponential", 0),)

    @property
    def aux(self) -> tuple[Aux, ...]:
        return (Aux("alpha", "positive"),)

    def logp(self, y: Any, mean: Any, alpha: Any) -> Any:
        """By Stirling's formula, so that no terms cancel that grow with `alpha`."""
        log_ratio = np.log(y / mean)
        peak = 0.5 * np.log(alpha / (2 * math.pi)) - stirling_error(alpha)
        return alpha * (log_ratio - np.expm1(log_ratio)) + peak - np.log(y)

    def log_tails(self, y: Any, mean: Any, alpha: Any) -> Tails:
        return gamma_tails(alpha, np.log(y / mean))

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self.mean(eta, aux) ** 2 / aux[0]

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return np.maximum(rng.gamma(aux[0], self.mean_to_draw(eta) / aux[0]), TINY)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        """The variance of log y is about 1 / alpha, and half of it may be the clusters'."""
        level, variance = self.rough(response, offset)
        return level, np.array([2 / variance + variance**-0.5])

    def limits(self, aux: np.ndarray) -> list[Limit]:
        return without_variation("alpha")
