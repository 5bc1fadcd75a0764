"""Unordered categories, coded from 0, with log(P(y = k) / P(y = 0)) = eta[k - 1]."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import log_share
from pmglmm.core.problem import INTERCEPT, Response
from pmglmm.families.base import is_count
from pmglmm.families.categories.binomial import Binomial
from pmglmm.families.categories.by_category import ByCategory

# Moved by less than this on the log scale, a probability that has underflowed is still negligible.
SAFE_MOVE = 200.0


def _log_probabilities(eta: np.ndarray) -> np.ndarray:
    whole = np.concatenate([np.zeros_like(eta[..., :1]), eta], axis=-1)
    whole = whole - whole.max(axis=-1, keepdims=True)
    return whole - np.log(np.exp(whole).sum(axis=-1, keepdims=True))


@dataclass(frozen=True)
class Categorical(ByCategory):
    levels: tuple[str, ...] = ("0", "1")

    name = "categorical"
    latent_noise = True
    links = ("logit",)
    has_categories = True
    support = "whole codes from 0 up to the number of columns of eta"
    remedy = "Code the base category as 0, and give eta a column for each of the others."
    instead = 'Model one category against the rest, with family="bernoulli".'

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"levels": self.levels}

    def for_levels(self, levels: tuple[str, ...] | None) -> "Categorical":
        self.check_categories(levels := levels or self.levels)
        return replace(self, levels=levels)

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return self.levels[1:]

    @property
    def effect_names(self) -> tuple[str, ...]:
        return tuple(f"{INTERCEPT}[{level}]" for level in self.levels[1:])

    def logp(self, y: Any, eta: Any) -> Any:
        own: Any = 0.0
        for k, log_odds in enumerate(eta, start=1):
            own = np.where(y == k, log_odds, own)
        return log_share(own, [*eta, 0.0])

    def in_support(self, y: np.ndarray) -> np.ndarray:
        return is_count(y) & (y < len(self.levels))

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """The probabilities of all categories."""
        return np.exp(_log_probabilities(self._by_predictor(eta)))

    def weighted_mean(
        self, eta: np.ndarray, effects: np.ndarray, weights: np.ndarray, aux: np.ndarray
    ) -> np.ndarray:
        """Effects multiply the odds, so the average is two products of matrices."""
        if effects.ndim > 2 or np.abs(effects).max() > SAFE_MOVE:
            return super().weighted_mean(eta, effects, weights, aux)
        typical, ratios = self.mean(eta, aux), self.mean(effects, aux)
        return typical * ((weights / (typical @ ratios.T)) @ ratios)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[Any, np.ndarray]:
        """An intercept for each predictor."""
        counts = np.bincount(response.y.astype(np.int64), response.weights, len(self.levels)) + 0.5
        return np.log(counts[1:] / counts[0]), np.empty(0)

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        return Binomial("logit").max_step(total_trials)
