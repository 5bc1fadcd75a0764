"""What the functions of NumPy and scipy.special do to expressions.

Those that are named here also take arrays, and spare a family the import of SciPy.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import primitives
from pmglmm.compiler.expressions.graph import ONE, TRACED, ZERO, Expression, as_expression
from pmglmm.compiler.expressions.identities import apply, has_exponential_factor, literally
from pmglmm.compiler.expressions.primitives import as_mask, as_number, without_gradient
from pmglmm.compiler.expressions.special import trigonometric
from pmglmm.compiler.expressions.special.bessel import log_i0e
from pmglmm.compiler.expressions.special.gamma import digamma, log_gamma
from pmglmm.compiler.expressions.special.logistic import softplus
from pmglmm.compiler.expressions.special.normal import ndtr

LARGEST_MULTIPLIED_POWER = 64
SQRT_2 = math.sqrt(2)


def _stabilised(op: str, x: Any) -> Any:
    return apply(op, x) if isinstance(x, Expression) else primitives.PRIMITIVES[op](x)


gammaln = partial(_stabilised, log_gamma.name)
log1mexp = partial(_stabilised, "log1mexp")  # log(1 - exp(x)), for x <= 0


def _times_logarithm(x: Any, logarithm: Any) -> Any:
    if isinstance(logarithm, Expression) and not (logarithm.may_overflow or logarithm.is_constant):
        return x * logarithm
    return np.where((x == 0.0) & (np.abs(logarithm) == np.inf), 0.0, x * logarithm)


def xlogy(x: Any, y: Any) -> Any:
    return _times_logarithm(x, np.log(y))


def betaln(a: Any, b: Any) -> Any:
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def log_expit(x: Any) -> Any:
    return -softplus(-x)


def log_share(own: Any, terms: Sequence[Any]) -> Any:
    """The logarithm of exp(own) over the sum of the exponentials of the terms."""
    top = without_gradient(reduce(np.maximum, terms))
    with literally():
        return (own - top) - np.log(sum(np.exp(term - top) for term in terms))


def _whole_power(x: Expression, n: int) -> Expression:
    if n < 0:
        return _whole_power(1.0 / x, -n)
    if n < 2:
        return x if n else ONE
    half = _whole_power(x, n // 2)
    return half * half * x if n % 2 else half * half


def _power(x: Any, p: Any) -> Expression:
    x, p = as_number(x), as_number(p)
    if p.is_constant and abs(p.value) <= LARGEST_MULTIPLIED_POWER and p.value == int(p.value):
        return _whole_power(x, int(p.value))
    if has_exponential_factor(x) or (x.is_constant and x.value > 0):
        return np.exp(p * np.log(x))
    if p.equals(0.5) or p.equals(-0.5):
        return _whole_power(np.sqrt(x), int(2 * p.value))
    return primitives.power(x, p)


def _clip(x: Any, low: Any, high: Any) -> Expression:
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


SAME_NAMES = (
    "add negative multiply divide sqrt exp expm1 log log1p absolute floor minimum maximum where "
    "less less_equal equal sign logaddexp expit ndtr log_ndtr erf erfcx"
)
TRACED.update({name: partial(apply, name) for name in SAME_NAMES.split()})
TRACED.update(
    subtract=lambda a, b: as_number(a) + -as_number(b),
    positive=as_number,
    power=_power,
    float_power=_power,
    square=lambda x: x * x,
    reciprocal=lambda x: 1.0 / x,
    fabs=np.abs,
    ceil=lambda x: -np.floor(-x),
    clip=_clip,
    greater=lambda a, b: apply("less", b, a),
    greater_equal=lambda a, b: apply("less_equal", b, a),
    not_equal=lambda a, b: ~apply("equal", a, b),
    logical_and=partial(apply, "and"),
    bitwise_and=partial(apply, "and"),
    logical_or=partial(apply, "or"),
    bitwise_or=partial(apply, "or"),
    logical_not=partial(apply, "not"),
    invert=partial(apply, "not"),
    logical_xor=lambda a, b: as_number(as_mask(a)) != as_number(as_mask(b)),
    isnan=lambda x: x != x,
    isinf=lambda x: np.abs(x) == np.inf,
    isfinite=lambda x: np.abs(x) < np.inf,
    zeros_like=lambda x: ZERO,
    ones_like=lambda x: ONE,
    full_like=lambda x, value: as_expression(value),
    exp2=lambda x: np.exp(math.log(2) * x),
    log2=lambda x: np.log(x) / math.log(2),
    log10=lambda x: np.log(x) / math.log(10),
    sin=trigonometric.sin,
    cos=trigonometric.cos,
    tan=lambda x: np.sin(x) / np.cos(x),
    arctan=trigonometric.arctan,
    sinh=lambda x: 0.5 * (np.expm1(x) - np.expm1(-x)),
    cosh=lambda x: 0.5 * (np.exp(x) + np.exp(-x)),
    tanh=trigonometric.tanh,
    arcsinh=trigonometric.arcsinh,
    arctanh=lambda x: 0.5 * (np.log1p(x) - np.log1p(-x)),
    log_expit=log_expit,
    logit=lambda p: np.log(p) - np.log1p(-p),
    erfc=lambda x: 2.0 * ndtr(-SQRT_2 * x),
    gamma=lambda x: np.exp(gammaln(x)),
    gammaln=gammaln,
    i0=lambda x: np.exp(np.abs(x) + log_i0e(np.abs(x))),
    i0e=lambda x: np.exp(log_i0e(np.abs(x))),
    psi=digamma,
    digamma=digamma,
    beta=lambda a, b: np.exp(betaln(a, b)),
    betaln=betaln,
    xlogy=lambda x, y: xlogy(as_number(x), as_number(y)),
    xlog1py=lambda x, y: _times_logarithm(as_number(x), np.log1p(as_number(y))),
)
