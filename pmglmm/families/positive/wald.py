"""The inverse Gaussian distribution: positive responses with variance mean³ / `lam`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import (
    Tails,
    erfcx,
    log1mexp,
    log_ndtr,
)
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Limit
from pmglmm.families.positive.shared import TINY, PositiveFamily, without_variation

LARGEST_MEAN = 1e100  # beyond which the distribution no longer changes


@dataclass(frozen=True)
class Wald(PositiveFamily):
    name = "wald"

    @property
    def log_concave(self) -> bool:
        """The density levels off as the mean grows."""
        return False

    @property
    def aux(self) -> tuple[Aux, ...]:
        return (Aux("lam", "positive"),)

    def logp(self, y: Any, mean: Any, lam: Any) -> Any:
        gap = np.expm1(np.log(y / mean))
        return 0.5 * (np.log(lam / (2 * math.pi)) - 3.0 * np.log(y) - lam / y * gap * gap)

    def log_tails(self, y: Any, mean: Any, lam: Any) -> Tails:
        """Φ(near) + exp(2 lam / mean) Φ(-far), of which the second is written without overflow."""
        root, ratio = np.sqrt(lam / y), np.exp(np.log(y / mean))
        near, far = root * (ratio - 1.0), root * (ratio + 1.0)
        scaled = erfcx(far / math.sqrt(2))
        second = np.log(0.5 * scaled) - 0.5 * near * near
        share = np.where(
            near > 0.0, np.log(scaled / erfcx(near / math.sqrt(2))), second - log_ndtr(-near)
        )
        return Tails(np.logaddexp(log_ndtr(near), second), log_ndtr(-near) + log1mexp(share))

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self.mean(eta, aux) ** 3 / aux[0]

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """One of the two values that give a drawn χ² (Michael, Schucany and Haas, 1976).

        The larger is found first, since the usual formula for the smaller cancels.
        """
        mean, lam = np.broadcast_arrays(np.clip(self.mean_to_draw(eta), TINY, LARGEST_MEAN), aux[0])
        half = 0.5 * mean * rng.normal(size=mean.shape) ** 2 / lam
        factor = 1.0 + half + np.sqrt(half) * np.sqrt(half + 2.0)
        larger = rng.random(mean.shape) * (1.0 + factor) < 1.0
        return np.maximum(np.where(larger, mean * factor, mean / factor), TINY)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        """The variance of log y is about mean / lam."""
        level, variance = self.rough(response, offset)
        return level, np.array([2 * response.moments(response.y)[0] / variance])

    def limits(self, aux: np.ndarray) -> list[Limit]:
        return without_variation("lam")
