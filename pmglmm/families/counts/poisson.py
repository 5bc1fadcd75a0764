"""Counts whose variance is their mean."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmglmm.compiler.expressions import Tails, gamma_tails, gammaln, xlogy
from pmglmm.core.problem import Response
from pmglmm.families.base import Family, is_count
from pmglmm.families.links import POSITIVE, POSITIVE_LINKS

LARGEST_MEAN = 1e18  # that NumPy draws from, and that an int64 holds


@dataclass(frozen=True)
class CountFamily(Family):
    """What the families of counts share."""

    links: ClassVar[tuple[str, ...]] = POSITIVE_LINKS
    mean_range = POSITIVE
    support = "whole numbers from 0 up"
    remedy = "For a rate, model the count and add offset(log(exposure)) to the formula."

    @property
    def log_concave(self) -> bool:
        return self.link == "log"

    def in_support(self, y: np.ndarray) -> np.ndarray:
        return is_count(y)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        total = response.total(response.y) + 0.5
        if self.link != "log":
            return self.level(total / response.total(1.0), offset), np.empty(0)
        top = 0.0 if offset is None else float(offset.max())
        exposure = response.total(1.0 if offset is None else np.exp(offset - top))
        return math.log(total / exposure) - top, np.empty(0)

    def side(self, y: np.ndarray) -> np.ndarray:
        return self.side_of_mean(-1.0 * (y == 0))


@dataclass(frozen=True)
class Poisson(CountFamily):
    name = "poisson"
    profiles_without_bias = True

    def logp(self, y: Any, mean: Any) -> Any:
        return xlogy(y, mean) - mean - gammaln(y + 1)

    def log_tails(self, y: Any, mean: Any) -> Tails:
        """There are at most y events if the wait for one more is too long."""
        return gamma_tails(y + 1, np.log(mean / (y + 1))).mirrored

    @property
    def tuned(self) -> str | None:
        return "poisson" if self.link == "log" else None

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self.mean(eta, aux)

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return rng.poisson(np.minimum(self.mean_to_draw(eta), LARGEST_MEAN))
