"""Logarithms of sums and differences of exponentials. Those of one argument share one exp."""

import math
from typing import Any

import numpy as np

from pmglmm.compiler.expressions.primitives import Primitive, clamp

# Outside these bounds on x, log(1 - exp(-exp(x))) is x, or 0, to the last bit.
CLOGLOG_LOW, CLOGLOG_HIGH = -40.0, 6.5


def _odds(x: Any) -> Any:
    """Of the less likely outcome."""
    return np.exp(-np.abs(x))


def _chances(x: Any) -> tuple[Any, Any]:
    """Of the more and of the less likely outcome."""
    odds = _odds(x)
    larger = 1.0 / (1.0 + odds)
    return larger, odds * larger


softplus = Primitive(
    "softplus",
    lambda x: np.maximum(x, 0.0) + np.log1p(_odds(x)),
    lambda _, x: (expit(x),),
    saturates=True,
)
expit: Primitive = Primitive(
    "expit",
    lambda x: np.where(x > 0.0, *_chances(x)),
    lambda _, x: (logistic_density(x),),
    saturates=True,
)
logistic_density: Primitive = Primitive(
    "logistic_density",
    lambda x: math.prod(_chances(x)),
    lambda f, x: (f * (expit(-x) - expit(x)),),
)


def _softplus_sum(a: Any, b: Any) -> Any:
    one, other = _odds(a), _odds(b)
    return np.maximum(a, 0.0) + np.maximum(b, 0.0) + np.log1p(one + other + one * other)


# softplus(a) + softplus(b), for the price of one logarithm.
softplus_sum = Primitive(
    "softplus_sum", _softplus_sum, lambda _, a, b: (expit(a), expit(b)), saturates=True
)
logaddexp = Primitive(
    "logaddexp",
    lambda a, b: np.maximum(a, b) + np.where(a == b, math.log(2), np.log1p(_odds(a - b))),
    lambda _, a, b: (expit(a - b), expit(-(a - b))),
    saturates=True,
)


def _log1mexp(x: Any) -> Any:
    """The second term is what rounding took from `rest`, which is all there is far below zero."""
    rest = -np.expm1(x)
    return np.log(rest) + ((1.0 - rest) - np.exp(x))


# log(1 - exp(x)) for x <= 0, and minus its derivative.
log1mexp = Primitive("log1mexp", _log1mexp, lambda _, x: (-odds_of_exp(x),), saturates=True)
odds_of_exp: Primitive = Primitive(
    "odds_of_exp", lambda x: 1.0 / np.expm1(np.abs(x)), lambda f, x: (f * (1.0 + f),)
)


def _hazard(x: Any) -> Any:
    return clamp(np.exp(x), math.exp(CLOGLOG_LOW), math.exp(CLOGLOG_HIGH))


# log(1 - exp(-exp(x))), whose error is absolute where it is near 0, and its derivative.
log_inverse_cloglog = Primitive(
    "log_inverse_cloglog",
    lambda x: np.where(x < CLOGLOG_LOW, x, np.log(-np.expm1(-_hazard(x)))),
    lambda _, x: (cloglog_score(x),),
)
cloglog_score: Primitive = Primitive(
    "cloglog_score",
    lambda x: _hazard(x) / np.expm1(_hazard(x)),
    lambda f, x: (f * (1.0 - _hazard(x) - f),),
)
