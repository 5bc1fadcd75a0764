"""With probability `psi` a positive number, and otherwise a zero, which says nothing of `eta`."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmglmm.compiler.expressions import Tails
from pmglmm.core.problem import Response
from pmglmm.families.base import Family
from pmglmm.families.counts.zeros import WithZeros, with_zeros
from pmglmm.families.positive.gamma import Gamma
from pmglmm.families.positive.lognormal import LogNormal
from pmglmm.families.positive.shared import TINY


@dataclass(frozen=True)
class HurdleGamma(WithZeros):
    name = "hurdle_gamma"
    support = "numbers from 0 up"
    remedy = "Correct those rows, or choose another family."
    discrete = False
    note = "psi is the probability of a positive value, and 1 - psi that of a zero."
    count: ClassVar[Family] = Gamma("log")
    at_one = 'The other estimates are those of family="{}".'

    def logp(self, y: Any, mean: Any, own: Any, psi: Any) -> Any:
        positive = self.count.logp(np.where(y > 0, y, 1.0), mean, own)
        return np.where(y > 0, np.log(psi) + positive, np.log1p(-psi))

    def log_tails(self, y: Any, mean: Any, own: Any, psi: Any) -> Tails:
        return with_zeros(self.count.tails(y, mean, own), psi)

    def in_support(self, y: np.ndarray) -> np.ndarray:
        return (y == 0) | (y >= TINY)

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return aux[1] * self.count.mean(eta, aux)

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        between = (1.0 - aux[1]) * self.count.mean(eta, aux) ** 2
        return aux[1] * (self.count.variance(eta, aux) + between)

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        values = self.count.sample(rng, eta, aux)
        return np.where(rng.random(np.shape(values)) < aux[1], values, 0.0)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        crossed = response.y > 0
        weights = crossed * (1.0 if response.weights is None else response.weights)
        filled = np.where(crossed, response.y, response.y.max())
        level, aux = self.count.start(Response(filled, weights=weights), offset)
        return level, np.append(aux, (response.total(crossed) + 0.5) / (response.total(1.0) + 1))

    def side(self, y: np.ndarray) -> np.ndarray:
        return np.zeros(len(y))


@dataclass(frozen=True)
class HurdleLogNormal(HurdleGamma):
    name = "hurdle_lognormal"
    link_synonyms = LogNormal.link_synonyms
    count = LogNormal("log")
