"""The value of an expression's tree on some rows.

Whatever it draws from whole columns is learnt from the fitted rows and kept, so that a new row's
value depends on that row alone.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmglmm.design.formula.functions import foreign
from pmglmm.design.formula.functions.declared import FUNCTIONS, OPERATORS, Function
from pmglmm.design.formula.syntax import Node
from pmglmm.design.frames.columns import Labels, read_column


class Operand(NamedTuple):
    data: Any
    varies: bool  # by row


@dataclass
class Evaluator:
    """One pass over a tree."""

    read: Callable[[str, bool], Any]  # a column, by its name and whether only its labels matter
    n_rows: int
    state: dict[int, dict[str, Any]]  # by site
    learning: bool
    undeclared: bool = False  # whether some step is not known to keep the rows apart

    def value(self, node: Node, as_labels: bool = False) -> Operand:
        if node.kind == "column":
            return Operand(self.read(node.value, as_labels), True)
        if node.kind == "constant":
            return Operand(node.value, False)
        if node.kind == "container":
            items = [self.value(item) for item in node.arguments]
            result = Operand(node.value([item.data for item in items]), _any_varies(items))
        elif "summary" in self.state.get(node.site, ()):
            result = Operand(self.state[node.site]["summary"], False)
        else:
            result = self._apply(node, as_labels)
        if self.learning and not result.varies and self._has_rows(result.data):
            self.undeclared = True  # such as np.arange(n), which goes by a row's position
        return result

    def _apply(self, node: Node, as_labels: bool) -> Operand:
        function, undeclared = _function(node), self.undeclared
        values = [self.value(one, as_labels and function.labelling) for one in node.arguments]
        varies = _any_varies(values)
        mixes_rows = varies and _any_varies(_settings(function, node, values))
        if mixes_rows and (function.stateful or function.labelling):
            raise ValueError(f"only the first argument of {node.value} may be a column")
        if varies and function.summary and not self.learning:
            raise ValueError("what it draws from the fitted rows was not kept")
        data = self._call(function, node, [value.data for value in values])
        if self.learning and varies:
            if function.summary or (mixes_rows and not self._has_rows(data)):
                for inner in node.walk():
                    self.state.pop(inner.site, None)
                self.state[node.site], self.undeclared = {"summary": _storable(data)}, undeclared
                return Operand(self.state[node.site]["summary"], False)
            self.undeclared |= mixes_rows
        return Operand(_as_operand(data) if varies else data, varies)

    def _call(self, function: Function, node: Node, data: list[Any]) -> Any:
        n_unnamed = len(data) - len(node.keywords)
        options = dict(zip(node.keywords, data[n_unnamed:], strict=True))
        own = dict(self.state.get(node.site, {}))
        arguments = [own] * function.stateful + data[:n_unnamed]
        try:
            result = function.call(*arguments, **options)
        except TypeError:
            _check_arguments(function, node, arguments, options)
            raise
        if self.learning and own:
            self.state[node.site] = own
        return result

    def _has_rows(self, data: Any) -> bool:
        if isinstance(data, list | tuple):
            return len(data) == self.n_rows or any(map(self._has_rows, data))
        shape = getattr(data, "shape", ())
        return isinstance(shape, tuple) and self.n_rows in shape


def _any_varies(values: list[Operand]) -> bool:
    return any(value.varies for value in values)


def _function(node: Node) -> Function:
    match node.kind:
        case "function":
            return FUNCTIONS[node.value]
        case "operator":
            return OPERATORS[node.value]
        case "numpy":
            return foreign.numpy_function(node.value, len(node.arguments))
        case "method":
            return foreign.method(node.value)
        case "attribute":
            return foreign.attribute(node.value)
    return foreign.INDEX


def _settings(function: Function, node: Node, values: list[Operand]) -> list[Operand]:
    """The arguments that the function reads whole."""
    if function.n_by_row is None:
        return []
    n_unnamed = len(values) - len(node.keywords)
    named = dict(zip(node.keywords, values[n_unnamed:], strict=True))
    if function.n_by_row:
        named.pop("x", None)
    return [*values[function.n_by_row : n_unnamed], *named.values()]


def _check_arguments(function: Function, node: Node, arguments: list[Any], options: Any) -> None:
    signature = inspect.signature(function.call)
    try:
        signature.bind(*arguments, **options)
    except TypeError as error:
        names = list(signature.parameters)[function.stateful :]
        raise ValueError(f"{node.value} takes ({', '.join(names)}), but: {error}") from None


def _storable(data: Any) -> Any:
    return np.asarray(data) if isinstance(data, pd.Categorical) else data


def _as_operand(data: Any) -> Any:
    """A function's result for each row, in the forms that the operators take."""
    if not isinstance(data, np.ndarray | pd.Index | pd.Series | pd.Categorical) or data.ndim != 1:
        return data
    if isinstance(data, np.ndarray) and data.dtype.kind in "fiubmM":
        return data
    if isinstance(data, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        return data
    return with_gaps(*read_column(data, "its value"))


def with_gaps(column: Any, missing: np.ndarray | None) -> Any:
    """A column that has NaN, or the code -1, where it is missing."""
    if missing is None:
        return column
    if isinstance(column, Labels):
        return replace(column, codes=np.where(missing, -1, column.codes))
    return np.where(missing, np.nan, column)
