"""What the families of positive numbers share."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmglmm.core.problem import Response
from pmglmm.families.base import Family, Limit
from pmglmm.families.links import POSITIVE, POSITIVE_LINKS

TINY = float(np.finfo(float).tiny)  # kernels take a subnormal number for zero
LOST_VARIATION = 1e-12  # the reciprocal of a shape at which rounding stalls a search


@dataclass(frozen=True)
class PositiveFamily(Family):
    links: ClassVar[tuple[str, ...]] = POSITIVE_LINKS
    mean_range = POSITIVE
    support = "numbers above 0"
    remedy = 'For zeros as well, use family="hurdle_gamma", "hurdle_lognormal" or "tweedie".'
    discrete = False

    @property
    def log_concave(self) -> bool:
        return self.link == "log"

    def in_support(self, y: np.ndarray) -> np.ndarray:
        return y >= TINY

    def rough(self, response: Response, offset: np.ndarray | None) -> tuple[float, float]:
        """An intercept for the mean, and the variance of log y."""
        if self.link != "log":
            spread = response.moments(np.log(response.y))[1]
            return self.level(response.moments(response.y)[0], offset), spread**2
        logs = np.log(response.y) - (0.0 if offset is None else offset)
        mean = response.total(np.exp(logs - logs.max())) / response.total(1.0)
        return float(logs.max() + math.log(mean)), response.moments(logs)[1] ** 2


def without_variation(name: str) -> list[Limit]:
    """The limit of a first parameter that grows as the rows' own variance falls."""
    message = (
        f"{name} runs to infinity: the effects leave no variation to the rows, so its value "
        "means nothing. Remove an effect that has only one row in each cluster."
    )
    return [Limit(0, math.inf, message, valid=False, near=LOST_VARIATION)]
