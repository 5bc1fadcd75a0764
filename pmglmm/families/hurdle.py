"""With probability `psi` a count that is conditioned to be positive, and otherwise a zero.

`exp(eta)` is the mean of the count before that condition. A zero says nothing of `eta`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import clamp, log1mexp
from pmglmm.core.problem import Response
from pmglmm.families import negativebinomial, poisson
from pmglmm.families.base import Pair, RowFormulas, Stages, Three
from pmglmm.families.negativebinomial import NegativeBinomial
from pmglmm.families.poisson import LARGEST_MEAN, Poisson
from pmglmm.families.zeros import WithZeros, aux_chain, chain
from pmglmm.simd import Floats, Vec, inline

STRAIGHT = -100.0  # below this eta, the log-density is a line of slope y - 1


@inline
def _crossing(y: Vec, psi: float) -> tuple[Vec, Pair]:
    """The log-probability of the row's side of the hurdle, and its derivative in psi beside 0."""
    d_psi = np.where(y > 0.0, 1.0 / psi, -1.0 / (1.0 - psi))
    return np.where(y > 0.0, np.log(psi), np.log1p(-psi)), (d_psi, 0.0 * y)


@inline
def _truncated(y: Vec, below: Vec, count: Vec, zero: Vec) -> Vec:
    """From the count's log-densities at y and at 0, `below` the bound `STRAIGHT` on eta."""
    return np.where(y > 0.0, count - np.log(-np.expm1(zero)) + (y - 1.0) * below, 0.0)


@inline
def _truncation(zero: Vec) -> Three:
    """The derivatives of -log(1 - exp(zero))."""
    odds = 1.0 / np.expm1(-zero)
    second = odds * (1.0 + odds)
    return odds, second, second * (1.0 + 2.0 * odds)


@inline
def _add(y: Vec, a: Three, b: Three) -> Three:
    return (
        np.where(y > 0.0, a[0] + b[0], 0.0),
        np.where(y > 0.0, a[1] + b[1], 0.0),
        np.where(y > 0.0, a[2] + b[2], 0.0),
    )


@inline
def poisson_prepare(y: Vec, aux: Floats, n_aux: int) -> tuple[Vec, Vec, Pair]:
    part, pair = _crossing(y, aux[0])
    return part, 0.0, pair


