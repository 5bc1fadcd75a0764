"""A Poisson number of gamma terms: zero or a positive number, with variance phi mean**power."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmglmm.compiler.expressions import Tails, log_wright
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families.base import Limit
from pmglmm.families.counts.poisson import LARGEST_MEAN, CountFamily
from pmglmm.families.positive.shared import TINY

LEAST_POWER = 1.001  # on the way to 1, the likelihood of counts grows without bound
NEAR = 2e-3  # to an end of the power's range, where a search meets that wall or rounding error
REACH = 10.0  # standard deviations of the number of terms, and terms, that `cdf` takes each way
MOST_TERMS = 1000  # beyond which each stands for several


def _compound(mean: Any, phi: Any, power: Any) -> tuple[Any, Any, Any]:
    """The mean number of terms, and the shape and the scale of each."""
    rate, shape = mean ** (2 - power) / (phi * (2 - power)), (2 - power) / (power - 1)
    return rate, shape, phi * (power - 1) * mean ** (power - 1)


@dataclass(frozen=True)
class Tweedie(CountFamily):
    name = "tweedie"
    support = "numbers from 0 up"
    remedy = "Correct those rows, or choose another family."
    discrete = False
    usual_aux: ClassVar[dict[str, float]] = {"power": 1.5}

    @property
    def aux(self) -> tuple[Aux, ...]:
        return Aux("phi", "positive"), Aux("power", "one_to_two")

    def logp(self, y: Any, mean: Any, phi: Any, power: Any) -> Any:
        """The series is free of the mean, so it is summed once for all of a row's nodes."""
        eta, log_y = np.log(mean), np.log(np.where(y > 0, y, 1.0))
        shape, log_unit = (2 - power) / (power - 1), np.log(phi) + np.log(power - 1)
        log_z = shape * (log_y - log_unit) - np.log(phi) - np.log(2 - power)
        series = log_wright(np.where(y > 0, log_z, 0.0), shape) - log_y
        positive = series - np.exp(log_y - log_unit + (1 - power) * eta)
        rate = np.exp((2 - power) * eta) / (phi * (2 - power))
        return np.where(y > 0, positive, 0.0) - rate + np.where(power < LEAST_POWER, -np.inf, 0.0)

    def log_tails(self, *args: Any) -> Tails:
        raise ValueError(
            'family="tweedie" has no distribution function but a series of incomplete gamma '
            "functions, too slow to integrate, so its response cannot be censored or truncated. "
            'Use family="hurdle_gamma" or "hurdle_lognormal", which have zeros too.'
        )

    def check_terms(self, terms: Sequence[ClusterTerm]) -> None:
        for term in terms:
            for name, place in zip(term.names, term.predictor_of_effects, strict=True):
                if place and name.startswith("power_"):
                    raise ValueError(
                        f'family="tweedie" takes predictors for "power", but not the effect '
                        f'{name}|{term.factor}. Leave that out, or give it to "phi".'
                    )

    def in_support(self, y: np.ndarray) -> np.ndarray:
        return (y == 0) | (y >= TINY)

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return aux[0] * self.mean(eta, aux) ** aux[1]

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        rate, shape, scale = _compound(self.mean_to_draw(eta), aux[0], aux[1])
        values = rng.gamma(shape * rng.poisson(np.minimum(rate, LARGEST_MEAN)), scale)
        return np.where(values < TINY, 0.0, values)

    def cdf(self, y: np.ndarray, eta: np.ndarray, aux: np.ndarray, **columns: Any) -> np.ndarray:
        from scipy import special, stats

        rate, shape, scale = _compound(self.mean(eta, aux), aux[0], aux[1])
        reach = np.ceil(REACH * (np.sqrt(rate) + 2))
        first, stride = np.maximum(np.floor(rate) - reach, 1), np.ceil(2 * reach / MOST_TERMS)
        total = np.exp(-rate)
        for k in range(int(np.max(2 * reach / stride))):
            n = first + k * stride
            below = special.gammainc(n * shape, np.maximum(y, 0.0) / scale)
            total = total + stride * stats.poisson.pmf(n, rate) * below
        return total * (y >= 0)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        mean, spread = response.moments(response.y)
        if self.link != "log":
            level = self.level(mean, offset)
        else:
            level = super().start(Response(response.y / mean, weights=response.weights), offset)[0]
            level += math.log(mean)
        return level, np.array([0.5 * spread**2 / mean**1.5, 1.5])

    def limits(self, aux: np.ndarray) -> list[Limit]:
        if aux[1] > 1.5:
            message = 'power runs to 2, as it does without zeros. Use family="gamma".'
            return [Limit(1, 2.0, message, valid=False, near=NEAR)]
        message = (
            "power runs to 1, where the density has a spike at each multiple of phi, so the fit "
            'means nothing. For counts, use family="negativebinomial1".'
        )
        return [Limit(1, 1.0, message, valid=False, near=NEAR)]
