"""NumPy's functions, and the methods of arrays, categoricals and dates, as declared functions.

Those that are not listed here may read any row, and are treated so.
"""

from collections.abc import Callable
from operator import attrgetter, getitem
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.design.formula.functions.declared import FUNCTIONS, OPERATORS, Function
from pmglmm.design.formula.functions.operators import among, number, plain, truth
from pmglmm.design.frames.columns import Labels, read_column

_SAME_AS = {
    "equal": "==",
    "not_equal": "!=",
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "logical_and": "&",
    "logical_or": "|",
    "logical_not": "unary !",
}
_BY_ROW: dict[str, int | None] = {  # as `Function.n_by_row`
    **dict.fromkeys(["clip", "column_stack", "isclose", "select"]),
    **dict.fromkeys(["around", "array", "asarray", "digitize", "fix", "float32", "float64"], 1),
    **dict.fromkeys(["full_like", "int32", "int64", "interp", "nan_to_num", "ones_like"], 1),
    **dict.fromkeys(["round", "sinc", "zeros_like"], 1),
}
_OF_DATES = "year quarter month day hour minute second dayofweek dayofyear weekday days seconds"
_MEMBERS_BY_ROW: dict[str, int | None] = {
    "clip": None,
    **dict.fromkeys(["astype", "round", "day_name", "month_name", "total_seconds"], 1),
    **dict.fromkeys([*_OF_DATES.split(), "day_of_week", "day_of_year", "strftime"], 1),
}


def _taking_plain(call: Callable[..., Any]) -> Callable[..., Any]:
    def converted(*arguments: Any, **options: Any) -> Any:
        if "out" in options:
            raise ValueError("out= is not taken")
        result = call(*map(plain, arguments), **{key: plain(options[key]) for key in options})
        return _still_undefined(result, arguments)

    return converted


def _still_undefined(result: Any, arguments: tuple[Any, ...]) -> Any:
    """Integers and booleans have no NaN, so a conversion to them would invent a value for it."""
    if not isinstance(result, np.ndarray) or result.dtype.kind not in "iub":
        return result
    for given in arguments:
        floats = isinstance(given, np.ndarray) and given.dtype.kind == "f"
        if floats and given.shape == result.shape and np.isnan(given).any():
            return np.where(np.isnan(given), np.nan, result)
    return result


def _elementwise(ufunc: np.ufunc) -> Function:
    def call(*arguments: Any, dtype: Any = None) -> Any:
        if len(arguments) != ufunc.nin:  # NumPy would write its result into the next
            raise ValueError(f"np.{ufunc.__name__} takes {ufunc.nin} argument(s)")
        return ufunc(*(number(x) if isinstance(x, Labels) else x for x in arguments), dtype=dtype)

    return Function(call)


def _as_text(value: Any) -> Any:
    return np.asarray(plain(value), dtype=str) if isinstance(value, Labels) else value


def _isin(element: Any, test_elements: Any, *, invert: bool = False) -> Any:
    found = among(element, test_elements)
    return OPERATORS["unary !"].call(found) if invert else found


def numpy_function(name: str, n_arguments: int) -> Function:
    if name in _SAME_AS:
        return OPERATORS[_SAME_AS[name]]
    if name == "where" and n_arguments == 3:
        return FUNCTIONS["ifelse"]
    if name == "isin":
        return Function(_isin, 1)
    if name == "clip" and n_arguments > 3:
        raise ValueError("np.clip takes 3 arguments")
    found = attrgetter(name)(np)
    if name.startswith(("char.", "strings.")):
        return Function(lambda *arguments: found(*map(_as_text, arguments)), 0)
    if isinstance(found, np.ufunc) and found.signature is None:
        return _elementwise(found)
    return Function(_taking_plain(found), _BY_ROW.get(name, 0))


def method(name: str) -> Function:
    def call(owner: Any, *arguments: Any, **options: Any) -> Any:
        result = getattr(owner, name)(*arguments, **options)
        if name == "astype" and isinstance(owner, pd.Categorical) and result.dtype == bool:
            return truth(read_column(owner, name)[0]) == 1  # NumPy takes any text for true
        return result

    if name == "isin":
        return OPERATORS["%in%"]
    return Function(_taking_plain(call), _MEMBERS_BY_ROW.get(name, 0))


def attribute(name: str) -> Function:
    return Function(_taking_plain(attrgetter(name)), _MEMBERS_BY_ROW.get(name, 0))


INDEX = Function(_taking_plain(getitem), 0)
