"""Ordered categories whose thresholds differ between clusters, and yet stay in order.

P(y <= k) = F(cut[k] - eta[0]), where cut[0] is threshold[0], and the gap from cut[k - 1] to cut[k]
is that between those thresholds times exp(eta[k]).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import clamp
from pmglmm.core.problem import INTERCEPT
from pmglmm.families.categories.by_category import ByCategory
from pmglmm.families.categories.cumulative import Cumulative
from pmglmm.families.links import BINARY_LINKS

LARGEST_LOG_GAP = 100.0  # either way; the cube of such a gap, or of its inverse, is still finite
# Under the logit, a gap's tail is exp(-exp(eta)), as that of a count. The others' are sharper.
LOG_GAP_STEPS = {"logit": 0.5, "probit": 0.3, "cloglog": 0.2}


@dataclass(frozen=True)
class ClusterThresholds(ByCategory, Cumulative):
    levels: tuple[str, ...] = ("0", "1")

    spelling = 'thresholds="cluster"'
    instead = 'Use thresholds="shared".'
    links = tuple(LOG_GAP_STEPS)
    thresholds = "cluster"
    needs_clusters = True

    @property
    def log_concave(self) -> bool:
        return False

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"levels": self.levels}

    def for_levels(self, levels: tuple[str, ...] | None) -> "ClusterThresholds":
        self.check_categories(levels := levels or self.levels)
        return replace(self, levels=levels, n_categories=len(levels))

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return ("shift", *self.effect_names[1:])

    @property
    def effect_names(self) -> tuple[str, ...]:
        """A gap is the width of a category that has others on both sides."""
        return (INTERCEPT, *(f"log_gap[{level}]" for level in self.levels[1:-1]))

    def logp(self, y: Any, eta: Any, *thresholds: Any) -> Any:
        """From the lower end of the row's own category, so that a narrow one keeps its width."""
        past, width = eta[0] - thresholds[0], np.where(y == 0, 0.0, np.inf)
        for k in range(1, len(thresholds)):
            log_gap = eta[k] + np.log(thresholds[k] - thresholds[k - 1])
            gap = np.exp(clamp(log_gap, -LARGEST_LOG_GAP, LARGEST_LOG_GAP))
            past, width = past - np.where(y > k, gap, 0.0), np.where(y == k, gap, width)
        return BINARY_LINKS[self.link].log_between(np.where(y == 0, -np.inf, 0.0), width, past)

    def _cuts(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """Less the shift, and with the thresholds along the first axis."""
        logs = np.clip(eta[..., 1:], -LARGEST_LOG_GAP, LARGEST_LOG_GAP)
        steps = np.concatenate([aux[0] - eta[..., :1], np.diff(aux) * np.exp(logs)], axis=-1)
        return np.cumsum(np.moveaxis(steps, -1, 0), axis=0)

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            below = BINARY_LINKS[self.link].probability(self._cuts(self._by_predictor(eta), aux))
        return np.moveaxis(np.diff(below, axis=0, prepend=0.0, append=1.0), 0, -1)

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        return np.minimum(super().max_step(total_trials), LOG_GAP_STEPS[self.link])
