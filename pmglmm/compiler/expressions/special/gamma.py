"""log Γ and its derivatives, and what is left of it and of log1p without their leading terms.

On lanes, the gamma functions are NaN below zero.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from pmglmm.compiler.expressions.graph import TracingError
from pmglmm.compiler.expressions.primitives import Primitive, clamp, from_scipy, polynomial

SHIFT = 10  # from here up, the seven terms of Stirling's series err by less than 1e-16
BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B2, B4, ...
HIGHEST_ORDER = 16
LOG1P_SERIES = tuple((-1) ** (k + 1) / (k + 2) for k in range(12))
SERIES_LIMIT = 0.05  # of those twelve terms; above it a subtraction loses under two digits
STRAIGHT = 100.0  # a log shape beyond which a rising factorial has reached its limits
AT_WHOLE_NUMBERS = np.array([math.inf, *map(math.lgamma, range(1, 257))])


def _leading(n: int, x: Any) -> Any:
    """The nth derivative of (x - 1/2) log x - x + log(2π) / 2."""
    if n == 0:
        return (x - 0.5) * np.log(x) - x + 0.5 * math.log(2 * math.pi)
    inverse = 1.0 / x
    if n == 1:
        return np.log(x) - 0.5 * inverse
    return (-1) ** n * math.factorial(n - 2) * inverse ** (n - 1) * (1.0 + 0.5 * (n - 1) * inverse)


def _series(n: int, x: Any) -> Any:
    """The nth derivative of Stirling's series."""
    terms = [
        (-1) ** n * b * math.factorial(2 * k + n) / math.factorial(2 * k + 2)
        for k, b in enumerate(BERNOULLI)
    ]
    return (1.0 / x) ** (n + 1) * polynomial((1.0 / x) ** 2, terms)


def _raised(n: int, x: Any) -> tuple[Any, Any, Any]:
    """Where x is too small for the series, a point that is not, and what the way up adds there.

    That is the nth derivative of the logarithm of x (x + 1) ..., since Γ(x + 1) = x Γ(x).
    """
    shift = SHIFT if n < 4 else 3 * SHIFT  # each derivative slows the series
    small, factors = x < shift, [x + k for k in range(shift)]
    if n == 0:
        added = np.log(math.prod(factors))
    else:
        powers = sum(inverse**n for inverse in _reciprocals(factors[1:])) + (1.0 / x) ** n
        added = (-1) ** (n - 1) * math.factorial(n - 1) * powers
    return small, np.where(small, x + shift, x), added


def _reciprocals(factors: list[Any]) -> Iterator[Any]:
    """The last one's first, from a single division."""
    products = list(itertools.accumulate(factors, operator.mul, initial=1.0))
    inverse = 1.0 / products.pop()
    for factor in reversed(factors):
        yield inverse * products.pop()
        inverse = inverse * factor


def _stirling_error(n: int, x: Any) -> Any:
    """The nth derivative of log Γ less `_leading`."""
    small, high, added = _raised(n, x)
    return _series(n, high) + np.where(small, _leading(n, high) - added - _leading(n, x), 0.0)


def _log_gamma(n: int, x: Any) -> Any:
    small, high, added = _raised(n, x)
    value = _leading(n, high) - np.where(small, added, 0.0) + _series(n, high)
    value = np.where(x < 0.0, np.nan, value)
    return np.where(x == np.inf, x, value) if n == 0 else value


def _gammaln_of_arrays(x: Any) -> Any:
    """From a table where it can be, which is quicker and spares importing scipy.special."""
    if np.min(x, initial=1) >= 1 and np.max(x, initial=1) < len(AT_WHOLE_NUMBERS):
        whole = np.asarray(x).astype(np.int64)
        if np.all(whole == x):
            return AT_WHOLE_NUMBERS[whole]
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
log_gamma, digamma = LOG_GAMMA[:2]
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


def log_rising(y: Any, alpha: Any) -> Any:
    """log Γ(y + alpha) - log Γ(alpha) - y log alpha, by Stirling's formula."""
    errors = stirling_error(y + alpha) - stirling_error(alpha)
    ratio = y * (1 / alpha)
    return alpha * log1p_less_x(ratio) + (y - 0.5) * np.log1p(ratio) + errors


def log_rising_count(count: Any, log_alpha: Any) -> Any:
    """The same for a whole number, at any log alpha: it is a line far down, and 0 far up."""
    held = clamp(log_alpha, -STRAIGHT, np.inf)
    line = np.where(count > 0.0, 1.0 - count, 0.0) * (log_alpha - held)
    return log_rising(count, np.exp(clamp(log_alpha, -STRAIGHT, STRAIGHT))) + line
