"""A formula's columns and expressions, evaluated on a table."""

from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import DataWarning, offenders, warn
from pmglmm.core.problem import check_finite
from pmglmm.design.formula.evaluation import Evaluator, with_gaps
from pmglmm.design.formula.syntax import columns_in, parse_expression
from pmglmm.design.formula.terms import Atom
from pmglmm.design.frames.columns import MAX_EXACT_INTEGER, Column, Labels, as_labels, read_column
from pmglmm.design.frames.conformity import conform, without_rows
from pmglmm.design.frames.table import ColumnTable
from pmglmm.design.frames.text import doubt_labels, listed, refuse_numbers_as_text

N_PROBES = 20  # fitted rows that are computed again alone, if a function is undeclared
ROUNDING = 1e-9  # vectorised functions may round a short array differently


@dataclass(eq=False)
class ColumnExpression:
    """A column, or an expression in columns and what it has learnt from the fitted rows."""

    label: str  # which is also its text
    columns: tuple[str, ...]
    computed: bool = False
    state: dict[int, dict[str, Any]] = field(default_factory=dict)  # by place in the text
    types: dict[str, Column] | None = None  # the columns without their rows; None until fitted
    suffixes: tuple[str, ...] = ()  # of its own columns' labels, unless they are numbered
    undeclared: bool = False  # whether each new row must also be computed alone, as a check
    by_row: bool = True  # whether a row's value depends on that row and the state alone
    misread: bool = False  # whether it is from a pickle of 0.1.0, which gave it another meaning

    def unfitted(self) -> "ColumnExpression":
        return ColumnExpression(self.label, self.columns, self.computed)

    def fit(self, table: ColumnTable) -> Column:
        """Learn from the fitted rows, warn of doubtful columns, and give its values."""
        if not self.computed:
            return table.columns[self.label]
        column = self.learn(table)
        for name in self.types or ():
            if isinstance(own := table.columns[name], Labels):
                doubt_labels(own.compact(), name)
            elif _merges_as_floats(own):
                warn(
                    f'"{self.label}" computes with "{name}", whose integers are too long for '
                    "floats to tell apart. Compute it as a column of the frame.",
                    DataWarning,
                )
        self._doubt_infinities(table, column)
        return column

    def learn(self, table: ColumnTable) -> Column:
        """Fix the state and the types, and find whether new rows can be computed alike."""
        self.state, self.types = {}, {}
        column = self._compute(table, learning=True)
        self.by_row = not self.undeclared or self._keeps_rows_apart(table, column)
        return column

    def evaluate(self, table: ColumnTable) -> Column:
        """Labels, or numbers with one row per row of the table and perhaps several columns.

        The first rows that it sees are the fitted ones.
        """
        if not self.computed or self.types is None:
            return self.fit(table)
        if self.misread:
            raise ValueError(
                f'pmglmm 0.1.0, which made this model, did not read "{self.label}" as R does. '
                "Make the model again, and fit it."
            )
        if self.by_row:
            table = self._conformed(table)
            column = self._compute(table)
            if not self.undeclared or self._same_alone(table, column, range(len(table))):
                self._doubt_infinities(table, column)
                return column
        raise ValueError(
            f'"{self.label}" depends on other rows than its own, so it cannot be computed for '
            "new data. Compute it as a column of the frame, and fit again."
        )

    def _conformed(self, table: ColumnTable) -> ColumnTable:
        columns = {name: table.columns[name] for name in self.columns}
        for name, fitted in (self.types or {}).items():
            try:
                columns[name] = own = conform(columns[name], fitted, name)
            except ValueError as error:
                raise ValueError(
                    f'"{self.label}" cannot be computed: {error}. Give it as in the fitted data.'
                ) from None
            if isinstance(own, Labels) and isinstance(fitted, Labels):
                self._doubt_unseen(own, fitted, name)
        return ColumnTable(columns, table.index)

    def _compute(self, table: ColumnTable, learning: bool = False) -> Column:
        def read(name: str, only_labels: bool) -> Any:
            column = table.columns[name]
            if only_labels:  # long integers would not survive the conversion to floats
                return column
            if learning and self.types is not None:
                self.types[name] = without_rows(column)
            return _as_operand(column)

        evaluation = Evaluator(read, len(table), self.state, learning)
        try:
            with np.errstate(all="ignore"):
                value = evaluation.value(parse_expression(self.label, self.columns), True).data
                column = self._as_column(value, table)
        except Exception as error:  # NumPy's functions may raise anything
            for name in self.columns:
                if isinstance(own := table.columns[name], Labels):
                    refuse_numbers_as_text(own, name, table.index)
            raise ValueError(
                f'"{self.label}" cannot be computed: {str(error).rstrip(".")}. '
                "Correct it, or compute it as a column of the frame."
            ) from error
        if learning:
            self.undeclared = evaluation.undeclared
            self.suffixes = tuple(value.columns) if isinstance(value, pd.DataFrame) else ()
        return column

    def _as_column(self, value: Any, table: ColumnTable) -> Column:
        if not isinstance(value, Labels):
            if np.ndim(value) == 0:
                value = np.full(len(table), value)
            elif np.ndim(value) == 2:
                value = np.asarray(value, dtype=float)
                value = value[:, 0] if value.shape[1] == 1 else value
            if np.ndim(value) != 2:
                value = with_gaps(*read_column(value, self.label))
        if len(value) != len(table):
            raise ValueError(f"it has {len(value):,} values for {len(table):,} rows")
        return value

    def _keeps_rows_apart(self, table: ColumnTable, column: Column) -> bool:
        """Whether the rows get the same values in another order, and a few of them alone."""
        order = np.random.default_rng(0).permutation(len(table))
        return self._same(table, column, order) and self._same_alone(
            table, column, order[:N_PROBES]
        )

    def _same_alone(self, table: ColumnTable, column: Column, rows: Iterable[int]) -> bool:
        return all(self._same(table, column, np.array([row])) for row in rows)

    def _same(self, table: ColumnTable, column: Column, rows: np.ndarray) -> bool:
        """Whether these rows, without the others, get the values that they have in `column`."""
        try:
            again = self._compute(table.take(rows))
        except ValueError:
            return False
        first = column[rows]
        if isinstance(first, Labels):
            return np.array_equal(as_labels(again, "").codes_in(first.levels), first.codes)
        if isinstance(again, Labels) or again.shape != first.shape:
            return False
        return np.array_equal(again, first) or np.allclose(again, first, ROUNDING, 0, True)

    def _doubt_unseen(self, labels: Labels, fitted: Labels, name: str) -> None:
        unseen = labels.levels[len(fitted.levels) :]
        if len(unseen) and labels.kind != "dates":
            warn(
                f'"{self.label}" reads "{name}", which has labels that were not fitted: '
                f"{listed(unseen)}. They equal none of {listed(fitted.levels)}.",
                DataWarning,
            )

    def _doubt_infinities(self, table: ColumnTable, column: Column) -> None:
        """Warn of those that the result hides. Any in the result are refused later."""
        for name in self.types or ():
            own = table.columns[name]
            if isinstance(own, Labels) or not (infinite := np.isinf(own)).any():
                continue
            if (column.codes >= 0 if isinstance(column, Labels) else np.isfinite(column)).all():
                warn(
                    f'"{self.label}" reads "{name}", which has '
                    f"{offenders(own, infinite, table.index, 'infinite')}. If they are errors, "
                    "correct those rows or leave them out.",
                    DataWarning,
                )


def _merges_as_floats(values: np.ndarray) -> bool:
    if values.dtype.kind not in "iu" or np.abs(values).max(initial=0) <= MAX_EXACT_INTEGER:
        return False
    distinct = np.unique(values)
    return len(np.unique(distinct.astype(float))) < len(distinct)


def _as_operand(column: Column) -> Any:
    """A copy, so that no function can write to the caller's frame, and no integer overflows."""
    if isinstance(column, np.ndarray):
        return column.astype(bool if column.dtype == bool else np.float64)
    return pd.Index(column.to_pandas()) if column.kind == "dates" else column


def resolve(atom: Atom, frame: Container[str]) -> ColumnExpression:
    """Tell an atom's columns from its functions and constants."""
    if not atom.computed:
        return ColumnExpression(atom.label, (atom.label,))
    return ColumnExpression(atom.label, columns_in(atom.label, frame), computed=True)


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
