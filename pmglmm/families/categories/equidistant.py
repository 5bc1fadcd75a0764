"""Ordered categories whose thresholds are threshold[0] + k spacing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.core.parameters import Aux
from pmglmm.families.base import Family
from pmglmm.families.categories.cumulative import Cumulative


@dataclass(frozen=True)
class Equidistant(Cumulative):
    thresholds = "equidistant"

    def for_levels(self, levels: tuple[str, ...] | None) -> Family:
        if levels is not None and len(levels) < 3:
            raise ValueError(
                'thresholds="equidistant" needs three or more categories: two have one threshold, '
                "and so no spacing. Leave it out."
            )
        return super().for_levels(levels)

    def for_formulas(self, names: Any) -> Family:
        if "spacing" in names:
            raise ValueError(
                '"spacing" takes no formula. For categories that are wider in some rows, give one '
                'to "scale".'
            )
        return super().for_formulas(names)

    @property
    def _of_thresholds(self) -> tuple[Aux, ...]:
        return Aux("threshold", "ordered", 1), Aux("spacing", "positive")

    @property
    def threshold_slopes(self) -> np.ndarray:
        return np.vander(np.arange(self.n_categories - 1.0), 2, increasing=True)

    def _thresholds(self, aux: Any) -> Any:
        return [self._threshold(k, aux) for k in range(self.n_categories - 1)]

    def _threshold(self, k: Any, aux: Any) -> Any:
        return aux[0] + k * aux[1]

    def _nearest(self, thresholds: np.ndarray) -> np.ndarray:
        return np.array([thresholds[0], np.diff(thresholds).mean()])
