"""The logarithm of a conditional probability, where its two parts may be vanishingly small."""

from typing import Any

import numpy as np

from pmglmm.compiler.expressions.primitives import Primitive

LOST = -1e13  # the difference of two logarithms below this has fewer than three decimals


def _unless_lost(whole: Any, part: Any) -> Any:
    return np.where((whole < LOST) & (part < LOST), 0.0, whole)


_divisor = Primitive(
    "unless_lost", _unless_lost, lambda f, whole, part: (np.where(f == whole, 1.0, 0.0), 0.0)
)


def log_conditional(part: Any, whole: Any) -> Any:
    """`part - whole`, or `part` where the difference would be rounding error.

    That error would pass for peaks, as far out under a truncated Poisson. A row whose bounds are so
    improbable counts as impossible instead.
    """
    return part - _divisor(whole, part)
