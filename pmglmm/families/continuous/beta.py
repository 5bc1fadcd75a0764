"""Proportions with variance mean (1 - mean) / (1 + kappa). `kappa` is the sum of the two shapes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import Tails, beta_tails, stirling_error
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Family, Limit
from pmglmm.families.links import BINARY_LINKS, UNIT
from pmglmm.families.positive.shared import TINY, without_variation

ALMOST_ONE = 1.0 - float(np.finfo(float).epsneg)


@dataclass(frozen=True)
class Beta(Family):
    name = "beta"
    links = tuple(BINARY_LINKS)
    mean_range = UNIT
    support = "numbers between 0 and 1, without either"
    remedy = 'For exact zeros and ones as well, use family="ordered_beta".'
    discrete = False

    @property
    def log_concave(self) -> bool:
        """At an extreme response the log-density is convex in one tail."""
        return False

    @property
    def aux(self) -> tuple[Aux, ...]:
        return (Aux("kappa", "positive"),)

    def logp(self, y: Any, mean: Any, kappa: Any) -> Any:
        """By Stirling's formula, so that no large terms cancel when `kappa` is large.

        It is applied to each shape plus one, which is far from the pole of Γ.
        """
        a, b, n = kappa * mean, kappa * (1 - mean), kappa + 2
        log_p, log_q = np.log((a + 1) * (1 / n)), np.log((b + 1) * (1 / n))
        log_y, log_rest = np.log(y), np.log1p(-y)
        deviance = a * (log_y - log_p) + b * (log_rest - log_q)
        spread = np.log(mean) + np.log(1 - mean) - log_y - log_rest - 0.5 * (log_p + log_q)
        peak = 0.5 * np.log(n / (2 * math.pi)) - np.log1p(1 / kappa) + stirling_error(n)
        return deviance + spread + peak - stirling_error(a + 1) - stirling_error(b + 1)

    def log_tails(self, y: Any, mean: Any, kappa: Any) -> Tails:
        return beta_tails(kappa * mean, kappa * (1 - mean), np.log(y) - np.log1p(-y))

    def in_support(self, y: np.ndarray) -> np.ndarray:
        return (y >= TINY) & (y < 1)

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        mean = self.inverse_link(eta)
        return mean * (1.0 - mean) / (1.0 + aux[0])

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        mean = np.clip(self.inverse_link(eta), TINY**0.5, ALMOST_ONE)
        return np.clip(rng.beta(aux[0] * mean, aux[0] * (1.0 - mean)), TINY, ALMOST_ONE)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        """Half of the variance may be the clusters'."""
        mean, spread = response.moments(response.y)
        return self.level(mean, offset), np.array([max(2 * mean * (1 - mean) / spread**2 - 1, 1.0)])

    def limits(self, aux: np.ndarray) -> list[Limit]:
        return without_variation("kappa")
