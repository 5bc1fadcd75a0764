"""Proportions with exact zeros and ones (Kubinec, 2023): an ordered logit, and a beta between."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmglmm.compiler.expressions import Tails
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Family, Limit
from pmglmm.families.continuous.beta import Beta
from pmglmm.families.links import UNIT, Logit
from pmglmm.families.positive.shared import TINY

BETA, LOGIT = Beta("logit"), Logit()


def _log_chances(eta: Any, kappa: Any, lower: Any, upper: Any) -> tuple[Any, Any, Any]:
    """Of 0, of a number between, and of 1."""
    between = LOGIT.log_between(lower, upper, eta)
    return np.log(LOGIT.mean(lower - eta)), between, np.log(LOGIT.mean(eta - upper))


@dataclass(frozen=True)
class OrderedBeta(Family):
    name = "ordered_beta"
    links = ("logit",)
    mean_range = UNIT
    support = "numbers from 0 to 1"
    remedy = "Divide the response by the length of its scale."
    discrete = False
    usual_aux: ClassVar[dict[str, float]] = {"lower_cut": -1.5, "upper_cut": 1.5}
    note = "The response is 0 if eta plus logistic noise is below lower_cut, and 1 above upper_cut."

    @property
    def log_concave(self) -> bool:
        return False

    @property
    def aux(self) -> tuple[Aux, ...]:
        return *BETA.aux, Aux("lower_cut", "real"), Aux("upper_cut", "real")

    def from_predictors(self, *eta: Any) -> Any:
        return eta[0]

    def logp(self, y: Any, eta: Any, kappa: Any, lower: Any, upper: Any) -> Any:
        between = (y > 0) & (y < 1)
        inside = BETA.logp(np.where(between, y, 0.5), LOGIT.mean(eta), kappa)
        at_end = np.log(LOGIT.mean(np.where(y > 0, eta - upper, lower - eta)))
        found = np.where(between, inside + LOGIT.log_between(lower, upper, eta), at_end)
        return np.where(lower < upper, found, -np.inf)

    def log_tails(self, y: Any, *at: Any) -> Tails:
        zero, between, one = _log_chances(*at)
        below, above = BETA.tails(y, LOGIT.mean(at[0]), at[1])
        return Tails(np.logaddexp(between + below, zero), np.logaddexp(between + above, one))

    def log_between(self, after: Any, up_to: Any, *at: Any) -> Any:
        """Apart from the ends, which keep both tails large however little lies between."""
        zero, between, one = _log_chances(*at)
        found = between + BETA.log_between(after, up_to, LOGIT.mean(at[0]), at[1])
        found = np.where(after < 0, np.logaddexp(found, zero), found)
        return np.where(up_to >= 1, np.logaddexp(found, one), found)

    def in_support(self, y: np.ndarray) -> np.ndarray:
        return (y == 0) | ((y >= TINY) & (y <= 1))

    def _chances(self, eta: np.ndarray, aux: np.ndarray) -> tuple[Any, Any, Any]:
        """Of 0, of a number between, and of 1."""
        zero, one = LOGIT.probability(aux[1] - eta), LOGIT.probability(eta - aux[2])
        return zero, LOGIT.probability(eta - aux[1]) - one, one

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        _, between, one = self._chances(eta, aux)
        return one + between * BETA.mean(eta, aux)

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        (zero, between, one), mean = self._chances(eta, aux), self.mean(eta, aux)
        inside = BETA.variance(eta, aux) + (BETA.mean(eta, aux) - mean) ** 2
        return zero * mean**2 + between * inside + one * (1.0 - mean) ** 2

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        inside = BETA.sample(rng, eta, aux)
        latent = eta + rng.logistic(size=np.shape(inside))
        return np.where(latent < aux[1], 0.0, np.where(latent > aux[2], 1.0, inside))

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        y, size = response.y, response.total(1.0) + 1.5
        between = (y > 0) & (y < 1)
        weights = between * (1.0 if response.weights is None else response.weights)
        if not response.total(between):
            raise ValueError(
                'family="ordered_beta" needs some responses between 0 and 1, but there are none. '
                'Use family="bernoulli".'
            )
        inside = Response(y, weights=weights)
        level, kappa = BETA.start(inside, offset)
        zeros, ones = ((response.total(y == end) + 0.5) / size for end in (0, 1))
        cuts = LOGIT.eta(inside.moments(y)[0]) + LOGIT.eta(np.array([zeros, 1 - ones]))
        return level, np.append(kappa, cuts)

    def side(self, y: np.ndarray) -> np.ndarray:
        return (y == 1) * 1.0 - (y == 0)

    def limits(self, aux: np.ndarray) -> list[Limit]:
        return BETA.limits(aux)
