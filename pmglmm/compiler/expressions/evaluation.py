"""Putting other expressions, or numbers, arrays or lanes, in the place of nodes."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler.expressions.graph import Expression, as_expression, node, ordered
from pmglmm.compiler.expressions.identities import apply, literally
from pmglmm.compiler.expressions.primitives import PRIMITIVES, is_plain

Pairs = Mapping[Expression, Any] | Iterable[tuple[Expression, Any]]


def substitute(outputs: Sequence[Expression], pairs: Pairs) -> list[Expression]:
    """Replace variables or inner nodes, all at once, and simplify what is built on them."""
    new = {old: as_expression(value) for old, value in dict(pairs).items()}
    for part in ordered(outputs, new):
        if part not in new and any(arg in new for arg in part.args):
            new[part] = apply(part.op, *(new.get(arg, arg) for arg in part.args))
    return [new.get(output, output) for output in outputs]


class Program(NamedTuple):
    inputs: list[Expression]
    steps: list[Expression]
    last_uses: dict[Expression, Expression]
    outputs: list[Expression]


@lru_cache(maxsize=512)
@literally()
def program(
    outputs: tuple[Expression, ...], given: tuple[Expression, ...], on_arrays: bool
) -> Program:
    """The elementary steps. Formulas are traced in place, so what they have in common is shared."""
    new = {part: node("input", value=i) for i, part in enumerate(given)}
    inputs = list(new.values())
    for part in given:
        if part.is_mask:
            new[part] = new[part] > 0.0
    for part in ordered(outputs, new):
        if part in new:
            continue
        if part.op == "variable":
            raise ValueError(f"The variable {part.value} was given no value.")
        if part.is_constant:
            new[part] = part
            continue
        primitive, args = PRIMITIVES[part.op], [new[arg] for arg in part.args]
        whole = _is_ready(part, on_arrays)
        new[part] = as_expression(primitive(*args) if whole else primitive.formula(*args))
    results = [new[output] for output in outputs]
    steps = ordered(results)
    if not all(_is_ready(step, on_arrays) for step in steps):  # a formula called another
        return program(tuple(results), tuple(inputs), on_arrays)
    last_uses = {arg: step for step in steps for arg in step.args}
    for result in results:
        last_uses.pop(result, None)
    return Program(inputs, steps, last_uses, results)


def _is_ready(step: Expression, on_arrays: bool) -> bool:
    if not step.args:
        return True
    primitive = PRIMITIVES[step.op]
    return primitive.elementary or (on_arrays and primitive.on_arrays is not None)


def evaluate(outputs: Sequence[Expression], pairs: Pairs) -> list[Any]:
    """The outputs, from floats, arrays or lanes for variables or inner nodes. Each node runs once.

    An output has the shape of what it depends on, so a constant one is a float.
    """
    given = {part: value for part, value in dict(pairs).items() if not part.is_constant}
    on_arrays = all(map(is_plain, given.values()))
    inputs, steps, last_uses, results = program(tuple(outputs), tuple(given), on_arrays)
    values = {}
    for place, (part, value) in zip(inputs, given.items(), strict=True):
        value = np.where(value, 1.0, 0.0) if part.is_mask else value
        values[place] = np.asarray(value, dtype=float)[()] if is_plain(value) else value
    with np.errstate(all="ignore"):
        for step in steps:
            if step.is_constant:
                values[step] = step.value
            elif step.args:
                values[step] = PRIMITIVES[step.op](*(values[arg] for arg in step.args))
                for arg in step.args:
                    if last_uses.get(arg) is step:
                        values.pop(arg, None)
    return [values[result] for result in results]
