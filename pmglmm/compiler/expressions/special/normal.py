"""The normal distribution function Φ and its relatives, from one polynomial and one exp."""

import math
from typing import Any

import numpy as np

from pmglmm.compiler.expressions.primitives import Primitive, clamp, from_scipy, polynomial, sign

PEAK = 1 / math.sqrt(2 * math.pi)
# (a + 5) Φ(-a) exp(a²/2) in t = (a - 5) / (a + 5): its Chebyshev interpolant, exact to 6e-15.
SCALED_TAIL = (
    0.7691930497500614, -0.6653825028900797, 0.49530561597030376, -0.31353315666969156,
    0.16502036615836624, -0.06911863873979271, 0.02079506697189401, -0.0029933764507055435,
    -0.0007978706547228447, 0.0005448973747335278, -5.9370425184640665e-05, -4.975736456267914e-05,
    1.6667443487531622e-05, 3.969592524488876e-06, -2.7467631253715456e-06, -3.211861445464395e-07,
    4.1034190241121615e-07, 2.8641636383635213e-08, -5.261433231973988e-08, -2.1071993517860977e-09,
    4.0220618974194424e-09,
)  # fmt: skip
ERF_SERIES = tuple(
    2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(12)
)
HUGE = 1e300  # stands for an infinite argument, which the formulas would multiply by zero
ASYMPTOTIC = 100.0  # beyond this, a series errs less than the difference of φ/Φ and -x does
NEGLIGIBLE = 40.0  # standard deviations further out than another, a tail is 0 beside it
FAR = 1e3  # standard deviations out, where an interval's derivatives have reached their limits


def _size(x: Any) -> Any:
    return np.minimum(np.abs(x), HUGE)


def _tail(x: Any) -> tuple[Any, Any]:
    """Φ(-|x|) as two factors: one that cannot underflow, and exp(-x²/2)."""
    inverse = 1.0 / (_size(x) + 5.0)
    return polynomial((_size(x) - 5.0) * inverse, SCALED_TAIL) * inverse, np.exp(-0.5 * x * x)


def _ndtr(x: Any) -> Any:
    tail = math.prod(_tail(x))
    return np.where(x > 0.0, 1.0 - tail, tail)


def _log_ndtr(x: Any) -> Any:
    slow, fast = _tail(x)
    return np.where(x > 0.0, np.log1p(-slow * fast), np.log(slow) - 0.5 * x * x)


def _scores(x: Any) -> tuple[Any, Any]:
    """h = φ/Φ, at |x| and at -|x|."""
    slow, fast = _tail(x)
    body = 1.0 - slow * fast
    shared = PEAK / (slow * body)
    return shared * slow * fast, shared * body


def _informations(x: Any) -> tuple[Any, Any]:
    """-h' = h (h + x), at |x| and at -|x|."""
    (above, below), a, mills = _scores(x), _size(x), _tail(x)[0] / PEAK
    series = 1.0 + mills * mills * (4.0 * (mills * mills) - 1.0)
    return above * (above + a), np.where(a > ASYMPTOTIC, series, below * (below - a))


def _information_partials(v: Any, x: Any) -> tuple[Any]:
    h = probit_score(x)
    inverse = -1.0 / np.abs(x)  # one division serves x and -x
    series = inverse**3 * (2.0 - inverse**2 * (24.0 - 300.0 * inverse**2))
    return (np.where(x < -ASYMPTOTIC, series, h - v * (2.0 * h + clamp(x, -np.inf, HUGE))),)


ndtr = Primitive("ndtr", _ndtr, lambda _, x: (PEAK * np.exp(-0.5 * x * x),), saturates=True)
log_ndtr = Primitive("log_ndtr", _log_ndtr, lambda _, x: (probit_score(x),), saturates=True)
probit_score: Primitive = Primitive(
    "probit_score",
    lambda x: np.where(x > 0.0, *_scores(x)),
    lambda _, x: (-probit_information(x),),
)
probit_information: Primitive = Primitive(
    "probit_information", lambda x: np.where(x > 0.0, *_informations(x)), _information_partials
)


