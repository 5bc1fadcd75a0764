"""Links from a probability to the predictor, as binomial log-densities that hold in the tails."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.families.base import RowFormulas
from pmglmm.simd import Floats, Vec, inline
from pmglmm.simd.elementary import polynomial

Derivatives = tuple[Vec, Vec, Vec]
CERTAIN = 1e100  # stands for an infinite eta, which the formulas would multiply by zero


@dataclass(frozen=True)
class BinaryLink:
    formulas: RowFormulas  # of `y` successes in `trials`, less the binomial coefficient
    eta: Callable[[float], float]  # from a probability
    latent_variance: float  # of the noise whose distribution function is the inverse link
    # Nodes may be a + b / trials**0.4 apart, since more trials make a steeper cliff. These two
    # keep the worst error over many random clusters near 5e-7.
    steps: tuple[float, float]

    def probability(self, eta: Any) -> np.ndarray:
        eta = np.clip(np.asarray(eta, float), -CERTAIN, CERTAIN)
        with np.errstate(all="ignore"):
            return np.exp(self.formulas.log_density(1.0, 1.0, eta, None))


@inline
def logit_log_density(y: Vec, trials: Vec, eta: Vec, aux: Floats) -> Vec:
    against = np.where(eta > 0.0, trials - y, y)
    return -against * np.abs(eta) - trials * np.log1p(np.exp(-np.abs(eta)))


@inline
def logit_derivatives(y: Vec, trials: Vec, eta: Vec, aux: Floats) -> Derivatives:
    odds = np.exp(-np.abs(eta))
    larger = 1.0 / (1.0 + odds)
    p = np.where(eta > 0.0, larger, odds * larger)
    q = np.where(eta > 0.0, odds * larger, larger)
    second = -trials * p * q
    return y * q - (trials - y) * p, second, second * (q - p)


# (a + 5) Φ(-a) exp(a²/2) in t = (a - 5) / (a + 5): its Chebyshev interpolant, exact to 6e-15.
_scaled_tail = polynomial((
    0.7691930497500614, -0.6653825028900797, 0.49530561597030376, -0.31353315666969156,
    0.16502036615836624, -0.06911863873979271, 0.02079506697189401, -0.0029933764507055435,
    -0.0007978706547228447, 0.0005448973747335278, -5.9370425184640665e-05, -4.975736456267914e-05,
    1.6667443487531622e-05, 3.969592524488876e-06, -2.7467631253715456e-06, -3.211861445464395e-07,
    4.1034190241121615e-07, 2.8641636383635213e-08, -5.261433231973988e-08, -2.1071993517860977e-09,
    4.0220618974194424e-09,
))  # fmt: skip
NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)


@inline
def normal_tail(a: Vec) -> tuple[Vec, Vec]:
    """Φ(-a) for a >= 0, as two factors: one that cannot underflow, and exp(-a²/2)."""
    inverse = 1.0 / (a + 5.0)
    return _scaled_tail((a - 5.0) * inverse) * inverse, np.exp(-0.5 * a * a)


@inline
def probit_log_density(y: Vec, trials: Vec, eta: Vec, aux: Floats) -> Vec:
    against = np.where(eta > 0.0, trials - y, y)
    slow, fast = normal_tail(np.abs(eta))
    return against * (np.log(slow) - 0.5 * eta * eta) + (trials - against) * np.log1p(-slow * fast)


@inline
def probit_derivatives(y: Vec, trials: Vec, eta: Vec, aux: Floats) -> Derivatives:
    """With h = φ/Φ at x, log Φ has the derivatives h, -h (h + x), and h (h + x)(2h + x) - h."""
    against, a = np.where(eta > 0.0, trials - y, y), np.abs(eta)
    along, sign = trials - against, np.where(eta > 0.0, 1.0, -1.0)
    slow, fast = normal_tail(a)
    body = 1.0 - slow * fast
    shared = NORMAL_PEAK / (slow * body)
    h_against, h_along = shared * body, shared * slow * fast
    # Far out, h - a is all rounding error, and the limits of the derivatives take over.
    far = a > 1e3
    v_against = np.where(far, 1.0, h_against * (h_against - a))
    w_against = np.where(far, 0.0, v_against * (2.0 * h_against - a) - h_against)
    v_along = h_along * (h_along + a)
    w_along = v_along * (2.0 * h_along + a) - h_along
    return (
        sign * (along * h_along - against * h_against),
        -along * v_along - against * v_against,
        sign * (along * w_along - against * w_against),
    )


# Outside these bounds on eta, log(1 - exp(-exp(eta))) is eta, or 0, to the last bit.
CLOGLOG_LOW, CLOGLOG_HIGH = -40.0, 6.5


@inline
def _cloglog_parts(y: Vec, trials: Vec, eta: Vec) -> tuple[Vec, Vec]:
    """The hazard exp(eta) within the bounds above, and its unbounded sum over the failures."""
    hazard = np.exp(eta)
    bounded = np.minimum(np.maximum(hazard, math.exp(CLOGLOG_LOW)), math.exp(CLOGLOG_HIGH))
    return bounded, np.where(trials > y, (trials - y) * hazard, 0.0)


@inline
def cloglog_log_density(y: Vec, trials: Vec, eta: Vec, aux: Floats) -> Vec:
    hazard, survived = _cloglog_parts(y, trials, eta)
    return y * np.where(eta < CLOGLOG_LOW, eta, np.log(-np.expm1(-hazard))) - survived


@inline
def cloglog_derivatives(y: Vec, trials: Vec, eta: Vec, aux: Floats) -> Derivatives:
    hazard, survived = _cloglog_parts(y, trials, eta)
    first = hazard / np.expm1(hazard)
    second = first * (1.0 - hazard - first)
    third = second * (1.0 - hazard - 2.0 * first) - first * hazard
    return y * first - survived, y * second - survived, y * third - survived


def _normal_quantile(p: float) -> float:
    from statistics import NormalDist

    return NormalDist().inv_cdf(p)


BINARY_LINKS = {
    "logit": BinaryLink(
        RowFormulas(logit_log_density, logit_derivatives),
        lambda p: math.log(p / (1 - p)),
        math.pi**2 / 3,
        (0.46, 0.5),
    ),
    "probit": BinaryLink(
        RowFormulas(probit_log_density, probit_derivatives), _normal_quantile, 1.0, (0.22, 0.7)
    ),
    "cloglog": BinaryLink(
        RowFormulas(cloglog_log_density, cloglog_derivatives),
        lambda p: math.log(-math.log1p(-p)),
        math.pi**2 / 6,
        (0.26, 0.22),
    ),
}
