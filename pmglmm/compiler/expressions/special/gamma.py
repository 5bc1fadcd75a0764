"""log Γ and its derivatives, and what is left of it and of log1p without their leading terms.

On lanes, the gamma functions are NaN below zero.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pmglmm.compiler.expressions.graph import TracingError
from pmglmm.compiler.expressions.primitives import Primitive, from_scipy, polynomial

SHIFT = 10  # from here up, the seven terms of Stirling's series err by less than 1e-16
BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B2, B4, ...
HIGHEST_ORDER = 16
LOG1P_SERIES = tuple((-1) ** (k + 1) / (k + 2) for k in range(12))
SERIES_LIMIT = 0.05  # of those twelve terms; above it a subtraction loses under two digits
LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(256)])


def _leading(n: int, x: Any) -> Any:
    """The nth derivative of (x - 1/2) log x - x + log(2π) / 2."""
    if n == 0:
        return (x - 0.5) * np.log(x) - x + 0.5 * math.log(2 * math.pi)
    inverse = 1.0 / x
    if n == 1:
        return np.log(x) - 0.5 * inverse
    return (-1) ** n * math.factorial(n - 2) * inverse ** (n - 1) * (1.0 + 0.5 * (n - 1) * inverse)


def _stirling_error(n: int, x: Any) -> Any:
    """The nth derivative of log Γ less `_leading`. A small x goes up by Γ(x + 1) = x Γ(x)."""
    shift = SHIFT if n < 4 else 3 * SHIFT  # each derivative slows the series
    small, low = x < shift, np.minimum(x, shift)
    high = np.where(small, x + shift, x)
    inverse = 1.0 / high
    terms = [
        (-1) ** n * b * math.factorial(2 * k + n) / math.factorial(2 * k + 2)
        for k, b in enumerate(BERNOULLI)
    ]
    series = inverse ** (n + 1) * polynomial(inverse * inverse, terms)
    log_ratio = -np.log(low * inverse)
    if n == 0:
        product = math.prod((low + k) * inverse for k in range(1, shift))
        steps = (low + 0.5) * log_ratio - shift - np.log(product)
    else:
        powers = sum((1.0 / (low + k)) ** n for k in range(shift - 1, 0, -1))
        powers += 0.5 * ((1.0 / low) ** n + inverse**n)
        steps = (-1) ** n * math.factorial(n - 1) * powers
        if n == 1:
            steps += log_ratio
        else:
            steps += (
                (-1) ** n * math.factorial(n - 2) * (inverse ** (n - 1) - (1.0 / low) ** (n - 1))
            )
    return series + np.where(small, steps, 0.0)


def _log_gamma(n: int, x: Any) -> Any:
    value = _leading(n, x) + _stirling_error(n, x)
    value = np.where(x > 0.0, value, np.where(x == 0.0, (-1) ** n * np.inf, np.nan))
    return np.where(x == np.inf, x, value) if n == 0 else value


def _gammaln_of_arrays(x: Any) -> Any:
    """From a table where it can be, which is quicker and spares importing scipy.special."""
    if np.all((x >= 1) & (x <= len(LOG_FACTORIALS)) & (x == np.floor(x))):
        return LOG_FACTORIALS[np.asarray(x, dtype=np.int64) - 1]
    return from_scipy("gammaln")(x)


def _with_derivatives(name: str, formula: Callable[..., Any], *on_arrays: Any) -> list[Primitive]:
    """A primitive for each derivative. The first few may have a form for arrays."""

    def partials(n: int, _: Any, x: Any) -> tuple[Any]:
        if n == HIGHEST_ORDER:
            raise TracingError(f"log Γ has only {HIGHEST_ORDER} derivatives here")
        return (orders[n + 1](x),)

    quick = dict(enumerate(on_arrays))
    orders = [
        Primitive(f"{name}_{n}", partial(formula, n), partial(partials, n), quick.get(n))
        for n in range(HIGHEST_ORDER + 1)
    ]
    return orders


LOG_GAMMA = _with_derivatives("log_gamma", _log_gamma, _gammaln_of_arrays, from_scipy("digamma"))
gammaln, digamma = LOG_GAMMA[:2]
stirling_error = _with_derivatives("stirling_error", _stirling_error)[0]


def polygamma(n: Any, x: Any) -> Any:
    if not isinstance(n, int | float | np.number) or n not in range(HIGHEST_ORDER):
        raise TracingError(f"polygamma needs a fixed whole order below {HIGHEST_ORDER}")
    return LOG_GAMMA[int(n) + 1](x)


def log1p_less_x_given(x: Any, log1p: Any) -> Any:
    """log(1 + x) - x, given that logarithm."""
    return np.where(np.abs(x) < SERIES_LIMIT, x * x * polynomial(x, LOG1P_SERIES), log1p - x)


log1p_less_x = Primitive(
    "log1p_less_x",
    lambda x: log1p_less_x_given(x, np.log1p(x)),
    lambda _, x: (-x * (1.0 / (1.0 + x)),),
)
