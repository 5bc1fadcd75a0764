"""Normal effects, with `sd` their standard deviation."""

import math
from typing import Any

import numpy as np

from pmglmm.families.mixing.base import Mixing


def logp(u: Any) -> Any:
    return -0.5 * u * u - 0.5 * math.log(2 * math.pi)


def sample(rng: np.random.Generator, shape: Any) -> np.ndarray:
    return rng.standard_normal(shape)


def quantile(p: Any) -> Any:
    from scipy.special import ndtri

    return ndtri(p)


MIXING = Mixing("normal", logp, sample, quantile, variance=1.0)
