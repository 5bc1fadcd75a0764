"""Arithmetic, comparisons and logic on the values inside an expression.

A value is a constant, an array, `Labels`, or an index of dates. A condition that is undefined in
some rows, such as `log(x) > 0`, is an array of 0, 1 and NaN, which follows R's rules for NA.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.design.frames.columns import Labels
from pmglmm.design.frames.text import listed


def plain(value: Any) -> Any:
    """As NumPy and pandas take it."""
    if isinstance(value, Labels):
        return pd.Categorical.from_codes(value.codes, value.levels, ordered=value.ordered)
    return value


def number(value: Any) -> Any:
    """For arithmetic, in which booleans count and no integer overflows."""
    if isinstance(value, Labels | str):
        raise ValueError("arithmetic needs numbers, not text or categories")
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iub":
        return value.astype(np.float64)
    return value.to_numpy() if isinstance(value, pd.DataFrame) else value


def arithmetic(operation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: operation(*map(number, operands))


def power(base: Any, exponent: Any) -> Any:
    return np.asarray(number(base), dtype=float) ** number(exponent)


def truth(value: Any) -> np.ndarray:
    """1 where a condition holds, 0 where it does not, and NaN where it is undefined."""
    if isinstance(value, str) or (isinstance(value, Labels) and _has_text(value)):
        example = value if isinstance(value, str) else value.levels[-1]
        raise ValueError(f'text is neither true nor false. Compare it, as in x == "{example}"')
    values = np.asarray(plain(value), dtype=float)
    return np.where(np.isnan(values), np.nan, values != 0)


def _condition(holds: Any, undefined: Any) -> Any:
    return np.where(undefined, np.nan, holds) if np.any(undefined) else holds


def _truths(*values: Any) -> list[np.ndarray]:
    for value in values:
        if isinstance(value, np.ndarray) and value.dtype.kind in "iu" and (value >> 1).any():
            raise ValueError('"&" and "|" join conditions. For bits, use np.bitwise_and')
    return [truth(value) for value in values]


def both(left: Any, right: Any) -> Any:
    a, b = _truths(left, right)
    possible = (a != 0) & (b != 0)
    return _condition(possible, possible & np.isnan(a + b))


def either(left: Any, right: Any) -> Any:
    a, b = _truths(left, right)
    holds = (a == 1) | (b == 1)
    return _condition(holds, ~holds & np.isnan(a + b))


def negation(x: Any) -> Any:
    values = truth(x)
    return _condition(values == 0, np.isnan(values))


def inversion(x: Any) -> Any:
    """Python's `~`, which is a negation for booleans alone."""
    if not isinstance(x, Labels) and (np.nan_to_num(x) != (truth(x) == 1)).any():
        raise ValueError('"~" negates a condition, and not a number')
    return negation(x)


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    holds = truth(test)
    chosen = np.where(holds == 1, np.asarray(plain(yes)), np.asarray(plain(no)))
    if (undefined := np.isnan(holds)).any():
        gap: Any = np.nan if chosen.dtype.kind in "fiub" else None
        return np.where(undefined, gap, chosen)
    return chosen


def extreme(choose: np.ufunc) -> Callable[..., Any]:
    def by_row(x: Any, *others: Any, na_rm: bool = False) -> Any:
        skipping = np.fmax if choose is np.maximum else np.fmin
        return reduce(skipping if na_rm else choose, map(number, others), number(x))

    return by_row


def _has_text(value: Any) -> bool:
    return any(_are_text(value))


def _are_text(value: Any) -> set[bool]:
    """Whether its values are text. Both answers, if some are."""
    if isinstance(value, Labels):
        value = value.levels
    if isinstance(value, np.ndarray | pd.Index) and value.dtype.kind not in "OU":
        return {False}
    return {isinstance(one, str) for one in np.ravel(np.asarray(value, dtype=object))}


def _refuse_unlike(left: Any, right: Any) -> None:
    """Text never equals a number, so the answer would be the same in every row."""
    dates = isinstance(left, pd.Index) or isinstance(right, pd.Index)
    if not dates and _are_text(left).isdisjoint(_are_text(right)):
        raise ValueError("it compares text with numbers. Put quotes around text, and only text")


def _undefined(value: Any) -> Any:
    return value.codes < 0 if isinstance(value, Labels) else pd.isna(value)


def equality(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def compared(left: Any, right: Any) -> Any:
        _refuse_unlike(left, right)
        operands = [plain(left), plain(right)]
        if isinstance(left, Labels) and isinstance(right, Labels):  # their levels may differ
            operands = [np.asarray(operand, dtype=object) for operand in operands]
        return _condition(compare(*operands), _undefined(left) | _undefined(right))

    return compared


def ordering(compare: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def compared(state: dict[str, Any], left: Any, right: Any) -> Any:
        _refuse_unlike(left, right)
        for side in (left, right):
            if isinstance(side, Labels):
                if not side.ordered:
                    raise ValueError(f"the levels {listed(side.levels)} have no order")
                levels = pd.Index(state.setdefault("levels", side.levels.tolist()))
                left, right = _rank(left, levels), _rank(right, levels)
                break
        return _condition(compare(left, right), _undefined(left) | _undefined(right))

    return compared


def _rank(value: Any, levels: pd.Index) -> Any:
    if isinstance(value, Labels):
        codes = value.codes_in(levels)
        return np.where(codes < 0, np.nan, codes)
    if np.ndim(value) or value not in levels:
        raise ValueError(f"an ordered factor compares only with its levels, {listed(levels)}")
    return levels.get_loc(value)


def among(x: Any, table: Any) -> Any:
    wanted = np.ravel(np.asarray(plain(table), dtype=object)).tolist()
    _refuse_unlike(x, wanted)
    if isinstance(x, pd.Index):
        found = x.isin(pd.Index(wanted).astype(x.dtype))
    else:
        found = plain(x).isin(wanted) if isinstance(x, Labels) else np.isin(x, wanted)
    return _condition(found, _undefined(x))


equal, unequal = equality(operator.eq), equality(operator.ne)
