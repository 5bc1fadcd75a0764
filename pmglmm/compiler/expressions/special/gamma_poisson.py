"""Functions of a count's mean exp(eta) and a shape `alpha`, which hold as `alpha` grows.

With q = alpha / (alpha + mean) and p = 1 - q, the damped mean is mean q = alpha p. Each primitive
takes `(eta, alpha, 1 / alpha)`, so that the division is done once for all nodes. The whole
derivative in `alpha` is that in the second argument.
"""

from typing import Any

import numpy as np

from pmglmm.compiler.expressions.primitives import Primitive
from pmglmm.compiler.expressions.special.gamma import log1p_less_x_given

STRAIGHT = 300.0  # above this eta, log q is a line


def _odds(eta: Any, inverse: Any) -> Any:
    return np.exp(np.minimum(eta, STRAIGHT)) * inverse


def _q(eta: Any, alpha: Any, inverse: Any) -> Any:
    return 1.0 / (1.0 + _odds(eta, inverse))


def _log_q(eta: Any, inverse: Any) -> Any:
    return -np.log1p(_odds(eta, inverse)) - (eta - np.minimum(eta, STRAIGHT))


def _p(eta: Any, alpha: Any, inverse: Any) -> Any:
    return _damped(eta, alpha, inverse) * inverse


def _log_zero_in_alpha(eta: Any, alpha: Any, inverse: Any) -> Any:
    return log1p_less_x_given(-_p(eta, alpha, inverse), _log_q(eta, inverse))


_damping = Primitive("damping", _q, lambda q, *at: (-_p(*at) * q, _p(*at) * q * at[2], 0.0))
_damped = Primitive(
    "damped_mean",
    lambda eta, alpha, inverse: np.exp(np.minimum(eta, STRAIGHT)) * _q(eta, alpha, inverse),
    lambda f, *at: (f * _damping(*at), _p(*at) * _p(*at), 0.0),
)
_log_damped = Primitive(
    "log_damped_mean",
    lambda eta, alpha, inverse: np.minimum(eta, STRAIGHT) - np.log1p(_odds(eta, inverse)),
    lambda _, *at: (_damping(*at), _p(*at) * at[2], 0.0),
)
_log_zero = Primitive(
    "log_chance_of_zero",
    lambda eta, alpha, inverse: alpha * _log_q(eta, inverse),
    lambda _, *at: (-_damped(*at), _log_zero_by_alpha(*at), 0.0),
)
_log_zero_by_alpha: Primitive = Primitive(
    "log_chance_of_zero_by_alpha",
    _log_zero_in_alpha,
    lambda _, *at: (-_p(*at) * _p(*at), _p(*at) * _p(*at) * at[2], 0.0),
)


def log_damped_mean(eta: Any, alpha: Any) -> Any:
    """log(mean q)."""
    return _log_damped(eta, alpha, 1.0 / alpha)


def log_chance_of_zero(eta: Any, alpha: Any) -> Any:
    """alpha log q."""
    return _log_zero(eta, alpha, 1.0 / alpha)
