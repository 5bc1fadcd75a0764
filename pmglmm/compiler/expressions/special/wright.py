"""log W, for W the sum over j from 1 of z**j / (j! Γ(j alpha)), as in Tweedie's density.

Its derivatives are cumulants of j and of -j ψ(j alpha), with the terms as weights. There are three
in log z, of which one may be in alpha instead, and a second in alpha. Any other is NaN.
"""

from functools import cache, partial
from typing import Any

import numpy as np

from pmglmm.compiler.expressions.evaluation import evaluate
from pmglmm.compiler.expressions.graph import Expression, variable
from pmglmm.compiler.expressions.primitives import Primitive
from pmglmm.compiler.expressions.special.gamma import digamma, log_gamma, polygamma
from pmglmm.compiler.expressions.special.series import NEGLIGIBLE, anywhere, looped

REACH = 9.0  # standard deviations of j below the largest term, where the sum begins
PER_SD = 2.5  # terms, at least. Among many, each then stands for several, with an error of e**-50
MOST_TERMS = 200  # about 100 are ever needed
FARTHEST = 1e9  # the j of the largest term, beyond which its logarithm has too few digits: NaN
ORDERS = ((0, 0), (1, 0), (2, 0), (3, 0), (0, 1), (1, 1), (2, 1), (0, 2))  # in log z and alpha


@cache
def _traced() -> tuple[tuple[Expression, ...], ...]:
    j, log_z, alpha = variables = variable("j"), variable("log z"), variable("alpha")
    term = j * log_z - log_gamma(j + 1.0) - log_gamma(j * alpha)
    return variables, (term, -j * digamma(j * alpha), j * j * polygamma(1, j * alpha))


def _log_term(*j_log_z_alpha: Any) -> list[Any]:
    """With its first derivative in alpha, and minus its second."""
    variables, outputs = _traced()
    return evaluate(outputs, zip(variables, j_log_z_alpha, strict=True))


def _added(totals: tuple[Any, ...], term: Any, u: Any, v: Any, curvature: Any) -> tuple[Any, ...]:
    factors = (1.0, u, u * u, u * u * u, v, u * v, u * u * v, v * v - curvature)
    return tuple(total + term * factor for total, factor in zip(totals, factors, strict=True))


def _cumulants(totals: tuple[Any, ...]) -> tuple[Any, ...]:
    u, uu, uuu, v, uv, uuv, vv = (total / totals[0] for total in totals[1:])
    third, mixed = uuu - 3.0 * u * uu + 2.0 * u * u * u, uuv - uu * v - 2.0 * u * (uv - u * v)
    return np.log(totals[0]), u, uu - u * u, third, v, uv - u * v, mixed, vv - v * v


def _sum_terms(log_z: Any, alpha: Any) -> tuple[Any, ...]:
    peak = np.exp((log_z - alpha * np.log(alpha)) / (1.0 + alpha))
    middle, sd = np.maximum(np.floor(peak), 1.0), np.sqrt(peak / (1.0 + alpha))
    top, level, _ = _log_term(middle, log_z, alpha)
    top = np.maximum(top, _log_term(middle + 1.0, log_z, alpha)[0])
    stride = np.maximum(np.floor(sd / PER_SD), 1.0)
    j = np.maximum(np.floor(peak - REACH * sd) - 1.0, 1.0)
    totals, unfinished, count = (0.0 * top,) * len(ORDERS), peak < FARTHEST, 0
    while anywhere(unfinished) & (count < MOST_TERMS):
        log_term, score, curvature = _log_term(j, log_z, alpha)
        term = np.where(unfinished, stride * np.exp(log_term - top), 0.0)
        totals = _added(totals, term, j - middle, score - level, curvature)
        unfinished = unfinished & ((j <= middle) | (term > NEGLIGIBLE * totals[0]))
        j, count = j + stride, count + 1
    failed, shifts = unfinished | ~(peak < FARTHEST), (top, middle, 0.0, 0.0, level, 0.0, 0.0, 0.0)
    found = _cumulants(totals)
    return tuple([np.where(failed, np.nan, found[k] + shifts[k]) for k in range(len(ORDERS))])


def _partials(i: int, k: int, _: Any, *args: Any) -> list[Any]:
    orders = ((i + 1, k), (i, k + 1))
    return [_DERIVATIVES[one](*args) if one in _DERIVATIVES else np.nan for one in orders]


_DERIVATIVES = {
    (i, k): Primitive(f"log_wright_{i}_{k}", formula, partial(_partials, i, k))
    for (i, k), formula in zip(ORDERS, looped("wright", _sum_terms, len(ORDERS)), strict=True)
}
log_wright = _DERIVATIVES[0, 0]
