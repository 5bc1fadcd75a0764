"""A count with probability `psi`, and otherwise a zero.

A zero's density falls from 1 to 1 - psi as eta rises, so a cluster may have several peaks.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmglmm.compiler.expressions import Tails
from pmglmm.core.problem import Response
from pmglmm.families.counts.negativebinomial import NegativeBinomial
from pmglmm.families.counts.poisson import Poisson
from pmglmm.families.counts.zeros import SLIVER, WithZeros, with_zeros


@dataclass(frozen=True)
class ZeroInflatedPoisson(WithZeros):
    name = "zero_inflated_poisson"
    special_cases: ClassVar[tuple[tuple[str, int], ...]] = (("poisson", 1),)
    note = "psi is the probability of the count process, and 1 - psi that of an excess zero."
    count = Poisson("log")
    at_one = 'The other estimates are those of family="{}".'

    def logp(self, y: Any, mean: Any, *aux: Any, **columns: Any) -> Any:
        *own, psi = aux
        count = self.count.logp(y, mean, *own, **columns) + np.log(psi)
        zero = self.count.logp(0.0, mean, *own, **columns) + np.log(psi + SLIVER)
        return np.where(y > 0, count, np.logaddexp(zero, np.log(1 - psi + SLIVER)))

    def log_tails(self, y: Any, mean: Any, *aux: Any, **columns: Any) -> Tails:
        return with_zeros(self.count.log_tails(y, mean, *aux[:-1], **columns), aux[-1])

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return aux[-1] * self.count.mean(eta, aux)

    def variance(self, eta: np.ndarray, aux: np.ndarray, **columns: Any) -> np.ndarray:
        with np.errstate(over="ignore"):
            between = (1.0 - aux[-1]) * self.count.mean(eta, aux) ** 2 * self.size(**columns)
        return aux[-1] * (self.count.variance(eta, aux) + between)

    def sample(
        self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray, **columns: Any
    ) -> np.ndarray:
        counts = self.count.sample(rng, eta, aux, **columns)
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
