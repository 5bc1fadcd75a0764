"""The table of operations, each with its value and its derivatives, and the elementary ones.

An elementary operation is one that both arrays and lanes have. Any other has a formula in those.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler.expressions.algebra import simplified
from pmglmm.compiler.expressions.graph import ZERO, Expression, as_expression, constant

Function = Callable[..., Any]
PRIMITIVES: dict[str, "Primitive"] = {}


def is_plain(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic | float | int)


@dataclass(frozen=True)
class Primitive:
    """A function of numbers, arrays, lanes or expressions. Making one enters it in the table."""

    name: str
    formula: Function
    # From the result and the arguments, the derivative in each argument. None if it is flat.
    partials: Callable[..., Sequence[Any]] | None
    on_arrays: Function | None = None  # if something is quicker there than the formula
    elementary: bool = False
    # Its derivatives are zero only by underflow, and then outweigh an infinite one of an argument.
    saturates: bool = False

    def __post_init__(self) -> None:
        PRIMITIVES[self.name] = self

    def __call__(self, *args: Any) -> Any:
        if not any(isinstance(arg, Expression) for arg in args):
            quick = self.on_arrays if all(map(is_plain, args)) else None
            return (quick or self.formula)(*args)
        parts = self._typed(args)
        if all(part.is_constant for part in parts):
            with np.errstate(all="ignore"):
                return constant(self(*(np.array(part.value)[()] for part in parts)))
        return simplified(self.name, *parts)

    def _typed(self, args: Sequence[Any]) -> list[Expression]:
        n_masks = {"and": 2, "or": 2, "not": 1, "where": 1}.get(self.name, 0)
        return [as_mask(arg) if i < n_masks else as_number(arg) for i, arg in enumerate(args)]


def as_number(value: Any) -> Expression:
    """A mask counts as 0 or 1."""
    value = as_expression(value)
    return where(value, 1.0, 0.0) if value.is_mask else value


def as_mask(value: Any) -> Expression:
    value = as_expression(value)
    return value if value.is_mask else logical_not(equal(value, ZERO))


def _elementary(name: str, function: Function, partials: Any = None, **more: Any) -> Primitive:
    return Primitive(name, function, partials, elementary=True, **more)


def _either(mask: Expression) -> tuple[Expression, Expression]:
    return where(mask, 1.0, 0.0), where(mask, 0.0, 1.0)


def _is_below(a: Expression, b: Expression) -> Expression:
    """A tie falls on the side that abs(a - b) takes, so that kinks which cancel do so there too."""
    return a <= b if (a - b).op == "negative" else a < b


add = _elementary("add", operator.add, lambda _, a, b: (1.0, 1.0))
negative = _elementary("negative", operator.neg, lambda _, x: (-1.0,))
multiply = _elementary("multiply", operator.mul, lambda _, a, b: (b, a))
divide = _elementary("divide", operator.truediv, lambda f, a, b: (1.0 / b, -f * (1.0 / b)))
sqrt = _elementary("sqrt", np.sqrt, lambda f, x: (0.5 * (1.0 / f),))
exp = _elementary("exp", np.exp, lambda f, x: (f,), saturates=True)
expm1 = _elementary("expm1", np.expm1, lambda _, x: (exp(x),), saturates=True)
log = _elementary("log", np.log, lambda _, x: (1.0 / x,))
log1p = _elementary("log1p", np.log1p, lambda _, x: (1.0 / (1.0 + x),))
absolute = _elementary("absolute", np.abs, lambda _, x: (where(x < 0.0, -1.0, 1.0),))
floor = _elementary("floor", np.floor)
# On lanes, only a NaN on the left survives these two.
minimum = _elementary("minimum", np.minimum, lambda _, a, b: _either(_is_below(a, b)))
maximum = _elementary("maximum", np.maximum, lambda _, a, b: _either(~_is_below(a, b)))
where: Primitive = _elementary("where", np.where, lambda _, mask, a, b: (0.0, *_either(mask)))
less = _elementary("less", operator.lt)
less_equal = _elementary("less_equal", operator.le)
equal = _elementary("equal", operator.eq)
logical_and = _elementary("and", operator.and_)
logical_or = _elementary("or", operator.or_)
logical_not = _elementary("not", operator.invert)

sign = Primitive("sign", lambda x: np.where(x > 0.0, 1.0, np.where(x < 0.0, -1.0, x)), None)
# For a value on which the result does not truly depend, such as a shift that averts overflow.
without_gradient = Primitive("without_gradient", lambda x: x, None)


def _clamp(x: Any, low: Any, high: Any) -> Any:
    return np.minimum(np.maximum(x, low), high)


# Holds `x` between constants beyond which it makes no difference, and so is not counted as a kink.
clamp = Primitive("clamp", _clamp, lambda f, x, low, high: (where(f == x, 1.0, 0.0), 0.0, 0.0))


def _pick(index: Any, *values: Any) -> Any:
    found: Any = 0.0
    for k, value in enumerate(values):
        found = np.where(index == k, value, found)
    return found


# `values[index]`. Where there is no such value the result has no meaning, and must not be used.
pick = Primitive(
    "pick", _pick, lambda _, index, *values: (0.0, *(index == k for k in range(len(values))))
)


def _power(x: Any, p: Any) -> Any:
    half = 0.5 * p
    of_negative = np.where(np.floor(half) == half, 1.0, np.where(np.floor(p) == p, -1.0, np.nan))
    size = np.where(p == 0.0, 1.0, np.exp(p * np.log(np.abs(x))))
    return np.where(x < 0.0, of_negative * size, size)


def _power_partials(f: Expression, x: Expression, p: Expression) -> tuple[Any, Any]:
    return where(x == 0.0, p == 1.0, p * f * (1.0 / x)), where(x == 0.0, 0.0, f * log(x))


power = Primitive("power", _power, _power_partials, np.power)


def polynomial(x: Any, coefficients: Sequence[float]) -> Any:
    """The coefficients rise. Even and odd powers form two chains, which run side by side."""
    square = x * x

    def horner(terms: Sequence[float]) -> Any:
        total: Any = terms[-1]
        for term in terms[-2::-1]:
            total = total * square + term
        return total

    return horner(coefficients[0::2]) + x * horner(coefficients[1::2])


def from_scipy(name: str, *first: Any) -> Function:
    """A function of scipy.special, which is slow to import and so waits for its first use."""

    def call(*args: Any) -> Any:
        from scipy import special

        return getattr(special, name)(*first, *args)

    return call
