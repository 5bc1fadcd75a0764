"""Successes out of a known number of trials."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmglmm.compiler.expressions import Tails, beta_tails, gammaln, xlogy
from pmglmm.core.problem import Response
from pmglmm.families.base import Family, LogisticTerm, is_count
from pmglmm.families.links import BINARY_LINKS, UNIT


@dataclass(frozen=True)
class Binomial(Family):
    name = "binomial"
    special_cases = (("bernoulli", 0), ("binomial", 0))
    links: ClassVar[tuple[str, ...]] = (*BINARY_LINKS, "log")
    mean_range = UNIT
    counts_successes = True
    columns: ClassVar[tuple[str, ...]] = ("trials",)
    support = "whole numbers of successes, from 0 to the number of trials"
    remedy = (
        "Give the trials too: as cbind(successes, failures) in a formula, "
        "or as trials= in a PyMC model."
    )

    @property
    def latent_noise(self) -> bool:  # type: ignore[override]
        return self.link in BINARY_LINKS

    @property
    def log_concave(self) -> bool:
        return self.link in BINARY_LINKS and BINARY_LINKS[self.link].log_concave

    def logp(self, y: Any, p: Any, trials: Any = 1.0) -> Any:
        ways = gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
        return xlogy(y, p) + xlogy(trials - y, 1 - p) + ways

    def log_tails(self, y: Any, p: Any, trials: Any = 1.0) -> Tails:
        return beta_tails(trials - y, y + 1, np.log(1 - p) - np.log(p))

    @property
    def tuned(self) -> str | None:
        return self.link if self.link in ("logit", "probit", "cloglog") else None

    def logistic_terms(self, y: Any, eta: Any, trials: Any = 1.0) -> tuple[Any, list[LogisticTerm]]:
        return 0.0, [LogisticTerm(y, trials, eta)]

    def in_support(self, y: np.ndarray, trials: Any = 1.0) -> np.ndarray:
        return is_count(y) & (y <= trials)

    def variance(self, eta: np.ndarray, aux: np.ndarray, trials: Any = 1.0) -> np.ndarray:
        return self.mean(eta, aux) * np.exp(self.log_density(np.zeros(()), eta, aux))

    def sample(
        self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray, trials: Any = None
    ) -> np.ndarray:
        if trials is None:
            return (rng.random(np.shape(eta)) < self.mean_to_draw(eta)).astype(np.int64)
        return rng.binomial(np.asarray(trials, dtype=np.int64), self.mean_to_draw(eta))

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        trials = response.total(self.size(**response.columns))
        return self.level((response.total(response.y) + 0.5) / (trials + 1), offset), np.empty(0)

    def side(self, y: np.ndarray, trials: Any = 1.0) -> np.ndarray:
        return self.side_of_mean((y == trials) * 1.0 - (y == 0))

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        many, extra = BINARY_LINKS.get(self.link, BINARY_LINKS["cloglog"]).steps
        return many + extra / np.maximum(total_trials, 1.0) ** 0.4


@dataclass(frozen=True)
class Bernoulli(Binomial):
    name = "bernoulli"
    columns = ()
    support = "a response of 0 or 1"
    remedy = 'Recode it, or use family="binomial" for successes out of several trials.'

    def logp(self, y: Any, p: Any, trials: Any = 1.0) -> Any:
        return np.where(y <= trials, xlogy(y, p) + xlogy(trials - y, 1 - p), -np.inf)
