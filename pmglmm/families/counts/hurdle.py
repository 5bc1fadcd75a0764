"""With probability `psi` a count that is conditioned to be positive, and otherwise a zero.

`exp(eta)` is the mean of the count before that condition. A zero says nothing of `eta`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import Tails, clamp, log1mexp
from pmglmm.core.problem import Response
from pmglmm.families.counts import negativebinomial
from pmglmm.families.counts.negativebinomial import NegativeBinomial
from pmglmm.families.counts.poisson import LARGEST_MEAN, Poisson
from pmglmm.families.counts.zeros import WithZeros, with_zeros

STRAIGHT = -100.0  # below this eta, the log-density is a line of slope y - 1


@dataclass(frozen=True)
class HurdlePoisson(WithZeros):
    name = "hurdle_poisson"
    note = "psi is the probability of a positive count, and 1 - psi that of a zero."
    count = Poisson("log")
    at_one = "The response has no zeros at all, so the fit is that of a zero-truncated count."

    def logp(self, y: Any, mean: Any, *aux: Any) -> Any:
        *own, psi = aux
        eta = clamp(np.log(mean), STRAIGHT, np.inf)
        count, zero = (self.count.logp(k, np.exp(eta), *own) for k in (y, 0.0))
        positive = count - log1mexp(zero) + (y - 1) * (np.log(mean) - eta)
        return np.where(y > 0, np.log(psi) + positive, np.log1p(-psi))

    def log_tails(self, y: Any, mean: Any, *aux: Any) -> Tails:
        *own, psi = aux
        eta = clamp(np.log(mean), STRAIGHT, np.inf)
        count, zero = (
            self.count.log_tails(y, np.exp(eta), *own),
            self.count.logp(0.0, np.exp(eta), *own),
        )
        positive = log1mexp(zero)
        above = np.where(y > 0, count.above - positive + y * (np.log(mean) - eta), 0.0)
        small = count.below + log1mexp(zero - count.below) - positive
        below = np.where(y > 0, np.where(above < -1.0, log1mexp(above), small), -np.inf)
        return with_zeros(Tails(below, above), psi)

    def _log_kept_between(self, after: Any, up_to: Any, *at: Any, **columns: Any) -> Any:
        (mean, *own), after = at, np.maximum(after, 0.0)
        eta = clamp(np.log(mean), STRAIGHT, np.inf)
        inside = self.count.log_between(after, up_to, np.exp(eta), *own)
        positive = log1mexp(self.count.logp(0.0, np.exp(eta), *own))
        return np.where(up_to < 1, -np.inf, inside - positive + after * (np.log(mean) - eta))

    def _positive(self, eta: np.ndarray, aux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`eta` within its bound, and there the probability that the count is positive."""
        eta = np.maximum(eta, STRAIGHT)
        return eta, -np.expm1(self.count.log_density(np.zeros(()), eta, aux))

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        eta, positive = self._positive(eta, aux)
        return aux[-1] * self.count.mean(eta, aux) / positive

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        eta, positive = self._positive(eta, aux)
        mean, factor = self.count.mean(eta, aux), aux[-1] / positive
        with np.errstate(over="ignore"):
            return factor * (self.count.variance(eta, aux) + (1.0 - factor) * mean**2)

    def _rest(
        self, rng: np.random.Generator, mean: np.ndarray, hazard: np.ndarray, aux: np.ndarray
    ) -> np.ndarray:
        """The rate times the time left, after a first event at this cumulative hazard."""
        return np.maximum(mean - hazard, 0.0)

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """Draw the time of the first event, given that there is one, and then count the others."""
        eta, positive = self._positive(eta, aux)
        hazard = -np.log1p(-positive * rng.random(np.shape(positive)))
        rest = self._rest(rng, np.minimum(self.count.mean(eta, aux), LARGEST_MEAN), hazard, aux)
        counts = 1 + rng.poisson(np.minimum(rest, LARGEST_MEAN))
        return counts * (rng.random(np.shape(counts)) < aux[-1])

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        crossed = response.y > 0
        weights = crossed * (1.0 if response.weights is None else response.weights)
        positive = Response(response.y - 0.5, weights=weights) if weights.any() else response
        level, aux = self.count.start(positive, offset)
        return level, np.append(aux, (response.total(crossed) + 0.5) / (response.total(1.0) + 1))

    def side(self, y: np.ndarray) -> np.ndarray:
        """A zero is indifferent to `eta`, so it does not stop the ones from pulling it down."""
        return -1.0 * (y <= 1)


@dataclass(frozen=True)
class HurdleNegativeBinomial(HurdlePoisson):
    name = "hurdle_negativebinomial"
    special_cases = (("hurdle_poisson", 1),)
    count = NegativeBinomial("log")  # type: ignore[assignment]

    def _rest(
        self, rng: np.random.Generator, mean: np.ndarray, hazard: np.ndarray, aux: np.ndarray
    ) -> np.ndarray:
        """The rate has a gamma distribution, which the wait for the first event updates."""
        alpha = np.minimum(aux[0], negativebinomial.LARGEST_ALPHA)
        spent = alpha * np.expm1(hazard / alpha)
        return rng.gamma(alpha + 1.0, np.maximum(mean - spent, 0.0) / (alpha + spent))
