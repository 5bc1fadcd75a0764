"""The check of a rewrite against the model's own log-density."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import graph_inputs

from pmglmm.bayes.marginalize.opened import Opened
from pmglmm.bayes.marginalize.reading.trial import N_POINTS, Refusal

TOLERANCES = {"float64": 1e-6, "float32": 1e-3}  # PyTensor keeps some constants in 32 bits
UNDERFLOW = (-760.0, -700.0)  # the logarithms of numbers that have lost digits


def verify(opened: Opened, term: Any, original: Any, rewritten: Callable[[int], Any]) -> None:
    """Raise unless the rows' log-densities agree at every trial point, given the effects.

    The original may take the logarithm of a 1 - p that has lost its digits, which the rewrite
    does not. So they may differ as far as that explains.
    """
    single = any(rv.dtype == "float32" for rv in opened.model.free_RVs)
    dtype, undefined = "float32" if single else "float64", np.array(True)
    tolerance, rounding = TOLERANCES[dtype], 16 * float(np.finfo(dtype).eps)
    for point in range(N_POINTS):
        expected = np.ravel(opened.trial.value(original, point)).astype(float)
        found = np.broadcast_to(rewritten(point), expected.shape)
        with np.errstate(all="ignore"):
            lost = np.where(expected > np.log(rounding), rounding * np.exp(-expected), 0.0)
            lost += (expected > UNDERFLOW[0]) & (expected < UNDERFLOW[1])
            agree = np.abs(found - expected) <= tolerance * (1 + np.abs(expected)) + lost
            vanishes = ~(found > np.log(rounding))
            agree |= vanishes & (
                ~np.isfinite(expected) | (np.abs(expected / np.log(rounding) - 1.1) < 0.1)
            )
        if not agree.all() and opened.trial.fails_checks(original, point):
            agree |= ~np.isfinite(found)
        if not agree.all():
            row = int(np.argmin(agree))
            raise Refusal(
                f"The rewritten {opened.describe(term)} did not match the original at a trial "
                f"point: element {row} has the log-density {found[row]:.6g}, not "
                f"{expected[row]:.6g}. Write it with pmglmm.RandomIntercept or pmglmm.MixedEffects."
            )
        undefined = undefined & np.isnan(expected)
    data = (opened.trial.value(x) for x in graph_inputs([original]) if _is_array(x))
    if np.any(undefined) and any(np.isnan(x).any() for x in data if x.size > 1):
        raise Refusal(
            f"The log-density of {opened.describe(term)} is NaN at element {np.argmax(undefined)}. "
            "Look for NaN in its data."
        )


def _is_array(variable: Any) -> bool:
    return type(variable.type) is pt.TensorType
