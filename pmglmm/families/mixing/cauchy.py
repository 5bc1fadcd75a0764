"""Cauchy effects, with `sd` their scale: half the distance between the quartiles."""

import math
from typing import Any

import numpy as np

from pmglmm.families.mixing.base import Mixing


def logp(u: Any) -> Any:
    return -np.log1p(u * u) - math.log(math.pi)


def sample(rng: np.random.Generator, shape: Any) -> np.ndarray:
    return rng.standard_cauchy(shape)


def quantile(p: Any) -> Any:
    return np.tan(np.pi * (p - 0.5))


MIXING = Mixing("cauchy", logp, sample, quantile, variance=math.inf)
