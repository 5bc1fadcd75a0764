"""Cauchy effects, with `sd` their scale: half the distance between the quartiles."""

import math
from typing import Any

import numpy as np

from pmglmm.mixing.base import Mixing
from pmglmm.simd import Vec, helper

CODE = 2


@helper
def log_density(u: Vec) -> Vec:
    return -np.log1p(u * u) - math.log(math.pi)


@helper
def derivatives(u: Vec) -> tuple[Vec, Vec, Vec]:
    inverse = 1.0 / (1.0 + u * u)
    first = -2.0 * u * inverse
    second = first * first - 2.0 * inverse
    return first, second, 2.0 * first * (second - inverse)


def sample(rng: np.random.Generator, shape: Any) -> np.ndarray:
    return rng.standard_cauchy(shape)


def quantile(p: Any) -> Any:
    return np.tan(np.pi * (p - 0.5))


MIXING = Mixing(
    "cauchy",
    CODE,
    log_density,
    derivatives,
    sample,
    quantile,
    math.inf,
    log_density,
    log_concave=False,
)
