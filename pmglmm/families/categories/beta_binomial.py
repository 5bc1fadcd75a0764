"""Successes whose probability is drawn for each row from a beta distribution with sum `kappa`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import Tails, beta_binomial_sum, log1mexp, log_rising_count
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Limit
from pmglmm.families.categories.binomial import Binomial
from pmglmm.families.continuous.beta import Beta
from pmglmm.families.links import BINARY_LINKS

LARGEST_KAPPA = 1e40  # stands for infinity
RARE = 0.01  # a mean below which the chance of any success is summed, and not taken from 1


@dataclass(frozen=True)
class BetaBinomial(Binomial):
    name = "beta_binomial"
    links = tuple(BINARY_LINKS)
    special_cases = (("binomial", 1),)  # type: ignore[assignment]
    latent_noise = False
    log_concave = False
    tuned = None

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

    def log_tails(self, y: Any, p: Any, kappa: Any, trials: Any = 1.0) -> Tails:  # type: ignore[override]
        """The tail that leads away from the mean is summed: of the failures, if it is the upper."""
        past, total = y + RARE > trials * p, np.minimum(kappa, LARGEST_KAPPA)
        a, b = total * np.where(past, 1 - p, p), total * np.where(past, p, 1 - p)
        terms = beta_binomial_sum(a, b, np.where(past, trials - y - 1, y), trials)
        outer = self.logp(np.where(past, y + 1, y), p, kappa, trials) + np.log(terms)
        inner = log1mexp(outer)
        return Tails(np.where(past, inner, outer), np.where(past, outer, inner))

    def variance(self, eta: np.ndarray, aux: np.ndarray, trials: Any = 1.0) -> np.ndarray:
        return Binomial(self.link).variance(eta, aux) * (1.0 + (trials - 1.0) / (aux[0] + 1.0))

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
