"""Logistic effects, with `sd` their scale: the standard deviation is 1.81 times that."""

import math
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import log_expit
from pmglmm.families.mixing.base import Mixing


def logp(u: Any) -> Any:
    return log_expit(u) + log_expit(-u)


def sample(rng: np.random.Generator, shape: Any) -> np.ndarray:
    return rng.logistic(size=shape)


def quantile(p: Any) -> Any:
    return np.log(p / (1 - p))


MIXING = Mixing("logistic", logp, sample, quantile, variance=math.pi**2 / 3)
