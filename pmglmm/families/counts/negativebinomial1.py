"""Counts with variance mean (1 + phi): a negative binomial whose shape is mean / phi."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import Tails, beta_tails, gammaln, log_rising_count
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Limit
from pmglmm.families.counts.poisson import LARGEST_MEAN, CountFamily

LEAST_PHI = 1e-30  # stands for zero


@dataclass(frozen=True)
class NegativeBinomial1(CountFamily):
    name = "negativebinomial1"
    special_cases = (("poisson", 1),)

    @property
    def log_concave(self) -> bool:
        """The rising factorial of the shape is convex in its logarithm."""
        return False

    @property
    def aux(self) -> tuple[Aux, ...]:
        return (Aux("phi", "positive"),)

    def logp(self, y: Any, mean: Any, phi: Any) -> Any:
        eta, phi = np.log(mean), np.maximum(phi, LEAST_PHI)
        ways = log_rising_count(y, eta - np.log(phi)) - gammaln(y + 1)
        return ways + y * (eta - np.log1p(phi)) - mean * (np.log1p(phi) / phi)

    def log_tails(self, y: Any, mean: Any, phi: Any) -> Tails:
        phi = np.maximum(phi, LEAST_PHI)
        return beta_tails(mean / phi, y + 1, -np.log(phi))

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self.mean(eta, aux) * (1.0 + aux[0])

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        mean, phi = np.minimum(self.mean_to_draw(eta), LARGEST_MEAN), np.maximum(aux[0], LEAST_PHI)
        return rng.poisson(np.minimum(rng.gamma(mean / phi, phi), LARGEST_MEAN))

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        """A quarter of the excess variance may be the rows' own."""
        mean, spread = response.moments(response.y)
        return super().start(response, offset)[0], np.array([max(spread**2 / mean / 4, 0.5)])

    def limits(self, aux: np.ndarray) -> list[Limit]:
        message = (
            "phi is zero: there is no overdispersion beyond what the rest of the model explains. "
            'The other estimates are those of family="poisson".'
        )
        return [Limit(0, 0.0, message)]
