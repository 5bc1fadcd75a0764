"""Logistic effects, with `sd` their scale: the standard deviation is 1.81 times that."""

import math
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import log_expit
from pmglmm.mixing.base import Mixing
from pmglmm.simd import Vec, helper

CODE = 1


@helper
def log_density(u: Vec) -> Vec:
    return -np.abs(u) - 2.0 * np.log1p(np.exp(-np.abs(u)))


@helper
def derivatives(u: Vec) -> tuple[Vec, Vec, Vec]:
    odds = np.exp(-np.abs(u))
    inverse = 1.0 / (1.0 + odds)
    first = np.where(u > 0.0, odds - 1.0, 1.0 - odds) * inverse
    second = -2.0 * odds * inverse * inverse
    return first, second, first * second


def logp(u: Any) -> Any:
    return log_expit(u) + log_expit(-u)


def sample(rng: np.random.Generator, shape: Any) -> np.ndarray:
    return rng.logistic(size=shape)


def quantile(p: Any) -> Any:
    return np.log(p / (1 - p))


MIXING = Mixing("logistic", CODE, log_density, derivatives, sample, quantile, math.pi**2 / 3, logp)
