"""A formula's columns and expressions, evaluated on a table."""

import ast
import keyword
from collections.abc import Container
from dataclasses import dataclass, field, replace
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.design import functions
from pmglmm.design.columns import Column, Labels, as_labels, read_column
from pmglmm.design.formula import Atom
from pmglmm.design.frames import Table
from pmglmm.design.text import listed, refuse_numbers_as_text
from pmglmm.errors import offenders, suggestion
from pmglmm.problem import check_finite

N_PROBES = 7  # rows that are computed again by themselves, to see if they depend on the others
PROBE_TOLERANCE = 1e-9  # vectorised functions may round a short array differently


@dataclass(eq=False)
class Expression:
    """An atom whose names are resolved. Its first evaluation fixes the state of its transforms."""

    label: str
    columns: tuple[str, ...]
    source: str | None = None  # Python; None for a plain column
    state: dict[int, dict[str, Any]] = field(default_factory=dict)  # of each call in `source`
    by_row: bool = True  # whether a row's value depends on that row and the state alone

    def fit(self, table: Table) -> Column:
        """Evaluate on the fitted rows, and learn whether new rows can be evaluated alike."""
        column = self.evaluate(table)
        self.by_row = self.source is None or self._repeats(table, column)
        return column

    def evaluate(self, table: Table) -> Column:
        """Labels, or numbers with one row per row of the table and perhaps several columns."""
        if self.source is None:
            return table.columns[self.columns[0]]
        if not self.by_row:
            raise ValueError(
                f'"{self.label}" depends on other rows than its own, so it cannot be computed for '
                "new data. Compute it as a column of the frame, and fit again."
            )
        scope = {
            "__builtins__": {"__import__": __import__},  # NumPy's methods import lazily
            "column": lambda i: _as_argument(table.columns[self.columns[i]]),
            "unconverted": lambda i: table.columns[self.columns[i]],
            "look_up": functions.look_up,
            "number": _as_number,
            "call": lambda site, /, *args, **kwargs: functions.call(
                self.state.setdefault(site, {}), *args, **kwargs
            ),
        }
        try:
            with np.errstate(all="ignore"):
                return self._as_column(eval(_compile(self.source), scope), table)
        except Exception as error:
            for name in self.columns:
                if isinstance(column := table.columns[name], Labels) and column.kind == "text":
                    refuse_numbers_as_text(column, name, table.index)
            raise ValueError(
                f'"{self.label}" cannot be computed: {str(error).rstrip(".")}. '
                "Correct it, or compute it as a column of the frame."
            ) from error

    def _repeats(self, table: Table, column: Column) -> bool:
        """Whether a few rows, alone and in another order, get the values that `column` has."""
        rows = np.unique(np.linspace(0, len(table) - 1, N_PROBES).astype(int))[:0:-1]
        try:
            again = self.evaluate(table.take(rows))
        except ValueError:
            return False
        if isinstance(column, Labels):
            return np.array_equal(as_labels(again, "").codes_in(column.levels), column.codes[rows])
        first = column[rows].astype(float)
        slack = PROBE_TOLERANCE * np.abs(first[np.isfinite(first)]).max(initial=0)
        return isinstance(again, np.ndarray) and np.allclose(again, first, rtol=0, atol=slack)

    def _as_column(self, value: Any, table: Table) -> Column:
        n_rows = len(table)
        if not isinstance(value, Labels):
            if np.ndim(value) == 0:
                value = np.full(n_rows, value)
            elif np.ndim(value) == 2:
                value = np.asarray(value, dtype=float)
                value = value[:, 0] if value.shape[1] == 1 else value
            if np.ndim(value) != 2:
                value, missing = read_column(value, self.label)
                if missing is not None and isinstance(value, np.ndarray):
                    value = np.where(missing, np.nan, value)
                kinds = {getattr(table.columns[name], "kind", None) for name in self.columns}
                if isinstance(value, Labels) and "text" in kinds:  # only `factor` vouches for text
                    value = replace(value, kind="text")
        if len(value) != n_rows:
            raise ValueError(f"it has {len(value):,} values for {n_rows:,} rows")
        return value


def as_numbers(column: Column, name: str, index: pd.Index, role: str) -> np.ndarray:
    """A copy of the column as finite floats. `role` completes 'but ... needs numbers'."""
    if isinstance(column, Labels):
        refuse_numbers_as_text(column, name, index)
        holds = "categories" if column.kind == "declared" else column.kind
        raise ValueError(
            f'"{name}" holds {holds} ({listed(column.levels, 3)}), but {role} needs numbers. '
            "Convert it, or name another column."
        )
    values = np.array(one_column(column, name), dtype=np.float64)
    if column.dtype.kind == "f":
        check_finite(values, name, index)
    return values


