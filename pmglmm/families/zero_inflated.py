"""A count with probability `psi`, and otherwise a zero.

A zero's density falls from 1 to 1 - psi as eta rises, so a cluster may have several peaks.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmglmm.core.problem import Response
from pmglmm.families import negativebinomial, poisson
from pmglmm.families.base import Pair, RowFormulas, Stages, Three
from pmglmm.families.negativebinomial import NegativeBinomial
from pmglmm.families.poisson import Poisson
from pmglmm.families.zeros import WithZeros, aux_chain, chain
from pmglmm.simd import Floats, Vec, inline

SLIVER = 1e-300  # added to 1 - psi, so that the derivative at psi = 1 is not 0 / 0


@inline
def _log_weights(y: Vec, psi: float) -> Pair:
    """The logs of the probabilities of the count, and of an excess zero that gives this y."""
    log_excess = np.log(1.0 - psi + SLIVER)
    return 0.0 * (y + log_excess) + np.log(psi), np.where(y > 0.0, -np.inf, log_excess)


@inline
def _log_odds(pair: Pair, count: Vec) -> Vec:
    """Of the row's being a count, given y and the log-density `count`."""
    return np.where(pair[1] > -np.inf, pair[0] + count - pair[1], np.inf)


@inline
def _mixture(pair: Pair, count: Vec) -> Vec:
    rest = np.log1p(np.exp(-np.abs(_log_odds(pair, count))))
    return np.maximum(pair[0] + count, pair[1]) + rest


@inline
def _shares(pair: Pair, count: Vec) -> tuple[Three, Vec]:
    """The derivatives of `_mixture` in `count`, and the probability of an excess zero."""
    log_odds = _log_odds(pair, count)
    odds = np.exp(-np.abs(log_odds))
    larger = 1.0 / (1.0 + odds)
    p = np.where(log_odds > 0.0, larger, odds * larger)
    q = np.where(log_odds > 0.0, odds * larger, larger)
    return (p, p * q, p * q * (q - p)), q


@inline
def _psi_derivatives(outer: Three, q: Vec, inner: Three, psi: float) -> Three:
    d_count, d_excess, zero = 1.0 / psi, 1.0 / (1.0 - psi + SLIVER), 0.0 * q
    _, first, second = aux_chain(outer, inner, (zero + (d_count + d_excess), zero, zero))
    return outer[0] * d_count - q * d_excess, first, second


@inline
def poisson_prepare(y: Vec, aux: Floats, n_aux: int) -> tuple[Vec, Vec, Pair]:
    return 0.0, 0.0, _log_weights(y, aux[0])


@inline
def poisson_density(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Vec:
    return _mixture(pair, poisson.log_density(y, y, eta, aux))


@inline
def poisson_derivatives(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Three:
    outer, _ = _shares(pair, poisson.log_density(y, y, eta, aux))
    return chain(outer, poisson.derivatives(y, y, eta, aux))


@inline
def poisson_aux_derivatives(y: Vec, pair: Pair, eta: Vec, aux: Floats, i: int) -> Three:
    outer, q = _shares(pair, poisson.log_density(y, y, eta, aux))
    return _psi_derivatives(outer, q, poisson.derivatives(y, y, eta, aux), aux[0])


@inline
def prepare(y: Vec, aux: Floats, n_aux: int) -> tuple[Vec, Vec, Pair]:
    # This part is 0 for a zero, so it is outside the mixture.
    part, d_part = negativebinomial.gamma_ratio(y, aux)
    return part, d_part, _log_weights(y, aux[1])


@inline
def log_density(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Vec:
    return _mixture(pair, negativebinomial.log_density(y, pair, eta, aux))


@inline
def derivatives(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Three:
    outer, _ = _shares(pair, negativebinomial.log_density(y, pair, eta, aux))
    return chain(outer, negativebinomial.derivatives(y, pair, eta, aux))


@inline
def aux_derivatives(y: Vec, pair: Pair, eta: Vec, aux: Floats, i: int) -> Three:
    outer, q = _shares(pair, negativebinomial.log_density(y, pair, eta, aux))
    inner = negativebinomial.derivatives(y, pair, eta, aux)
    if i == 0:
        return aux_chain(outer, inner, negativebinomial.aux_derivatives(y, pair, eta, aux, i))
    return _psi_derivatives(outer, q, inner, aux[1])


POISSON = Stages(
    poisson_prepare, RowFormulas(poisson_density, poisson_derivatives, poisson_aux_derivatives)
)
NEGATIVE_BINOMIAL = Stages(prepare, RowFormulas(log_density, derivatives, aux_derivatives))


@dataclass(frozen=True)
class ZeroInflatedPoisson(WithZeros):
    name = "zero_inflated_poisson"
    special_cases: ClassVar[tuple[tuple[str, int], ...]] = (("poisson", 1),)
    note = "psi is the probability of the count process, and 1 - psi that of an excess zero."
    count = Poisson("log")
    at_one = 'The other estimates are those of family="{}".'
    stages = POISSON

    def logp(self, y: Any, mean: Any, *aux: Any) -> Any:
        *own, psi = aux
        count, zero = (self.count.logp(k, mean, *own) + np.log(psi) for k in (y, 0.0))
        return np.where(y > 0, count, np.logaddexp(zero, np.log(1 - psi + SLIVER)))

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return aux[-1] * self.count.mean(eta, aux)

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            between = (1.0 - aux[-1]) * self.count.mean(eta, aux) ** 2
        return aux[-1] * (self.count.variance(eta, aux) + between)

    def cdf(self, y: np.ndarray, trials: Any, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return (1.0 - aux[-1]) * (y >= 0) + aux[-1] * self.count.cdf(y, trials, eta, aux)

    def sample(
        self, rng: np.random.Generator, trials: Any, eta: np.ndarray, aux: np.ndarray
    ) -> np.ndarray:
        counts = self.count.sample(rng, trials, eta, aux)
        return counts * (rng.random(np.shape(counts)) < aux[-1])

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        """As if half of the zeros were in excess."""
        level, aux = self.count.start(response, offset)
        psi = 1 - 0.5 * (response.total(response.y == 0) + 1) / (response.total(1.0) + 2)
        return level - math.log(psi), np.append(aux, psi)


@dataclass(frozen=True)
class ZeroInflatedNegativeBinomial(ZeroInflatedPoisson):
    name = "zero_inflated_negativebinomial"
    special_cases = (("poisson", 2), ("negativebinomial", 1), ("zero_inflated_poisson", 1))
    count = NegativeBinomial("log")  # type: ignore[assignment]
    stages = NEGATIVE_BINOMIAL
