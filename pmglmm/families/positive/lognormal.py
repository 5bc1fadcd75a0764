"""Positive responses whose logarithm is normal, with mean `eta` and standard deviation `sigma`."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmglmm.compiler.expressions import Tails
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.continuous.gaussian import Gaussian
from pmglmm.families.positive.shared import TINY, PositiveFamily

NORMAL = Gaussian("identity")


@dataclass(frozen=True)
class LogNormal(PositiveFamily):
    name = "lognormal"
    links = ("log",)  # of the median, which is the identity of the mean of log y
    link_synonyms: ClassVar[dict[str, str]] = {"identity": "log"}
    note = "exp(eta) is the median of the response, and sigma the sd of its logarithm."

    @property
    def aux(self) -> tuple[Aux, ...]:
        return NORMAL.aux

    def logp(self, y: Any, median: Any, sigma: Any) -> Any:
        return NORMAL.logp(np.log(y), np.log(median), sigma) - np.log(y)

    def log_tails(self, y: Any, median: Any, sigma: Any) -> Tails:
        return NORMAL.log_tails(np.log(y), np.log(median), sigma)

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self.inverse_link(eta + 0.5 * aux[0] ** 2)

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self.mean(eta, aux) ** 2 * np.expm1(aux[0] ** 2)

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return np.maximum(rng.lognormal(eta, aux[0]), TINY)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        return NORMAL.start(Response(np.log(response.y), weights=response.weights), offset)

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        return NORMAL.max_step(total_trials)
