"""Student's t about a location, with scale `sigma` and `nu` degrees of freedom."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import (
    Tails,
    log_rising,
    student_tails,
)
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Limit
from pmglmm.families.continuous.gaussian import Gaussian

LARGEST_NU = 1e100  # stands for infinity
NORMAL_NU = 1e12  # likewise in the tails, whose rounding error grows with its root
START_NU = 5.0
START_ROUNDS = 4  # of reweighting, which takes the outliers out of the starting values


@dataclass(frozen=True)
class Student(Gaussian):
    name = "t"
    special_cases = (("gaussian", 1),)

    @property
    def linear(self) -> bool:
        return False

    @property
    def aux(self) -> tuple[Aux, ...]:
        return Aux("sigma", "positive"), Aux("nu", "positive")

    def logp(self, y: Any, location: Any, sigma: Any, nu: Any) -> Any:  # type: ignore[override]
        nu = np.minimum(nu, LARGEST_NU)
        peak = log_rising(0.5, 0.5 * nu) - 0.5 * math.log(2 * math.pi) - np.log(sigma)
        return peak - 0.5 * (nu + 1) * np.log1p((y - location) ** 2 * (1 / (nu * sigma * sigma)))

    def log_tails(self, y: Any, location: Any, sigma: Any, nu: Any) -> Tails:  # type: ignore[override]
        return student_tails(np.minimum(nu, NORMAL_NU), (y - location) / sigma)

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return super().variance(eta, aux) / np.maximum(1.0 - 2.0 / aux[1], 0.0)

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        location, sigma, nu = np.broadcast_arrays(self.mean_to_draw(eta), aux[0], aux[1])
        return location + sigma * rng.standard_t(np.minimum(nu, LARGEST_NU))

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        y = response.y - (offset if offset is not None and self.link == "identity" else 0.0)
        robust, given = response, 1.0 if response.weights is None else response.weights
        for _ in range(START_ROUNDS):
            center, spread = robust.moments(y)
            robust = Response(response.y, weights=given / (START_NU + ((y - center) / spread) ** 2))
        level, sigma = super().start(robust, offset)
        return level, np.append(sigma, START_NU)

    def limits(self, aux: np.ndarray) -> list[Limit]:
        message = (
            "nu is infinite: the tails are no heavier than a normal distribution's. The other "
            'estimates are those of family="gaussian".'
        )
        return [Limit(1, math.inf, message)]
