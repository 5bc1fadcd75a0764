"""Censors new responses as the observed ones were, by the conditional bootstrap.

A censored row keeps its limit. Any other had one beyond its response, which is drawn from Kaplan
and Meier's estimate of the limits' distribution. A limit that all rows share therefore stays.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pmglmm.core.problem import Response
from pmglmm.families import Family
from pmglmm.families.limited import STATUS

CERTAIN = 1.0 - 1e-15  # a hazard of one, whose logarithm is finite


class UpperLimits:
    """Draws for each row the value from which on its response is censored."""

    def __init__(self, y: np.ndarray, censored: np.ndarray, entry: Any, gap: float) -> None:
        """A limit is known to be at least `gap` above a response that it did not censor."""
        limits, counts = np.unique(y[censored], return_counts=True)
        entered = np.searchsorted(np.sort(np.minimum(entry, y)), limits, "right")
        at_risk = entered - np.searchsorted(np.sort(y), limits, "right") + counts
        self._hazard = np.r_[0.0, -np.log1p(-CERTAIN * counts / at_risk).cumsum()]
        self._passed = self._hazard[np.searchsorted(limits, y + gap)]
        self._limits, self._y, self._censored = np.r_[limits, np.inf], y, censored

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        reached = self._passed + rng.exponential(size=len(self._y))
        drawn = self._limits[np.searchsorted(self._hazard[1:], reached, "right")]
        return np.where(self._censored, self._y, drawn)


class Censoring:
    """Makes the response that would be recorded of a draw, for rows without weights."""

    def __init__(self, family: Family, response: Response) -> None:
        self._response, y, columns = response, response.y, response.columns
        self._event, self._sides = "event" in columns, None
        if "low" in family.limit_columns:
            raise ValueError(
                "Refitting needs new data like the observed, but interval() does not say into "
                "which intervals other responses would have fallen. Use Wald or profile intervals "
                "and tests, or censored(y, status) if each range has one end."
            )
        if self._event:
            left, right = np.zeros(len(y), dtype=bool), columns["event"] == 0
        elif "status" in columns:
            left, right = (columns["status"] == STATUS[side] for side in ("left", "right"))
        else:
            return
        if y[left].max(initial=-np.inf) >= y[right].min(initial=np.inf):
            raise ValueError(
                "Refitting needs new data like the observed, but some left-censored responses are "
                "not below all right-censored ones, so they are not what lies beyond two limits. "
                "Use Wald or profile intervals and tests."
            )
        gap = float(family.discrete and not self._event)  # an event may fall on its limit
        lb, ub = (
            columns.get(name, 1.0) if name in family.limit_columns else sign * np.inf
            for name, sign in (("lb", -1), ("ub", 1))
        )
        self._sides = UpperLimits(-y, left, -ub, gap), UpperLimits(y, right, lb, gap)

    def apply(self, rng: np.random.Generator, y: np.ndarray) -> Response:
        if self._sides is None:
            return replace(self._response, y=y)
        low, high = -self._sides[0].draw(rng), self._sides[1].draw(rng)
        if self._event:
            found = {"event": (y <= high) * 1.0}
        else:
            sides = STATUS["left"], STATUS["right"]
            found = {"status": np.select([y <= low, y >= high], sides, STATUS["none"])}
        columns = {**self._response.columns, **found}
        return replace(self._response, y=np.clip(y, low, high), columns=columns)
