"""Ordered categories, coded from 0, with P(y <= k) = F(threshold[k] - eta).

A row's category lies between a lower and an upper threshold, of which one may be infinite.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Family, Pair, RowFormulas, Stages, Three, is_count, joined
from pmglmm.families.binomial import Binomial
from pmglmm.families.link import LINKS
from pmglmm.families.links import (
    BINARY_LINKS,
    NORMAL_PEAK,
    cloglog_derivatives,
    cloglog_log_density,
    logit_derivatives,
    normal_tail,
)
from pmglmm.simd import Floats, Vec, inline

NEGLIGIBLE = 40.0  # standard deviations further out than another, a normal tail is 0 beside it
FAR = 1e3  # standard deviations out, where the probit's derivatives have reached their limits


@inline
def prepare(y: Vec, aux: Floats, n_aux: int) -> tuple[Vec, Vec, Pair]:
    lower, upper = 0.0 * y - np.inf, 0.0 * y + np.inf
    for k in range(n_aux):
        lower, upper = np.where(y == k + 1, aux[k], lower), np.where(y == k, aux[k], upper)
    return 0.0, 0.0, (lower, upper)


@inline
def _at_threshold(y: Vec, i: int, lower: Three, upper: Three) -> Three:
    """The derivatives in threshold i, from those in each row's own two."""
    above, below = y == i + 1, y == i
    return (
        np.where(above, lower[0], np.where(below, upper[0], 0.0)),
        np.where(above, lower[1], np.where(below, upper[1], 0.0)),
        np.where(above, lower[2], np.where(below, upper[2], 0.0)),
    )


# Logit: the probability is F(upper - eta) F(eta - lower) (1 - exp(lower - upper)).


@inline
def logit_prepare(y: Vec, aux: Floats, n_aux: int) -> tuple[Vec, Vec, Pair]:
    pair = prepare(y, aux, n_aux)[2]
    return np.log(-np.expm1(pair[0] - pair[1])), 0.0, pair


