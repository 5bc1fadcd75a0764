"""Successes whose probability is drawn for each row from a beta distribution with sum `kappa`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import (
    log_rising_count,
)
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Family, Limit
from pmglmm.families.categories.binomial import Binomial
from pmglmm.families.continuous.beta import Beta
from pmglmm.families.links import BINARY_LINKS

LARGEST_KAPPA = 1e40  # stands for infinity


@dataclass(frozen=True)
class BetaBinomial(Binomial):
    name = "beta_binomial"
    links = tuple(BINARY_LINKS)
    special_cases = (("binomial", 1),)  # type: ignore[assignment]
    latent_noise = False
    log_concave = False
    tuned = None
    log_tails = Family.log_tails  # type: ignore[assignment]

    @property
    def aux(self) -> tuple[Aux, ...]:
        return (Aux("kappa", "positive"),)

    def logp(self, y: Any, p: Any, kappa: Any, trials: Any = 1.0) -> Any:  # type: ignore[override]
        """The binomial density times a factor that goes to 1 as `kappa` grows."""
        log_kappa = np.log(np.minimum(kappa, LARGEST_KAPPA))
        successes = log_rising_count(y, log_kappa + np.log(p))
        failures = log_rising_count(trials - y, log_kappa + np.log(1 - p))
        factor = successes + failures - log_rising_count(trials, log_kappa)
        return super().logp(y, p, trials) + factor

    def variance(self, eta: np.ndarray, aux: np.ndarray, trials: Any = 1.0) -> np.ndarray:
        return Binomial(self.link).variance(eta, aux) * (1.0 + (trials - 1.0) / (aux[0] + 1.0))

    def cdf(
        self, y: np.ndarray, eta: np.ndarray, aux: np.ndarray, trials: Any = 1.0, **columns: Any
    ) -> np.ndarray:
        total = np.zeros(np.broadcast_shapes(np.shape(y), np.shape(eta)))
        for k in np.arange(np.max(np.minimum(np.floor(y), trials)) + 1):
            mass = np.exp(self.log_density(np.minimum(k, trials), eta, aux, trials=trials))
            total = total + mass * ((k <= y) & (k <= trials))
        return total

    def sample(
        self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray, trials: Any = 1
    ) -> np.ndarray:
        kappa: Any = [np.minimum(aux[0], LARGEST_KAPPA)]
        p = Beta(self.link).sample(rng, eta, kappa)
        return rng.binomial(np.asarray(trials, dtype=np.int64), p)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        return super().start(response, offset)[0], np.array([10.0])

    def limits(self, aux: np.ndarray) -> list[Limit]:
        message = (
            "kappa is infinite: there is no overdispersion beyond what the rest of the model "
            'explains. The other estimates are those of family="binomial".'
        )
        return [Limit(0, math.inf, message)]
