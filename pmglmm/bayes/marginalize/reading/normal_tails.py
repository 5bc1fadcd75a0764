"""PyMC's piecewise formulas for normal probabilities, recognised by their values.

The compiler's own are quicker, and their joins are not taken for kinks.
"""

import math

import numpy as np

from pmglmm.compiler.expressions import (
    Expression,
    evaluate,
    log_ndtr,
    log_ndtr_between,
    substitute,
    variable,
    variables,
)
from pmglmm.compiler.expressions.algebra import coefficient
from pmglmm.compiler.expressions.graph import ordered

GRID = np.sinh(np.linspace(-3.0, 3.0, 41))
TOLERANCE = 1e-6  # PyTensor may hold sqrt(2) in single precision
SQRT_2 = math.sqrt(2)


def recognised(choice: Expression) -> Expression:
    """`choice`, or the same function in the compiler's primitives."""
    if (z := _compared(choice)) is None or all(x.op != "erfcx" for x in ordered([choice])):
        return choice
    for candidate in (log_ndtr(z), log_ndtr(-z)):
        if _agree(choice, candidate, {z: GRID}):
            return candidate
    if (upper := _compared(choice.args[2])) is not None:
        candidate = math.log(2) + log_ndtr_between(SQRT_2 * z, SQRT_2 * upper, 0.0)
        lows, highs = GRID[np.array(np.triu_indices(len(GRID), 1))]
        if _agree(choice, candidate, {z: lows, upper: highs}):
            return candidate
    return choice


def _compared(choice: Expression) -> Expression | None:
    """What a `where` compares with a constant."""
    if choice.op != "where" or choice.args[0].op != "less":
        return None
    left, right = choice.args[0].args
    return left if right.is_constant else right if left.is_constant else None


def _agree(one: Expression, other: Expression, grids: dict[Expression, np.ndarray]) -> bool:
    """Whether both are functions of these nodes alone, and the same one."""
    names, values = {}, {}
    for i, (part, grid) in enumerate(grids.items()):
        factor, rest = coefficient(part)
        names[rest] = variable(f"grid[{i}]")
        values[names[rest]] = grid / factor
    both = substitute([one, other], names)
    if not set(variables(both)) <= set(values):
        return False
    found, expected = evaluate(both, values)
    return bool(np.allclose(found, expected, rtol=TOLERANCE, atol=TOLERANCE))