def _erf(x: Any) -> Any:
    far = sign(x) * (1.0 - 2.0 * math.prod(_tail(math.sqrt(2) * x)))
    return np.where(np.abs(x) < 0.5, x * polynomial(x * x, ERF_SERIES), far)


erf = Primitive(
    "erf", _erf, lambda _, x: (ERF_SERIES[0] * np.exp(-x * x),), from_scipy("erf"), saturates=True
)


def _erfcx_partials(f: Any, x: Any) -> tuple[Any]:
    """The plain form cancels above zero, and the other overflows far below it."""
    above = -math.sqrt(math.pi) * f * f * probit_information(-math.sqrt(2) * x)
    return (np.where(x > 0.0, above, 2.0 * x * f - ERF_SERIES[0]),)


erfcx = Primitive(
    "erfcx",
    lambda x: 2.0 * PEAK / probit_score(-math.sqrt(2) * x),
    _erfcx_partials,
    from_scipy("erfcx"),
)


def _interval(lower: Any, upper: Any, mean: Any) -> tuple[Any, Any, Any, Any]:
    """Mirrored so that its middle is below zero: the nearer end, φ at both, and the probability.

    If `near` is negative, the last three are divided by exp(-near²/2), and so cannot underflow.
    """
    near = np.minimum(upper - mean, -(lower - mean))
    width = np.minimum(upper - lower, 3.0 * np.abs(near) + NEGLIGIBLE)
    far = near - width
    ratio = np.exp(0.5 * width * (near + far))
    (slow, fast), beyond = _tail(near), _tail(far)[0] * ratio
    height = PEAK * np.where(near < 0.0, 1.0, fast)
    inside = np.where(near < 0.0, slow - beyond, 1.0 - fast * (slow + beyond))
    return near, height, height * ratio, inside


def _log_interval(lower: Any, upper: Any, mean: Any) -> Any:
    near, _, _, inside = _interval(lower, upper, mean)
    return np.log(inside) - 0.5 * near * np.minimum(near, 0.0)


def _end_scores(lower: Any, upper: Any, mean: Any) -> tuple[Any, Any]:
    _, at_near, at_far, inside = _interval(lower, upper, mean)
    mirrored, inverse = (lower - mean) + (upper - mean) > 0.0, 1.0 / inside
    at_lower, at_upper = np.where(mirrored, at_near, at_far), np.where(mirrored, at_far, at_near)
    return -at_lower * inverse, at_upper * inverse


def _log_interval_partials(_: Any, *args: Any) -> tuple[Any, Any, Any]:
    a, b = lower_score(*args), upper_score(*args)
    return a, b, -(a + b)


def _end_partials(end: int, score: Any, *args: Any) -> tuple[Any, Any, Any]:
    """Moving both ends and the mean together changes nothing, so the three sum to zero."""
    a, b = lower_score(*args), upper_score(*args)
    lower, upper = args[0] - args[2], args[1] - args[2]
    out = (lower > FAR, upper < -FAR)
    from_middle = clamp((lower, upper)[end], -(HUGE**0.5), HUGE**0.5) + (a + b)
    in_mean = np.where(out[0] | out[1], out[end], score * from_middle)
    in_own, in_other = a * b - in_mean, -a * b
    return (in_other, in_own, in_mean) if end else (in_own, in_other, in_mean)


# log(Φ(upper - mean) - Φ(lower - mean)), where an end may be infinite, and its derivative in each.
log_ndtr_between = Primitive("log_ndtr_between", _log_interval, _log_interval_partials)
lower_score = Primitive(
    "lower_score", lambda *args: _end_scores(*args)[0], lambda *args: _end_partials(0, *args)
)
upper_score = Primitive(
    "upper_score", lambda *args: _end_scores(*args)[1], lambda *args: _end_partials(1, *args)
)