def one_column(column: Column, name: str) -> Column:
    if isinstance(column, np.ndarray) and column.ndim != 1:
        raise ValueError(f'"{name}" has {column.shape[1]} columns, where one is needed.')
    return column


def refuse_undefined(labels: Labels, name: str, index: pd.Index) -> None:
    """Raise if an expression gave no label for a row whose columns are complete."""
    if (bad := labels.codes < 0).any():
        undefined = offenders(np.full(len(bad), np.nan), bad, index, "undefined")
        raise ValueError(f'"{name}" has {undefined}. Correct those rows or leave them out.')


def resolve(atom: Atom, columns: Container[str]) -> Expression:
    """Tell an atom's columns from its functions, and translate it to Python."""
    tokens = atom.tokens
    if len(tokens) == 1 and tokens[0].kind in ("name", "quoted"):
        return Expression(atom.label, (atom.label,))
    used: list[str] = []
    texts = ["", "", *(token.text for token in tokens), ""]
    parts = []
    for i, token in enumerate(tokens):
        name, after = token.name, texts[i + 3]
        head, dot, rest = name.partition(".")
        if token.kind not in ("name", "quoted"):
            parts.append("**" if name == "^" else name)
            continue
        if token.kind == "name" and (after == "(" or name not in columns):
            if name in functions.NAMESPACE and after == "(":
                head, dot, rest = name, "", ""
            known = head in functions.CONSTANTS or head in functions.CONTRASTS
            if after == "=" or not head or keyword.iskeyword(name):
                parts.append(name)
                continue
            if dot and head in columns and (after == "(" or not known):
                name = head
            elif known or (after == "(" and head in functions.FUNCTION_NAMES):
                parts.append(f"look_up({head!r}){dot}{rest}")
                continue
            elif after == "(":
                raise ValueError(
                    f'In "{atom.label}", the function "{name}" is not known.'
                    f"{suggestion(name, functions.FUNCTION_NAMES)} NumPy's are written as "
                    "np.name(x); compute anything else as a column of the frame."
                )
        elif after == "=":
            parts.append(name)
            continue
        if name not in used:
            used.append(name)
        # Long integer labels would not survive the conversion to floats.
        as_is = texts[i] in functions.FACTOR_FUNCTIONS and texts[i + 1] == "(" and after in ",)"
        attribute = token.name[len(name) :]
        reader = "unconverted" if as_is and not attribute else "column"
        parts.append(f"{reader}({used.index(name)}){attribute}")
    source = " ".join(parts)
    try:
        _compile(source)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(
            f'"{atom.label}" in the formula is not a valid expression. Write it in Python, and '
            "put a name with spaces or symbols in back-quotes, as in `my x`."
        ) from None
    return Expression(atom.label, tuple(used), source)


class _Rewriter(ast.NodeTransformer):
    """Gives each call a state of its own, and makes arithmetic on booleans count them."""

    def __init__(self) -> None:
        self.n_calls = 0

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Name):  # one of the readers that `resolve` wrote
            return node
        self.generic_visit(node)
        self.n_calls += 1
        return _call("call", [ast.Constant(self.n_calls), node.func, *node.args], node.keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            return node
        return ast.BinOp(
            _call("number", [node.left], []), node.op, _call("number", [node.right], [])
        )


def _call(name: str, args: list[ast.expr], keywords: list[ast.keyword]) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), args, keywords)


@lru_cache(maxsize=256)
def _compile(source: str) -> CodeType:
    tree = _Rewriter().visit(ast.parse(source, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _as_argument(column: Column) -> Any:
    """A copy, so that no function can write to the caller's frame, and no integer overflows."""
    if isinstance(column, np.ndarray):
        return column.astype(bool if column.dtype == bool else np.float64)
    if column.kind == "dates":
        return pd.Index(column.to_pandas())
    return pd.Categorical.from_codes(column.codes, column.levels, ordered=column.ordered)


def _as_number(value: Any) -> Any:
    if isinstance(value, pd.Categorical | Labels):
        raise ValueError("arithmetic needs numbers, not text or categories")
    if isinstance(value, np.ndarray) and value.dtype.kind in "iub":
        return value.astype(np.float64)
    return value
