"""Ordered categories, coded from 0, with P(y <= k) = F((threshold[k] - eta) / scale).

A row's category lies between a lower and an upper threshold, of which one may be infinite. The
scale is 1 unless it has a formula.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import pick
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Family, LogisticTerm, is_count
from pmglmm.families.categories.binomial import Binomial
from pmglmm.families.links import BINARY_LINKS


@dataclass(frozen=True)
class Cumulative(Family):
    n_categories: int = 2
    scaled: bool = field(default=False, kw_only=True)

    name = "cumulative"
    latent_noise = True
    links = tuple(BINARY_LINKS)
    has_categories = ordered = True
    support = "whole codes from 0 up to the number of thresholds"
    remedy = "Code the lowest category as 0, and give one threshold fewer than categories."

    def _state(self) -> dict[str, Any]:
        state = super()._state() | {"levels": tuple(map(str, range(self.n_categories)))}
        return state | ({"formulas": self.anchored} if self.scaled else {})

    def for_formulas(self, names: Sequence[str]) -> Family:
        return replace(self, scaled=True) if names and not self.makes_predictors else self

    @property
    def anchored(self) -> tuple[str, ...]:  # type: ignore[override]
        """The thresholds would trade with a scale that all rows share."""
        return ("scale",) * self.scaled

    def for_levels(self, levels: tuple[str, ...] | None) -> Family:
        return self if levels is None else replace(self, n_categories=len(levels))

    @property
    def log_concave(self) -> bool:
        return BINARY_LINKS[self.link].log_concave

    @property
    def aux(self) -> tuple[Aux, ...]:
        return *self._of_thresholds, *(Aux(name, "positive") for name in self.anchored)

    @property
    def _of_thresholds(self) -> tuple[Aux, ...]:
        return (Aux("threshold", "ordered", self.n_categories - 1),)

    @property
    def threshold_slopes(self) -> np.ndarray:
        return np.eye(self.n_categories - 1)

    def _thresholds(self, aux: Any) -> Any:
        return aux[: self.n_categories - 1]

    def _threshold(self, k: Any, aux: Any) -> Any:
        """Each row's k-th."""
        return pick(k, *self._thresholds(aux))

    def _standard(self, x: Any, aux: Any) -> Any:
        """In the scale of the noise."""
        return x / aux[-1] if self.scaled else x

    def _above(self, y: Any, aux: Any, beyond: float) -> Any:
        """The threshold above category y in that scale, or `beyond` if there is none."""
        exists = (y >= 0) & (y < self.n_categories - 1)
        return np.where(exists, self._standard(self._threshold(y, aux), aux), beyond)

    def from_predictors(self, *eta: Any) -> Any:
        return eta[0]

    def logp(self, y: Any, eta: Any, *aux: Any) -> Any:
        lower, upper = self._above(y - 1, aux, -np.inf), self._above(y, aux, np.inf)
        return BINARY_LINKS[self.link].log_between(lower, upper, self._standard(eta, aux))

    @property
    def tuned(self) -> str | None:
        plain = not (self.scaled or self.makes_predictors)
        return "logistic" if plain and self.link == "logit" else None

    def logistic_terms(self, y: Any, eta: Any, *aux: Any) -> tuple[Any, list[LogisticTerm]]:
        """A row passes its lower threshold, and fails at its upper one."""
        has_lower, has_upper = 1.0 * (y > 0), 1.0 * (y < self.n_categories - 1)
        passes = LogisticTerm(has_lower, has_lower, eta - self._threshold(y - 1, aux))
        return 0.0, [passes, LogisticTerm(0.0, has_upper, eta - self._threshold(y, aux))]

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

    def cdf(self, y: np.ndarray, eta: np.ndarray, aux: np.ndarray, **columns: Any) -> np.ndarray:
        eta, upper = self._standard(eta, aux), self._above(np.floor(y), aux, np.inf)
        finite = upper < np.inf
        inside = BINARY_LINKS[self.link].probability(np.where(finite, upper, 0.0) - eta)
        return np.where(finite, inside, 1.0 * (y >= 0))

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        eta, *thresholds = (self._standard(x, aux) for x in (eta, *self._thresholds(aux)))
        uniform = rng.random(np.broadcast_shapes(np.shape(eta), np.shape(thresholds[0])))
        passed = (uniform >= BINARY_LINKS[self.link].probability(t - eta) for t in thresholds)
        return sum(passed, np.zeros(uniform.shape, dtype=np.int64))

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        """The thresholds carry the response's level, so the intercept is 0."""
        counts = np.bincount(response.y.astype(np.int64), response.weights, self.n_categories) + 0.5
        thresholds = map(BINARY_LINKS[self.link].eta, np.cumsum(counts)[:-1] / counts.sum())
        shifted = np.array(list(thresholds)) + (0.0 if offset is None else offset.mean())
        return 0.0, np.append(self._nearest(shifted), np.ones(len(self.anchored)))

    def _nearest(self, thresholds: np.ndarray) -> np.ndarray:
        """The values of `aux` that come nearest to these."""
        return thresholds

    def side(self, y: np.ndarray) -> np.ndarray:
        return (y == self.n_categories - 1) * 1.0 - (y == 0)

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        """As for a yes/no response, but a row has two thresholds and so twice the poles."""
        return Binomial(self.link).max_step(2 * total_trials)
