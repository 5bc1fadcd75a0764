"""What does not change from one quadrature node to the next, and so is computed once per row."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from pmglmm.compiler.expressions.algebra import commuted
from pmglmm.compiler.expressions.evaluation import substitute
from pmglmm.compiler.expressions.graph import (
    ONE,
    ZERO,
    Expression,
    dependents,
    node,
    ordered,
    variable,
)
from pmglmm.compiler.expressions.identities import literally
from pmglmm.compiler.expressions.primitives import PRIMITIVES, as_number, where

Pair = tuple[Expression, Expression]
KINKS = frozenset({"absolute", "minimum", "maximum", "floor", "sign"})


def invariants(outputs: Sequence[Expression], varying: Iterable[Expression]) -> list[Expression]:
    """The largest subexpressions that are free of `varying`, bare variables included.

    All are numbers: in place of a mask come the numbers that it compares.
    """
    moving = dependents(outputs, varying := set(varying))
    leaves = {part for part in ordered(outputs) if part not in moving and not part.is_mask}
    return [p for p in ordered(outputs, leaves | varying) if p in leaves and not p.is_constant]


@literally()
def separated(expression: Expression, varying: Iterable[Expression]) -> Pair:
    """Two terms with this sum, of which the first is free of `varying`."""
    moving, terms = dependents([expression], varying), {}
    for part in ordered([expression]):
        if part not in moving:
            terms[part] = part, ZERO
        elif part.op in ("add", "negative"):
            free, rest = zip(*(terms[arg] for arg in part.args), strict=True)
            terms[part] = PRIMITIVES[part.op](*free), PRIMITIVES[part.op](*rest)
        elif part.op == "where" and part.args[0] not in moving:
            mask, a, b = part.args
            terms[part] = (
                where(mask, terms[a][0], terms[b][0]),
                where(mask, terms[a][1], terms[b][1]),
            )
        else:
            terms[part] = ZERO, part
    return terms[expression]


def _product(factor: Expression, rest: Expression) -> Expression:
    """Keeps the factor whole, where the standard form would pull a constant out of it."""
    return factor * rest if factor.is_constant else commuted("multiply", factor, rest)


class _Regrouping:
    """Each node as `free + factor * rest`, where only `rest` varies.

    A factor is never multiplied into a sum, nor are varying terms reordered, since the author
    may have placed a difference where it cancels exactly. A node with several uses stays whole.
    """

    def __init__(self, outputs: Sequence[Expression], varying: set[Expression]) -> None:
        parts, self.moving = ordered(outputs, varying), dependents(outputs, varying)
        self.uses = Counter([*outputs, *(arg for part in parts for arg in part.args)])
        self.forms = {part: (ZERO, ONE, part) for part in varying}
        for part in parts:
            if part in self.moving and part not in varying:
                self.forms[part] = self._form(part)

    def whole(self, part: Expression) -> Expression:
        if part in self.moving:
            free, factor, rest = self.forms[part]
            term = _product(factor, rest)
            return term if free is ZERO else commuted("add", free, term)
        if part.op in ("and", "or"):  # one stored number serves the whole condition
            return node("less", ZERO, as_number(part))
        return part

    def _opened(self, part: Expression, *, as_factor: bool = False) -> tuple[Expression, ...]:
        if part not in self.moving:
            return (ZERO, part, ONE) if as_factor else (part, ONE, ZERO)
        free, factor, rest = self.forms[part]
        if (free is ZERO and factor.is_constant) or (
            self.uses[part] == 1 and (free is ZERO or not as_factor)
        ):
            return free, factor, rest
        return ZERO, ONE, self.whole(part)

    def _form(self, part: Expression) -> Any:
        if part.op == "negative":
            free, factor, rest = self._opened(part.args[0])
            return -free, -factor, rest
        if part.op == "add":
            (free, j, x), (more, k, y) = map(self._opened, part.args)
            if x is ZERO or y is ZERO:
                return (free + more, k, y) if x is ZERO else (free + more, j, x)
            if x is y:
                return free + more, j + k, x
            if j is k or j is -k:
                return free + more, j, x + y if j is k else x - y
            return free + more, ONE, commuted("add", _product(j, x), _product(k, y))
        if part.op in ("multiply", "divide"):
            (_, j, x), (_, k, y) = (self._opened(arg, as_factor=True) for arg in part.args)
            if part.op == "multiply":
                return ZERO, j * k, y if x is ONE else x if y is ONE else commuted("multiply", x, y)
            if y is ONE:
                return ZERO, j / k, x
        return ZERO, ONE, node(part.op, *map(self.whole, part.args))


@literally()
def hoisted(outputs: Any, varying: Iterable[Expression]) -> Any:
    """An expression or a list, regrouped so that terms and factors free of `varying` combine."""
    if isinstance(outputs, Expression):
        return hoisted([outputs], varying)[0]
    return list(map(_Regrouping(outputs, set(varying)).whole, outputs))


@literally()
def cut(
    outputs: Sequence[Expression], varying: Iterable[Expression], prefix: str = "invariant"
) -> tuple[list[Expression], dict[Expression, Expression]]:
    """The hoisted outputs with a new variable for each invariant, and what those stand for."""
    outputs = hoisted(outputs, varying := list(varying))
    names = {
        part: variable(f"{prefix}[{i}]") for i, part in enumerate(invariants(outputs, varying))
    }
    return substitute(outputs, names), {name: part for part, name in names.items()}


def may_have_kinks(expression: Expression, varying: Iterable[Expression]) -> bool:
    """Whether it may be rough in `varying`, other than by leaving its support."""
    moving = dependents([expression], varying)
    hidden = {p for p in ordered([expression]) if p.is_mask or p.op == "without_gradient"}
    for part in ordered([expression], hidden):
        if part in moving and part.op in KINKS:
            return True
        if part.op == "where" and part.args[0] in moving and not _is_check(part):
            return True
    return False


def _is_check(choice: Expression) -> bool:
    """Whether one branch is an impossible value, or is taken only at single points."""
    mask, a, b = choice.args
    if any(x.is_constant and not abs(x.value) < float("inf") for x in (a, b)):
        return True
    tests = mask.args if mask.op == "and" else (mask,)
    return any(test.op == "equal" and all(x.op not in KINKS for x in test.args) for test in tests)