@inline
def logit_density(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Vec:
    above, below = eta - pair[0], pair[1] - eta
    a, b = np.exp(-np.abs(above)), np.exp(-np.abs(below))
    return np.minimum(above, 0.0) + np.minimum(below, 0.0) - np.log1p(a + b + a * b)


@inline
def logit_slopes(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Three:
    a = logit_derivatives(1.0, 1.0, eta - pair[0], aux)
    b = logit_derivatives(0.0, 1.0, eta - pair[1], aux)
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inline
def logit_aux_slopes(y: Vec, pair: Pair, eta: Vec, aux: Floats, i: int) -> Three:
    first, second, third = logit_derivatives(np.where(y > i, 1.0, 0.0), 1.0, eta - aux[i], aux)
    d_gap = 1.0 / np.expm1(pair[1] - pair[0])
    return _at_threshold(y, i, (-first - d_gap, -second, -third), (d_gap - first, -second, -third))


# Cloglog: it is exp(-exp(lower - eta)) F(within - eta), for exp(within) = exp(upper) - exp(lower).


@inline
def cloglog_prepare(y: Vec, aux: Floats, n_aux: int) -> tuple[Vec, Vec, Pair]:
    log_gap, _, (lower, upper) = logit_prepare(y, aux, n_aux)
    return 0.0, 0.0, (lower, upper + log_gap)


@inline
def cloglog_density(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Vec:
    one = 0.0 * y + 1.0
    return cloglog_log_density(one, one, pair[1] - eta, aux) - np.exp(pair[0] - eta)


@inline
def cloglog_slopes(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Three:
    one, hazard = 0.0 * y + 1.0, np.exp(pair[0] - eta)
    first, second, third = cloglog_derivatives(one, one, pair[1] - eta, aux)
    return hazard - first, second - hazard, hazard - third


@inline
def cloglog_aux_slopes(y: Vec, pair: Pair, eta: Vec, aux: Floats, i: int) -> Three:
    one, hazard = 0.0 * y + 1.0, np.exp(pair[0] - eta)
    first, second, third = cloglog_derivatives(one, one, pair[1] - eta, aux)
    d_within = np.exp(aux[i] - pair[1])
    a, b, c = d_within * first, -d_within * second, d_within * third
    return _at_threshold(y, i, (-hazard - a, hazard - b, -hazard - c), (a, b, c))


# Probit: it is Φ(near) - Φ(far), once the interval is mirrored so that its middle is below zero.


@inline
def _normal_interval(pair: Pair, eta: Vec) -> tuple[Vec, Pair, Pair, Vec]:
    """The mirror's sign, the two ends, φ at each, and the probability.

    If `near` is negative, the last three are divided by exp(-near²/2), and so cannot underflow.
    """
    lower, upper = pair[0] - eta, pair[1] - eta
    sign, near = np.where(lower + upper > 0.0, -1.0, 1.0), np.minimum(upper, -lower)
    far = np.maximum(np.minimum(lower, -upper), -2.0 * np.abs(near) - NEGLIGIBLE)
    ratio = np.exp(0.5 * (near - far) * (near + far))
    (slow, fast), beyond = normal_tail(np.abs(near)), normal_tail(-far)[0] * ratio
    peak = NORMAL_PEAK * np.where(near < 0.0, 1.0, fast)
    inside = np.where(near < 0.0, slow - beyond, 1.0 - fast * (slow + beyond))
    return sign, (far, near), (peak * ratio, peak), inside


@inline
def probit_density(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Vec:
    _, (_, near), _, inside = _normal_interval(pair, eta)
    return np.log(inside) - 0.5 * near * np.minimum(near, 0.0)


@inline
def _probit_ends(pair: Pair, eta: Vec) -> tuple[Three, Three]:
    """The derivative in the lower and in the upper threshold, each with its first two in eta."""
    sign, (far, near), heights, inside = _normal_interval(pair, eta)
    inverse = 1.0 / inside
    a, b = -heights[0] * inverse, heights[1] * inverse
    from_far, from_near = far + (a + b), near + (a + b)  # relative to the interval's mean
    variance = 1.0 - a * from_far - b * from_near
    out = near < -FAR  # where `from_near` is all rounding error
    a1, b1 = np.where(out, 0.0, a * from_far), np.where(out, 1.0, b * from_near)
    a2 = np.where(out, 0.0, sign * (a1 * from_far - a * variance))
    b2 = np.where(out, 0.0, sign * (b1 * from_near - b * variance))
    kept = sign > 0.0
    return (
        (np.where(kept, a, -b), np.where(kept, a1, b1), np.where(kept, a2, b2)),
        (np.where(kept, b, -a), np.where(kept, b1, a1), np.where(kept, b2, a2)),
    )


@inline
def probit_slopes(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Three:
    lower, upper = _probit_ends(pair, eta)
    return -lower[0] - upper[0], -lower[1] - upper[1], -lower[2] - upper[2]


@inline
def probit_aux_slopes(y: Vec, pair: Pair, eta: Vec, aux: Floats, i: int) -> Three:
    lower, upper = _probit_ends(pair, eta)
    return _at_threshold(y, i, lower, upper)


def _ends(y: Any, thresholds: Any) -> tuple[Any, Any]:
    """The thresholds below and above each category."""
    lower: Any = -np.inf
    upper: Any = np.inf
    for k, cut in enumerate(thresholds):
        lower, upper = np.where(y == k + 1, cut, lower), np.where(y == k, cut, upper)
    return lower, upper


STAGES = {
    link: Stages(first_stage, RowFormulas(*rest))
    for link, first_stage, rest in (
        ("logit", logit_prepare, (logit_density, logit_slopes, logit_aux_slopes)),
        ("probit", prepare, (probit_density, probit_slopes, probit_aux_slopes)),
        ("cloglog", cloglog_prepare, (cloglog_density, cloglog_slopes, cloglog_aux_slopes)),
    )
}


@dataclass(frozen=True)
class Cumulative(Family):
    n_categories: int = 2

    name = "cumulative"
    latent_noise = True
    links = tuple(STAGES)
    response_kind = "ordered"
    support = "whole codes from 0 up to the number of thresholds"
    remedy = "Code the lowest category as 0, and give one threshold fewer than categories."

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"levels": tuple(map(str, range(self.n_categories)))}

    def for_levels(self, levels: tuple[str, ...] | None) -> Family:
        return self if levels is None else replace(self, n_categories=len(levels))

    @property
    def aux(self) -> tuple[Aux, ...]:
        return (Aux("threshold", "ordered", self.n_categories - 1),)

    def from_predictors(self, *eta: Any) -> Any:
        return eta[0]

    def logp(self, y: Any, eta: Any, *thresholds: Any) -> Any:
        return LINKS[self.link].log_between(*_ends(y, thresholds), eta)

    @property
    def formulas(self) -> RowFormulas:
        return joined(STAGES[self.link], len(self.aux_labels))

    def constant(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return np.zeros(np.shape(y))

    def in_support(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return is_count(y) & (y < self.n_categories)

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """The probabilities of the categories, along a new last axis."""
        codes = np.arange(self.n_categories, dtype=float)
        return np.exp(np.stack([self.log_density(k, None, eta, aux) for k in codes], axis=-1))

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """Of each category's indicator, so shaped like `mean`."""
        probabilities = self.mean(eta, aux)
        return probabilities * (1.0 - probabilities)

    def cdf(self, y: np.ndarray, trials: Any, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        upper = prepare(np.floor(y), aux, len(aux))[2][1]
        finite = upper < np.inf
        inside = BINARY_LINKS[self.link].probability(np.where(finite, upper, 0.0) - eta)
        return np.where(finite, inside, 1.0 * (y >= 0))

    def sample(
        self, rng: np.random.Generator, trials: Any, eta: np.ndarray, aux: np.ndarray
    ) -> np.ndarray:
        uniform = rng.random(np.broadcast_shapes(np.shape(eta), np.shape(aux[0])))
        passed = (uniform >= BINARY_LINKS[self.link].probability(t - eta) for t in aux)
        return sum(passed, np.zeros(uniform.shape, dtype=np.int64))

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        """The thresholds carry the response's level, so the intercept is 0."""
        counts = np.bincount(response.y.astype(np.int64), response.weights, self.n_categories) + 0.5
        thresholds = map(BINARY_LINKS[self.link].eta, np.cumsum(counts)[:-1] / counts.sum())
        return 0.0, np.array(list(thresholds)) + (0.0 if offset is None else offset.mean())

    def side(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return (y == self.n_categories - 1) * 1.0 - (y == 0)

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        """As for a yes/no response, but a row has two thresholds and so twice the poles."""
        return Binomial(self.link).max_step(2 * total_trials)
