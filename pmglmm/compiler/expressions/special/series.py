"""Several sums from one loop, which runs on arrays or is compiled once for lanes."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np

from pmglmm.compiler.builder import is_compiling
from pmglmm.compiler.expressions.primitives import Primitive
from pmglmm.compiler.kernel import subroutine
from pmglmm.compiler.values import any_lane, lanes

NEGLIGIBLE = 1e-17  # a term's share of its sum


def anywhere(mask: Any) -> Any:
    return any_lane(mask) if is_compiling() else np.any(mask)


def looped(name: str, loop: Callable[..., tuple[Any, ...]], size: int) -> list[Callable[..., Any]]:
    """A formula for each of the results of `loop`. Those of the same arguments share one run."""
    compiled = subroutine(loop)

    def run(*args: Any) -> tuple[Any, ...]:
        if is_compiling():
            return compiled(*map(lanes, args))
        with np.errstate(all="ignore"):
            return loop(*np.broadcast_arrays(*args))

    whole = Primitive(name, run, None, elementary=True)

    def formula(k: int) -> Callable[..., Any]:
        part = Primitive(f"{name}[{k}]", itemgetter(k), None, elementary=True)
        return lambda *args: part(whole(*args))

    return list(map(formula, range(size)))
