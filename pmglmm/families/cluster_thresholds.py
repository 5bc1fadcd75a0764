"""Ordered categories whose thresholds differ between clusters, and yet stay in order.

P(y <= k) = F(cut[k] - eta[0]), where cut[0] is threshold[0], and the gap from cut[k - 1] to cut[k]
is that between those thresholds times exp(eta[k]).
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import clamp
from pmglmm.core.problem import INTERCEPT, Response
from pmglmm.families.base import joined
from pmglmm.families.cumulative import STAGES, Cumulative
from pmglmm.families.link import LINKS
from pmglmm.families.links import BINARY_LINKS
from pmglmm.families.vector import VectorFamily
from pmglmm.families.vector_rows import SECOND, THIRD, Row, row_at
from pmglmm.simd import Kernel, Vec, Vectors, helper, inline, lanes

LARGEST_LOG_GAP = 100.0  # either way; the cube of such a gap, or of its inverse, is still finite
# Under the logit, a gap's tail is exp(-exp(eta)), as that of a count. The others' are sharper.
LOG_GAP_STEPS = {"logit": 0.5, "probit": 0.3, "cloglog": 0.2}

# A row's category begins at `start` and is `width` wide. Its log-density's derivatives are named by
# those letters: `sw` is once in each. `found.kept` holds the slope of `start` in each predictor.


@inline
def _width_slope(y: Vec, width: Vec, a: int) -> Vec:
    return np.where(y == a, width, 0.0)


@helper
def _second(q: int, y: Vec, width: Vec, partials: tuple, found: Row) -> None:
    ss, sw, ww = partials
    for a in range(q):
        by_start = ss * found.kept[a] + sw * _width_slope(y, width, a)
        by_width = sw * found.kept[a] + ww * _width_slope(y, width, a)
        for b in range(q):
            found.second[a * q + b] = by_start * found.kept[b] + by_width * _width_slope(
                y, width, b
            )
        if a:
            found.second[a * q + a] += found.first[a]


@helper
def _third(q: int, y: Vec, width: Vec, partials: tuple, form: Vectors, found: Row) -> None:
    ss, sw, ww, sss, ssw, sww, www = partials
    by_start = by_width = lanes(0.0)
    for a in range(q):
        s, w = found.kept[a], _width_slope(y, width, a)
        form_s = form_w = lanes(0.0)
        for b in range(q):
            form_s += form[a * q + b] * found.kept[b]
            form_w += form[a * q + b] * _width_slope(y, width, b)
        by_start += (sss * s + ssw * w) * form_s + (ssw * s + sww * w) * form_w
        by_width += (ssw * s + sww * w) * form_s + (sww * s + www * w) * form_w
        found.third[a] = 0.0
        if a:  # a gap is its own derivative
            own, one, two = form[a * q + a], ss * s + sw * w, sw * s + ww * w
            by_start, by_width = by_start + own * one, by_width + own * two
            found.third[a] = 2.0 * (one * form_s + two * form_w) + own * found.first[a]
    for a in range(q):
        found.third[a] += by_start * found.kept[a] + by_width * _width_slope(y, width, a)


@cache
def _row(link: str) -> Kernel:
    """A row is in the lowest, middle or highest of three categories, cut at 0 and `width`."""
    prepare, rest = STAGES[link].prepare, STAGES[link].rest
    density, slopes = rest.log_density, rest.derivatives
    cut_slopes: Any = rest.aux_derivatives

    def row(q: int, y: Vectors, eta: Vectors, order: int, form: Vectors, out: Vectors) -> int:
        found, code, past, width = row_at(q, out), y[0], eta[0], lanes(0.0)
        found.kept[0] = -1.0
        for a in range(1, q):
            gap = np.exp(np.minimum(np.maximum(eta[a], -LARGEST_LOG_GAP), LARGEST_LOG_GAP))
            found.kept[a], width = np.where(code > a, gap, 0.0), np.where(code == a, gap, width)
            past -= found.kept[a]
        place, cuts = np.where(code == q, 2.0, np.minimum(code, 1.0)), out
        cuts[0], cuts[1] = 0.0, width
        part, _, pair = prepare(place, cuts, 2)
        value = part + density(place, pair, past, cuts)
        s, ss, sss = slopes(place, pair, past, cuts)
        w, sw, ssw = cut_slopes(place, pair, past, cuts, 1)
        middle = place == 1.0
        w, sw, ssw = (
            np.where(middle, w, 0.0),
            np.where(middle, -sw, 0.0),
            np.where(middle, ssw, 0.0),
        )
        found.value[0], s, sss = value, -s, -sss
        for a in range(q):
            found.first[a] = s * found.kept[a] + w * _width_slope(code, width, a)
        if order >= SECOND:
            # The probability is a difference of a term for each cut, which gives the rest.
            ww = sw + (s - w) * w
            _second(q, code, width, (ss, sw, ww), found)
            if order == THIRD:
                sww = ssw + ss * w + (s - 2.0 * w) * sw
                www = sww + (s - w) * (ww - w * w)
                _third(q, code, width, (ss, sw, ww, sss, ssw, sww, www), form, found)
        return 0

    return Kernel(row, (prepare, density, slopes, cut_slopes))


@dataclass(frozen=True)
class ClusterThresholds(VectorFamily, Cumulative):
    levels: tuple[str, ...] = ("0", "1")

    spelling = 'thresholds="cluster"'
    instead = 'Use thresholds="shared".'
    needs_clusters = True

    @property
    def log_concave(self) -> bool:
        return False

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"thresholds": "cluster", "levels": self.levels}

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
        return LINKS[self.link].log_between(np.where(y == 0, -np.inf, 0.0), width, past)

    @property
    def row(self) -> Kernel:
        return _row(self.link)

    def shift(self, aux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps, axes = np.diff(aux), np.eye(len(aux))
        with np.errstate(all="ignore"):
            logs, slopes = np.log(np.where(gaps > 0, gaps, np.nan)), np.diff(axes).T / gaps[:, None]
        return np.append(-aux[0], logs), np.vstack([-axes[:1], slopes])

    def _cuts(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """Less the shift, and with the thresholds along the first axis."""
        logs = np.clip(eta[..., 1:], -LARGEST_LOG_GAP, LARGEST_LOG_GAP)
        steps = np.concatenate([aux[0] - eta[..., :1], np.diff(aux) * np.exp(logs)], axis=-1)
        return np.cumsum(np.moveaxis(steps, -1, 0), axis=0)

    def log_density(
        self, y: np.ndarray, trials: Any, eta: np.ndarray, aux: np.ndarray
    ) -> np.ndarray:
        with np.errstate(all="ignore"):
            formulas = joined(STAGES[self.link], len(aux))
            return formulas.log_density(y, 1.0, np.zeros(len(y)), self._cuts(eta, aux))

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            below = BINARY_LINKS[self.link].probability(self._cuts(eta, aux))
        return np.moveaxis(np.diff(below, axis=0, prepend=0.0, append=1.0), 0, -1)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        return super().start(response, None if offset is None else offset[:, 0])

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        return np.minimum(super().max_step(total_trials), LOG_GAP_STEPS[self.link])
