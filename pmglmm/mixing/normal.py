"""Normal effects, with `sd` their standard deviation."""

import math
from typing import Any

import numpy as np

from pmglmm.mixing.base import Mixing
from pmglmm.simd import Vec, inline

CODE = 0


@inline
def log_density(u: Vec) -> Vec:
    return -0.5 * u * u - 0.5 * math.log(2 * math.pi)


@inline
def derivatives(u: Vec) -> tuple[Vec, Vec, Vec]:
    zero = 0.0 * u
    return -u, zero - 1.0, zero


def sample(rng: np.random.Generator, shape: Any) -> np.ndarray:
    return rng.standard_normal(shape)


def quantile(p: Any) -> Any:
    from scipy.special import ndtri

    return ndtri(p)


MIXING = Mixing("normal", CODE, log_density, derivatives, sample, quantile, 1.0, log_density)
