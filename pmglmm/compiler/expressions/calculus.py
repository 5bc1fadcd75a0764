"""Derivatives of expressions, as expressions.

A branch that is not taken may be infinite or NaN, and zero times that is NaN. So a derivative
travels with the conditions under which it counts, and is selected as late as can be.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from pmglmm.compiler.expressions.graph import ONE, TRUE, ZERO, Expression, dependents, ordered
from pmglmm.compiler.expressions.identities import literally
from pmglmm.compiler.expressions.primitives import PRIMITIVES, as_number, logical_and, where


class Guarded(NamedTuple):
    """`value` where all the masks hold, and zero elsewhere."""

    value: Expression
    masks: tuple[Expression, ...] = ()

    @property
    def mask(self) -> Expression:
        return reduce(logical_and, self.masks, TRUE)

    @property
    def selected(self) -> Expression:
        return where(self.mask, self.value, ZERO)

    def times(self, other: "Guarded") -> "Guarded":
        return Guarded(self.value * other.value, tuple(dict.fromkeys(self.masks + other.masks)))

    def plus(self, other: "Guarded") -> "Guarded":
        if self.value is ZERO or other.value is ZERO:
            return other if self.value is ZERO else self
        common = set(self.masks) & set(other.masks)
        a, b = (
            Guarded(x.value, tuple(m for m in x.masks if m not in common)) for x in (self, other)
        )
        masks = tuple(mask for mask in self.masks if mask in common)
        if a.mask is ~b.mask:
            return Guarded(where(a.mask, a.value, b.value), masks)
        either = a.mask | b.mask
        return Guarded(a.selected + b.selected, masks if either is TRUE else (*masks, either))


NOTHING = Guarded(ZERO)


def _partials(part: Expression) -> list[Guarded]:
    """The derivative of a node in each of its arguments."""
    primitive = PRIMITIVES[part.op]
    if primitive.partials is None:
        return [NOTHING] * len(part.args)
    underflows = primitive.saturates and any(arg.may_overflow for arg in part.args)
    found = []
    for value in map(as_number, primitive.partials(part, *part.args)):
        masks: tuple[Expression, ...] = (value != ZERO,) if underflows else ()
        if value.op == "where" and value.args[2] is ZERO:
            masks, value = (*masks, value.args[0]), value.args[1]
        elif value.op == "where" and value.args[1] is ZERO:
            masks, value = (*masks, ~value.args[0]), value.args[2]
        found.append(Guarded(value, masks))
    return found


@literally()
def derivative(output: Expression, variable: Expression) -> Expression:
    """By the forward mode. Conditions, and the places of kinks, count as fixed."""
    tangents = {variable: Guarded(ONE)}
    for part in ordered([output], {variable}):
        if part is not variable and any(arg in tangents for arg in part.args):
            total = NOTHING
            for arg, partial in zip(part.args, _partials(part), strict=True):
                total = total.plus(partial.times(tangents.get(arg, NOTHING)))
            if total.value is not ZERO:
                tangents[part] = total
    return tangents.get(output, NOTHING).selected


@literally()
def gradient(output: Expression, inputs: Sequence[Expression]) -> list[Expression]:
    """By the reverse mode. An input may be an inner node, and then counts as a variable.

    To differentiate the result again in such a node, `substitute` a variable for it first: new
    expressions are simplified, and may reach past it to its arguments.
    """
    leaves, wanted = set(inputs), dependents([output], inputs)
    adjoints = {output: Guarded(ONE)}
    for part in reversed(ordered([output], leaves)):
        if part in adjoints and part in wanted and part not in leaves:
            for arg, partial in zip(part.args, _partials(part), strict=True):
                if arg in wanted and partial.value is not ZERO:
                    adjoints[arg] = adjoints.get(arg, NOTHING).plus(adjoints[part].times(partial))
    return [adjoints.get(part, NOTHING).selected for part in inputs]
