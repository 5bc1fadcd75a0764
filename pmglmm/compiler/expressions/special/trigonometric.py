"""Circular and hyperbolic functions."""

import math
from typing import Any

import numpy as np

from pmglmm.compiler.expressions.primitives import Primitive, polynomial, sign
from pmglmm.compiler.expressions.special.logistic import logistic_density

# π in three parts, of which the first two have exact products with a count of turns below 2**26.
PI_PARTS = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)
SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))
ARCTAN_SERIES = tuple((-1) ** k / (2 * k + 1) for k in range(12))
LARGE = 1e150  # whose square is finite


def _sine(x: Any, phase: float) -> Any:
    """sin(x + phase π)."""
    turns = np.floor(x * (1 / math.pi) + (phase + 0.5))
    for part in PI_PARTS:
        x = x - (turns - phase) * part
    value = x * polynomial(x * x, SINE_SERIES)
    return np.where(np.floor(0.5 * turns) == 0.5 * turns, value, -value)


def _arctan(x: Any) -> Any:
    """The angle is halved twice, to where the series is short."""
    steep = np.abs(x) > 1.0
    t = np.where(steep, 1.0 / x, x)
    for _ in range(2):
        t = t / (1.0 + np.sqrt(1.0 + t * t))
    angle = 4.0 * t * polynomial(t * t, ARCTAN_SERIES)
    return np.where(steep, sign(x) * (math.pi / 2) - angle, angle)


def _tanh(x: Any) -> Any:
    below = np.expm1(-2.0 * np.abs(x))
    return -sign(x) * below / (2.0 + below)


def _arcsinh(x: Any) -> Any:
    a = np.minimum(np.abs(x), LARGE)
    return sign(x) * np.log1p(np.abs(x) * (1.0 + a / (1.0 + np.sqrt(1.0 + a * a))))


sin = Primitive("sin", lambda x: _sine(x, 0.0), lambda _, x: (cos(x),), np.sin)
cos: Primitive = Primitive("cos", lambda x: _sine(x, 0.5), lambda _, x: (-sin(x),), np.cos)
arctan = Primitive("arctan", _arctan, lambda _, x: (1.0 / (1.0 + x * x),), np.arctan)
tanh = Primitive(
    "tanh", _tanh, lambda _, x: (4.0 * logistic_density(2.0 * x),), np.tanh, saturates=True
)
arcsinh = Primitive("arcsinh", _arcsinh, lambda _, x: (1.0 / np.sqrt(1.0 + x * x),), np.arcsinh)


def _cauchy_cdf(x: Any) -> Any:
    angle = arctan(np.where(x < -1.0, -1.0 / x, x)) / math.pi
    return np.where(x < -1.0, angle, 0.5 + angle)


cauchy_cdf = Primitive("cauchy_cdf", _cauchy_cdf, lambda _, x: ((1 / math.pi) / (1.0 + x * x),))
