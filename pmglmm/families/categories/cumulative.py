"""Ordered categories, coded from 0, with P(y <= k) = F(threshold[k] - eta).

A row's category lies between a lower and an upper threshold, of which one may be infinite.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Family, is_count
from pmglmm.families.categories.binomial import Binomial
from pmglmm.families.links import (
    BINARY_LINKS,
)


def _ends(y: Any, thresholds: Any) -> tuple[Any, Any]:
    """The thresholds below and above each category."""
    lower: Any = -np.inf
    upper: Any = np.inf
    for k, cut in enumerate(thresholds):
        lower, upper = np.where(y == k + 1, cut, lower), np.where(y == k, cut, upper)
    return lower, upper


@dataclass(frozen=True)
class Cumulative(Family):
    n_categories: int = 2

    name = "cumulative"
    latent_noise = True
    links = tuple(BINARY_LINKS)
    has_categories = ordered = True
    support = "whole codes from 0 up to the number of thresholds"
    remedy = "Code the lowest category as 0, and give one threshold fewer than categories."

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"levels": tuple(map(str, range(self.n_categories)))}

    def for_levels(self, levels: tuple[str, ...] | None) -> Family:
        return self if levels is None else replace(self, n_categories=len(levels))

    @property
    def log_concave(self) -> bool:
        return BINARY_LINKS[self.link].log_concave

    @property
    def aux(self) -> tuple[Aux, ...]:
        return (Aux("threshold", "ordered", self.n_categories - 1),)

    def from_predictors(self, *eta: Any) -> Any:
        return eta[0]

    def logp(self, y: Any, eta: Any, *thresholds: Any) -> Any:
        return BINARY_LINKS[self.link].log_between(*_ends(y, thresholds), eta)

    def in_support(self, y: np.ndarray) -> np.ndarray:
        return is_count(y) & (y < self.n_categories)

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """The probabilities of the categories, along a new last axis."""
        codes = np.arange(self.n_categories, dtype=float)
        return np.exp(np.stack([self.log_density(k, eta, aux) for k in codes], axis=-1))

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """Of each category's indicator, so shaped like `mean`."""
        probabilities = self.mean(eta, aux)
        return probabilities * (1.0 - probabilities)

    def cdf(self, y: np.ndarray, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        upper = _ends(np.floor(y), aux)[1]
        finite = upper < np.inf
        inside = BINARY_LINKS[self.link].probability(np.where(finite, upper, 0.0) - eta)
        return np.where(finite, inside, 1.0 * (y >= 0))

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        uniform = rng.random(np.broadcast_shapes(np.shape(eta), np.shape(aux[0])))
        passed = (uniform >= BINARY_LINKS[self.link].probability(t - eta) for t in aux)
        return sum(passed, np.zeros(uniform.shape, dtype=np.int64))

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        """The thresholds carry the response's level, so the intercept is 0."""
        counts = np.bincount(response.y.astype(np.int64), response.weights, self.n_categories) + 0.5
        thresholds = map(BINARY_LINKS[self.link].eta, np.cumsum(counts)[:-1] / counts.sum())
        return 0.0, np.array(list(thresholds)) + (0.0 if offset is None else offset.mean())

    def side(self, y: np.ndarray) -> np.ndarray:
        return (y == self.n_categories - 1) * 1.0 - (y == 0)

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        """As for a yes/no response, but a row has two thresholds and so twice the poles."""
        return Binomial(self.link).max_step(2 * total_trials)