@inline
def poisson_density(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Vec:
    at = np.maximum(eta, STRAIGHT)
    return _truncated(y, eta - at, poisson.log_density(y, y, at, aux), -np.exp(at))


@inline
def poisson_derivatives(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Three:
    count = poisson.derivatives(y, y, np.maximum(eta, STRAIGHT), aux)
    zero = count[1]  # -mean, and so are all its derivatives
    return _add(y, count, chain(_truncation(zero), (zero, zero, zero)))


@inline
def psi_derivatives(y: Vec, pair: Pair, eta: Vec, aux: Floats, i: int) -> Three:
    return pair[0], pair[1], pair[1]


@inline
def prepare(y: Vec, aux: Floats, n_aux: int) -> tuple[Vec, Vec, Pair]:
    (part, d_part), (crossing, pair) = negativebinomial.gamma_ratio(y, aux), _crossing(y, aux[1])
    return part + crossing, d_part, pair


@inline
def log_density(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Vec:
    at = np.maximum(eta, STRAIGHT)
    zero = negativebinomial.log_density(pair[1], pair, at, aux)
    return _truncated(y, eta - at, negativebinomial.log_density(y, pair, at, aux), zero)


@inline
def derivatives(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Three:
    at = np.maximum(eta, STRAIGHT)
    outer = _truncation(negativebinomial.log_density(pair[1], pair, at, aux))
    inner = negativebinomial.derivatives(pair[1], pair, at, aux)
    return _add(y, negativebinomial.derivatives(y, pair, at, aux), chain(outer, inner))


@inline
def aux_derivatives(y: Vec, pair: Pair, eta: Vec, aux: Floats, i: int) -> Three:
    if i == 1:
        return psi_derivatives(y, pair, eta, aux, i)
    at = np.maximum(eta, STRAIGHT)
    truncation = aux_chain(
        _truncation(negativebinomial.log_density(pair[1], pair, at, aux)),
        negativebinomial.derivatives(pair[1], pair, at, aux),
        negativebinomial.aux_derivatives(pair[1], pair, at, aux, i),
    )
    return _add(y, negativebinomial.aux_derivatives(y, pair, at, aux, i), truncation)


POISSON = Stages(
    poisson_prepare, RowFormulas(poisson_density, poisson_derivatives, psi_derivatives)
)
NEGATIVE_BINOMIAL = Stages(prepare, RowFormulas(log_density, derivatives, aux_derivatives))


@dataclass(frozen=True)
class HurdlePoisson(WithZeros):
    name = "hurdle_poisson"
    note = "psi is the probability of a positive count, and 1 - psi that of a zero."
    count = Poisson("log")
    at_one = "The response has no zeros at all, so the fit is that of a zero-truncated count."
    stages = POISSON

    def logp(self, y: Any, mean: Any, *aux: Any) -> Any:
        *own, psi = aux
        eta = clamp(np.log(mean), STRAIGHT, np.inf)
        count, zero = (self.count.logp(k, np.exp(eta), *own) for k in (y, 0.0))
        positive = count - log1mexp(zero) + (y - 1) * (np.log(mean) - eta)
        return np.where(y > 0, np.log(psi) + positive, np.log1p(-psi))

    def _positive(self, eta: np.ndarray, aux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`eta` within its bound, and there the probability that the count is positive."""
        eta = np.maximum(eta, STRAIGHT)
        return eta, -np.expm1(self.count.log_density(np.zeros(()), None, eta, aux))

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        eta, positive = self._positive(eta, aux)
        return aux[-1] * self.count.mean(eta, aux) / positive

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        eta, positive = self._positive(eta, aux)
        mean, factor = self.count.mean(eta, aux), aux[-1] / positive
        with np.errstate(over="ignore"):
            return factor * (self.count.variance(eta, aux) + (1.0 - factor) * mean**2)

    def _above(self, y: np.ndarray, mean: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """The probability that the count exceeds y."""
        from scipy.special import pdtrc

        return pdtrc(y, mean)

    def cdf(self, y: np.ndarray, trials: Any, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        eta, positive = self._positive(eta, aux)
        above = self._above(np.floor(np.maximum(y, 0.0)), self.count.mean(eta, aux), aux)
        return (y >= 0) * (1.0 - aux[-1] * np.minimum(above / positive, 1.0))

    def _rest(
        self, rng: np.random.Generator, mean: np.ndarray, hazard: np.ndarray, aux: np.ndarray
    ) -> np.ndarray:
        """The rate times the time left, after a first event at this cumulative hazard."""
        return np.maximum(mean - hazard, 0.0)

    def sample(
        self, rng: np.random.Generator, trials: Any, eta: np.ndarray, aux: np.ndarray
    ) -> np.ndarray:
        """Draw the time of the first event, given that there is one, and then count the others."""
        eta, positive = self._positive(eta, aux)
        hazard = -np.log1p(-positive * rng.random(np.shape(positive)))
        rest = self._rest(rng, np.minimum(self.count.mean(eta, aux), LARGEST_MEAN), hazard, aux)
        counts = 1 + rng.poisson(np.minimum(rest, LARGEST_MEAN))
        return counts * (rng.random(np.shape(counts)) < aux[-1])

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        crossed = response.y > 0
        weights = crossed * (1.0 if response.weights is None else response.weights)
        positive = Response(response.y - 0.5, None, weights) if weights.any() else response
        level, aux = self.count.start(positive, offset)
        return level, np.append(aux, (response.total(crossed) + 0.5) / (response.total(1.0) + 1))

    def side(self, y: np.ndarray, trials: Any) -> np.ndarray:
        """A zero is indifferent to `eta`, so it does not stop the ones from pulling it down."""
        return -1.0 * (y <= 1)


@dataclass(frozen=True)
class HurdleNegativeBinomial(HurdlePoisson):
    name = "hurdle_negativebinomial"
    special_cases = (("hurdle_poisson", 1),)
    count = NegativeBinomial("log")  # type: ignore[assignment]
    stages = NEGATIVE_BINOMIAL

    def _above(self, y: np.ndarray, mean: np.ndarray, aux: np.ndarray) -> np.ndarray:
        from scipy.special import betainc, betaincc

        alpha, mean = np.minimum(aux[0], negativebinomial.POISSON_ALPHA), np.minimum(mean, 1e300)
        p, q = mean / (mean + alpha), alpha / (mean + alpha)
        return np.where(p < q, betainc(y + 1.0, alpha, p), betaincc(alpha, y + 1.0, q))

    def _rest(
        self, rng: np.random.Generator, mean: np.ndarray, hazard: np.ndarray, aux: np.ndarray
    ) -> np.ndarray:
        """The rate has a gamma distribution, which the wait for the first event updates."""
        alpha = np.minimum(aux[0], negativebinomial.LARGEST_ALPHA)
        spent = alpha * np.expm1(hazard / alpha)
        return rng.gamma(alpha + 1.0, np.maximum(mean - spent, 0.0) / (alpha + spent))
