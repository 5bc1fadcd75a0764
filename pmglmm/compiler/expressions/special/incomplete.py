"""The logarithms of the incomplete beta and gamma functions, with three derivatives in everything.

In s = logit x a beta density is proportional to exp(a log x + b log(1 - x)), which is log-concave.
The tail that leads away from its peak is the density at s times the integral of exp(a A + b B),
where A and B are the changes in those two logarithms. Every derivative of that integral is made
of others with powers of A and B as factors, so one double-exponential rule gives them all.
The integral and its gradient, which are wanted at every node of a quadrature, come from a continued
fraction wherever that converges, at a tenth of the cost.

The rule's relative error is below 1e-9 for shapes from 0.1 up, and 1e-7 from 0.001 up. Below about
1e-7 its nodes run out, and the result is NaN.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler.expressions.primitives import Primitive
from pmglmm.compiler.expressions.special.fraction import beta_fraction
from pmglmm.compiler.expressions.special.gamma import stirling_error
from pmglmm.compiler.expressions.special.logistic import expit, log1mexp, softplus
from pmglmm.compiler.expressions.special.series import NEGLIGIBLE, anywhere, looped
from pmglmm.compiler.kernel import subroutine

# Nodes are even in t, at the distance exp(t - exp(-t)) in widths of the tail. About 70 are used.
FIRST, STEP, LAST = -3.5, 0.1, 21.5
FINITE = 700.0  # whose exponential is
GAMMA_LIMIT = 1e30  # a second shape at which a beta variable's odds have a gamma distribution
POWERS = tuple((i, j) for i in range(4) for j in range(4 - i))  # of A and B


class Tails(NamedTuple):
    """The log-probabilities of a value up to a point, and of one above it."""

    below: Any
    above: Any

    @property
    def mirrored(self) -> "Tails":
        return Tails(self.above, self.below)


def _changes(s: Any, smaller: Any, distance: Any) -> tuple[Any, Any]:
    """A and B, which differ by the distance. `smaller` is the lesser of x and 1 - x."""
    bounded = np.minimum(distance, FINITE)
    known = -np.log1p(smaller * np.expm1(np.where(s < 0.0, -distance, bounded)))
    in_x = known - np.where(s < 0.0, distance, distance - bounded)
    return in_x, known + np.where(s < 0.0, 0.0, bounded)


def _added(totals: tuple[Any, ...], term: Any, u: Any, v: Any) -> tuple[Any, ...]:
    of_u, of_v = (term, term * u, term * u * u, term * u * u * u), (1.0, v, v * v, v * v * v)
    return tuple(total + of_u[i] * of_v[j] for total, (i, j) in zip(totals, POWERS, strict=True))


def _integrate_tail(a: Any, b: Any, s: Any) -> tuple[Any, ...]:
    p, q = expit(s), expit(-s)
    width = 1.0 / np.maximum(np.abs(a * q - b * p) + np.sqrt((a + b) * p * q), 1.0)
    totals, unfinished, t = (0.0 * width,) * len(POWERS), width > 0.0, FIRST
    while anywhere(unfinished) & (t < LAST):
        decay = np.exp(-t)
        distance = width * np.exp(t - decay)
        u, v = _changes(s, np.minimum(p, q), distance)
        term = np.exp(a * u + b * v) * distance * (STEP * (1.0 + decay))
        # A finished row gains nothing more, so that its value does not depend on its neighbours.
        totals = _added(totals, np.where(unfinished, term, 0.0), u, v)
        unfinished, t = unfinished & (term > NEGLIGIBLE * totals[0]), t + STEP
    return tuple([np.where(unfinished, np.nan, total) for total in totals])


_by_rule = subroutine(_integrate_tail)


def _by_fraction(i: int, j: int) -> Any:
    """The formula for the integral or for a first derivative."""

    def tail(a: Any, b: Any, s: Any) -> tuple[Any]:
        found, unfinished = beta_fraction(a, b, s, i, j)
        if anywhere(unfinished):
            found = np.where(unfinished, _by_rule(a, b, s)[POWERS.index((i, j))], found)
        return (found,)

    return looped(f"beta_fraction_{i}_{j}", tail, 1)[0]


def _integral(i: int, j: int, *args: Any) -> Any:
    return _INTEGRALS[i, j](*args) if (i, j) in _INTEGRALS else 0.0 if min(i, j) < 0 else np.nan


def _partials(i: int, j: int, value: Any, a: Any, b: Any, s: Any) -> tuple[Any, Any, Any]:
    p, q = expit(s), expit(-s)
    moved = j * p * _integral(i, j - 1, a, b, s) - i * q * _integral(i - 1, j, a, b, s)
    in_s = float(i == j == 0) + moved - (a * q - b * p) * value
    return _integral(i + 1, j, a, b, s), _integral(i, j + 1, a, b, s), in_s


_FORMULAS = dict(zip(POWERS, looped("beta_tail", _integrate_tail, len(POWERS)), strict=True))
_FORMULAS |= {(i, j): _by_fraction(i, j) for i, j in POWERS if i + j < 2}
_INTEGRALS = {
    (i, j): Primitive(f"beta_tail_{i}_{j}", formula, partial(_partials, i, j))
    for (i, j), formula in _FORMULAS.items()
}
TAIL = _INTEGRALS[0, 0]


def _tails(a: Any, b: Any, s: Any, log_density: Any) -> Tails:
    """`log_density` is that of the logit, at `s`."""
    past = s > np.log(a) - np.log(b)
    mirrored = np.where(past, b, a), np.where(past, a, b), np.where(past, -s, s)
    outer = log_density + np.log(TAIL(*mirrored))
    inner = log1mexp(outer)
    return Tails(np.where(past, inner, outer), np.where(past, outer, inner))


def _log_peak(shape: Any) -> Any:
    return 0.5 * np.log(shape / (2 * math.pi)) - stirling_error(shape)


def beta_tails(a: Any, b: Any, logit: Any) -> Tails:
    """Of a beta distribution, at the point with this logit."""
    fall = a * (np.log1p(b / a) - softplus(-logit)) + b * (np.log1p(a / b) - softplus(logit))
    return _tails(a, b, logit, fall + _log_peak(a) + _log_peak(b) - _log_peak(a + b))


def gamma_tails(shape: Any, log_ratio: Any) -> Tails:
    """Of a gamma distribution, at exp(log_ratio) times its mean."""
    log_density = shape * (log_ratio - np.expm1(log_ratio)) + _log_peak(shape)
    logit = log_ratio + (np.log(shape) - math.log(GAMMA_LIMIT))
    return _tails(shape, GAMMA_LIMIT, logit, log_density)


def student_tails(nu: Any, z: Any) -> Tails:
    """Of Student's t, for which 2 asinh(z / sqrt(nu)) is the logit of a symmetric beta variable."""
    half = 0.5 * nu
    log_density = 2.0 * _log_peak(half) - _log_peak(nu) - half * np.log1p(z * z / nu)
    return _tails(half, half, 2.0 * np.arcsinh(z / np.sqrt(nu)), log_density)
