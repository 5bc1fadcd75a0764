"""A Bernoulli row's probability at two nodes that mirror each other, for probit and cloglog.

What depends on the row alone, or on the distance alone, is computed once. A row of weight zero has
a probability of one. Far out a result may be NaN, and the caller must then use the plain formulas.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler import Vec, Vectors
from pmglmm.compiler.elementary import exp_and_expm1, exp_in_range, horner

NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)
Pair = tuple[Vec, Vec]
Four = tuple[Vec, Vec, Vec, Vec]
FARTHEST = 26.0  # for probit: the densities at a row and at a distance must not underflow together


class Mirrored(NamedTuple):
    # (y, weight, eta, kept) fills kept[:3], and gives the probability and its log's derivatives.
    at_center: Callable[..., Any]
    at_distance: Callable[..., Any]  # gives a pair of values for the next
    at_pair: Callable[..., Any]  # (kept, pair) gives both probabilities, and then both scores


# Φ(-a) exp(a²/2) √(2π) is the ratio of these, to 5e-15 for a from 0 to 52: a minimax fit.
NUMERATOR = tuple(c / NORMAL_PEAK for c in (
    22885.761513713886, 33183.87781506164, 23708.3924078301, 10640.159217614042, 3249.08714948633,
    689.3755242309518, 99.50967122433396, 9.009784407802673, 0.39894228040738966,
))  # fmt: skip
DENOMINATOR = (
    45771.52302742759, 102888.14717817277, 106623.88742416742, 67083.26229285685,
    28353.777473141065, 8391.686918178051, 1750.5923769130347, 250.43375519789785,
    22.58418034809251, 1.0,
)  # fmt: skip


def _normal(x: Vec, density: Vec) -> Pair:
    """Φ(x) and φ(x) / Φ(x), given φ(x), for one division."""
    above, below, left = horner(np.abs(x), NUMERATOR), horner(np.abs(x), DENOMINATOR), x < 0.0
    top = np.where(left, above, below - above * density)
    both = 1.0 / (top * below)
    chance = both * (top * np.where(left, above * density, top))
    return chance, both * (below * np.where(left, below, below * density))


def probit_center(y: Vec, weight: Vec, eta: Vec, kept: Vectors) -> Four:
    sign = weight * (2.0 * y - 1.0)
    x = np.where(np.abs(eta) < FARTHEST, sign * eta, np.nan)
    density = NORMAL_PEAK * weight * exp_in_range(-0.5 * x * x)
    kept[0], kept[1], kept[2] = sign, x, density
    chance, h = _normal(x, density)
    curvature = h * (h + x)
    return chance, sign * h, -curvature, sign * (curvature * (2.0 * h + x) - h)


def probit_distance(d: Vec) -> Pair:
    d = np.where(d < FARTHEST, d, np.nan)
    return d, exp_in_range(-0.5 * d * d)


def probit_pair(kept: Vectors, distance: Pair) -> Four:
    sign, x, d = kept[0], kept[1], kept[0] * distance[0]
    cross, both = exp_in_range(x * d), kept[2] * distance[1]
    up, h_up = _normal(x + d, both / cross)
    down, h_down = _normal(x - d, both * cross)
    return up, down, sign * h_up, sign * h_down


def _hazard(y: Vec, hazard: Vec) -> Pair:
    """The probability of y, and its log's derivative."""
    survival, less_one = exp_and_expm1(-hazard)
    event = y > 0.0
    return np.where(event, -less_one, survival), hazard * np.where(
        event, survival / -less_one, -1.0
    )


def cloglog_center(y: Vec, weight: Vec, eta: Vec, kept: Vectors) -> Four:
    y, hazard = weight * y, weight * np.exp(eta)
    kept[0], kept[1] = y, hazard
    chance, first = _hazard(y, hazard)
    second = first * (1.0 - hazard - first)  # for a failure this is `first`, and so is the third
    return chance, first, second, second * (1.0 - hazard - 2.0 * first) - first * hazard


def cloglog_distance(d: Vec) -> Pair:
    ratio = np.exp(d)
    return ratio, 1.0 / ratio


def cloglog_pair(kept: Vectors, distance: Pair) -> Four:
    up, at_up = _hazard(kept[0], kept[1] * distance[0])
    down, at_down = _hazard(kept[0], kept[1] * distance[1])
    return up, down, at_up, at_down


MIRRORED = {
    "probit": Mirrored(probit_center, probit_distance, probit_pair),
    "cloglog": Mirrored(cloglog_center, cloglog_distance, cloglog_pair),
}
