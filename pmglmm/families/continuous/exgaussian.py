"""A normal variable with sd `sigma` plus an exponential one with mean `nu`, about their mean."""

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
from pmglmm.families.continuous.gaussian import Gaussian

NEAR = 0.1  # of nu to zero, in sigmas. The likelihood changes with its cube, and so is flat there
SHARP = 0.03  # a sigma, over nu, below which quadrature runs out of nodes at the lower edge


def _parts(y: Any, mean: Any, sigma: Any, nu: Any) -> tuple[Any, Any]:
    """The normal part's z, and log(nu times the density), in a form whose terms do not cancel."""
    z, ratio = (y - mean + nu) / sigma, sigma / nu
    left = np.log(0.5 * erfcx((ratio - z) / math.sqrt(2))) - 0.5 * z * z
    return z, np.where(z < ratio, left, ratio * (0.5 * ratio - z) + log_ndtr(z - ratio))


@dataclass(frozen=True)
class ExGaussian(Gaussian):
    name = "exgaussian"
    links = ("identity", "log")

    @property
    def linear(self) -> bool:
        return False

    @property
    def log_concave(self) -> bool:
        return self.link == "identity"

    @property
    def aux(self) -> tuple[Aux, ...]:
        return Aux("sigma", "positive"), Aux("nu", "positive")

    def logp(self, y: Any, mean: Any, sigma: Any, nu: Any) -> Any:  # type: ignore[override]
        return _parts(y, mean, sigma, nu)[1] - np.log(nu)

    def log_tails(self, y: Any, mean: Any, sigma: Any, nu: Any) -> Tails:  # type: ignore[override]
        """The exponential part carries nu times the density past y."""
        z, carried = _parts(y, mean, sigma, nu)
        below = log_ndtr(z) + log1mexp(carried - log_ndtr(z))
        return Tails(below, np.logaddexp(log_ndtr(-z), carried))

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return super().variance(eta, aux) + aux[1] ** 2

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        normal = super().sample(rng, eta, aux)
        return normal + aux[1] * (rng.exponential(size=np.shape(normal)) - 1.0)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        level, sigma = super().start(response, offset)
        return level, np.repeat(sigma / math.sqrt(2), 2)

    def limits(self, aux: np.ndarray) -> list[Limit]:
        no_normal = (
            "sigma runs to zero: the response has a sharp lower edge, as a shifted exponential "
            "has, so its value means nothing. Use fit_map() or sample(), whose priors steady it."
        )
        no_skew = (
            "nu runs to zero: the response has no skew to the right, so its value means nothing. "
            'Use family="gaussian".'
        )
        return [
            Limit(0, 0.0, no_normal, valid=False, near=SHARP * aux[1]),
            Limit(1, 0.0, no_skew, valid=False, near=NEAR * aux[0]),
        ]
