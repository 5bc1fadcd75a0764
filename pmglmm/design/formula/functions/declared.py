"""All that an expression may name, and what each function does with the rows."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmglmm.design.formula.functions import categories, operators, transforms
from pmglmm.design.formula.functions.contrasts import CONTRASTS
from pmglmm.design.formula.functions.operators import arithmetic, number, plain
from pmglmm.design.frames.columns import Labels

MOST_IN_SEQUENCE = 1_000_000
SEQUENCE_TOLERANCE = 1e-10  # of a step, so that rounding does not lose the last value


class Function(NamedTuple):
    """Its signature is that of `call`, with "_" for the dots in the names of R's arguments."""

    call: Callable[..., Any]
    # The leading arguments of which each row's result reads only that row. None is all of them.
    n_by_row: int | None = None
    summary: bool = False  # whether its result on the fitted rows is kept as a constant
    stateful: bool = False  # whether `call` first takes a dict, to keep what it learns
    labelling: bool = False  # whether it only passes its arguments' values on as labels
    bare: bool = False  # whether its name alone calls it


def _log(x: Any, base: Any = None) -> Any:
    return np.log(number(x)) if base is None else np.log(number(x)) / np.log(number(base))


def _round(x: Any, digits: int = 0, *, decimals: int = 0) -> Any:
    return np.round(number(x), digits or decimals)


def _as_numeric(x: Any) -> Any:
    if isinstance(x, Labels):
        raise ValueError("categories may stand for their labels or for their positions")
    return transforms.numbers(x)


def _combine(*values: Any) -> Any:
    """R's `c`, which flattens. Text stays in a list, where numbers beside it keep their type."""
    parts = [plain(value) for value in values]
    if len(parts) > 1 and np.ndim(parts[0]) and len(set(map(np.shape, parts))) == 1:
        return parts  # as np.max(c(x, z), axis=0) needs them
    items = [item for part in parts for item in np.ravel(part).tolist()]
    return np.array(items) if all(isinstance(item, int | float) for item in items) else items


def _sequence(start: Any = 1, to: Any = None, by: Any = None, **options: Any) -> np.ndarray:
    start, length = options.pop("from", start), options.pop("length_out", None)
    if options or to is None or (by is not None and length is not None):
        raise ValueError("write seq(from, to, by) or seq(from, to, length.out=n)")
    if length is not None:
        return np.linspace(
            start, to, transforms.whole_number(length, "length", 1, MOST_IN_SEQUENCE)
        )
    by = (1 if to >= start else -1) if by is None else by
    length = np.floor((to - start) / by + SEQUENCE_TOLERANCE) + 1
    return start + by * np.arange(transforms.whole_number(length, "length", 1, MOST_IN_SEQUENCE))


def _of_one(compute: Callable[[Any], Any]) -> Function:
    return Function(lambda x: compute(number(x)))


def _summary(compute: Callable[[Any], Any]) -> Function:
    def summarise(x: Any, *, na_rm: bool = False) -> Any:
        values = plain(x) if isinstance(x, Labels) and x.ordered else number(x)
        return compute(values[~pd.isna(values)] if na_rm else values)

    return Function(summarise, summary=True)


def _quantile(
    x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = False, names: bool = True
) -> Any:
    return (np.nanquantile if na_rm else np.quantile)(number(x), probs)


def _transform(call: Callable[..., Any], labelling: bool = False) -> Function:
    return Function(call, 1, stateful=True, labelling=labelling)


_AS_NUMPY = "abs cos cosh exp expm1 floor log10 log1p log2 sign sin sinh sqrt tan tanh trunc"
FUNCTIONS: dict[str, Function] = {
    **{name: _of_one(getattr(np, name)) for name in _AS_NUMPY.split()},
    **{f"a{name}": _of_one(getattr(np, f"arc{name}")) for name in ("sin", "cos", "tan", "sinh")},
    "ceiling": _of_one(np.ceil),
    "log": Function(_log),
    "round": Function(_round, 1),
    "pmin": Function(operators.extreme(np.minimum)),
    "pmax": Function(operators.extreme(np.maximum)),
    "ifelse": Function(operators.ifelse),
    "as.numeric": Function(_as_numeric),
    "as.integer": Function(lambda x: np.trunc(_as_numeric(x))),
    "cbind": Function(lambda *columns: np.column_stack([number(one) for one in columns])),
    "I": Function(lambda x: x, labelling=True),
    "C": Function(categories.with_contrasts, 1, labelling=True),
    "interaction": Function(categories.interaction, stateful=True, labelling=True),
    "factor": _transform(categories.factor, labelling=True),
    "as.factor": _transform(categories.factor, labelling=True),
    "ordered": _transform(categories.ordered, labelling=True),
    "as.ordered": _transform(categories.ordered, labelling=True),
    "relevel": _transform(categories.relevel, labelling=True),
    "dummy": _transform(categories.dummy),
    "cut": _transform(categories.cut),
    "center": _transform(transforms.center),
    "scale": _transform(transforms.scale),
    "standardize": _transform(transforms.standardize),
    "poly": _transform(transforms.poly),
    "bs": _transform(transforms.bs),
    "ns": _transform(transforms.ns),
    "cr": _transform(transforms.cubic_spline("cr")),
    "cc": _transform(transforms.cubic_spline("cc")),
    **{name: _summary(getattr(np, name)) for name in ("mean", "median", "min", "max", "sum")},
    "sd": _summary(lambda x: np.std(x, ddof=1)),
    "var": _summary(lambda x: np.var(x, ddof=1)),
    "range": _summary(lambda x: np.array([np.min(x), np.max(x)])),
    "quantile": Function(_quantile, summary=True),
    "c": Function(_combine, 0),
    "seq": Function(_sequence, summary=True),
    **{name: Function(choose, 0, bare=True) for name, choose in CONTRASTS.items()},
}

OPERATORS: dict[str, Function] = {
    "+": Function(arithmetic(operator.add)),
    "-": Function(arithmetic(operator.sub)),
    "*": Function(arithmetic(operator.mul)),
    "/": Function(arithmetic(operator.truediv)),
    **dict.fromkeys(("//", "%/%"), Function(arithmetic(operator.floordiv))),
    **dict.fromkeys(("%", "%%"), Function(arithmetic(operator.mod))),
    **dict.fromkeys(("^", "**"), Function(operators.power)),
    "@": Function(arithmetic(operator.matmul), 0),
    ":": FUNCTIONS["seq"],
    "==": Function(operators.equal),
    "!=": Function(operators.unequal),
    "<": Function(operators.ordering(operator.lt), stateful=True),
    "<=": Function(operators.ordering(operator.le), stateful=True),
    ">": Function(operators.ordering(operator.gt), stateful=True),
    ">=": Function(operators.ordering(operator.ge), stateful=True),
    "%in%": Function(operators.among, 1),
    "&": Function(operators.both),
    "|": Function(operators.either),
    "unary !": Function(operators.negation),
    "unary ~": Function(operators.inversion),
    "unary -": Function(arithmetic(operator.neg)),
    "unary +": Function(arithmetic(operator.pos)),
}

CONSTANTS = {
    **dict.fromkeys(("TRUE", "True", "T"), True),
    **dict.fromkeys(("FALSE", "False", "F"), False),
    **dict.fromkeys(("NULL", "None")),
    "pi": np.pi,
    "Inf": np.inf,
}
