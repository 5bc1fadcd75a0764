"""A predictor as it was fitted: numbers, or levels and their contrasts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import offenders, suggestion
from pmglmm.core.limits import MAX_LEVELS
from pmglmm.design.formula.expressions import (
    ColumnExpression,
    as_numbers,
    one_column,
    refuse_undefined,
)
from pmglmm.design.frames.columns import Column, Labels, as_labels
from pmglmm.design.frames.table import ColumnTable
from pmglmm.design.frames.text import (
    doubt_dates,
    doubt_labels,
    listed,
    refuse_numbers_as_text,
    written,
)


@dataclass(frozen=True, eq=False)
class Predictor:
    """Its values are an array of numbers, or of positions in `levels`."""

    expression: ColumnExpression
    width: int = 1  # columns of numbers
    levels: pd.Index | None = None
    contrasts: pd.DataFrame | None = None  # a row per level; None compares each with the first
    boolean: bool = False  # numbers that are coded as a factor of False and True

    @property
    def n_levels(self) -> int:
        return 2 * self.boolean if self.levels is None else len(self.levels)

    @property
    def is_dummy_coded(self) -> bool:
        """Whether its columns hold nothing but 0 and 1."""
        return self.n_levels > 0 and self.contrasts is None

    @cached_property
    def _level_list(self) -> list[Any]:
        return self.levels.to_numpy(dtype=object).tolist()  # type: ignore[union-attr]

    def names(self, full: bool) -> list[str]:
        """Of its columns. With `full`, every level has one."""
        label = self.expression.label
        if self.boolean and full:
            return [f"{label}[False]", f"{label}[True]"]
        if self.levels is None:
            suffixes = self.expression.suffixes or range(1, self.width + 1)
            return [label] if self.width == 1 else [f"{label}[{suffix}]" for suffix in suffixes]
        parts = self._level_list
        if not full:
            parts = parts[1:] if self.contrasts is None else self.contrasts.columns.tolist()
        return [f"{label}[{part}]" for part in parts]

    def column(self, values: np.ndarray, j: int, full: bool) -> np.ndarray:
        """The column that `names(full)[j]` names."""
        if self.boolean and full:
            return values if j else 1.0 - values
        if self.levels is None:
            return values if values.ndim == 1 else values[:, j]
        if full or self.contrasts is None:
            return values == (j if full else j + 1)
        return self.contrasts.to_numpy()[:, j].take(values)

    def encode(self, table: ColumnTable) -> np.ndarray:
        """Its values on new rows."""
        label = self.expression.label
        if not len(table):
            return np.zeros((0, self.width) if self.width > 1 else 0, dtype=np.int64)
        column = self.expression.evaluate(table)
        if self.levels is None:
            if isinstance(column, Labels):
                return as_numbers(column, label, table.index, "the fitted model")
            return column
        labels = as_labels(one_column(column, label), label)
        refuse_undefined(labels, label, table.index)
        codes = labels.codes_in(self.levels)
        if (unseen := codes < 0).any():
            values = labels.levels.to_numpy()[labels.codes]
            nearest = suggestion(values[unseen][0], self.levels)
            raise ValueError(
                f'In new_data, "{label}" has {offenders(values, unseen, table.index, "unseen")}.'
                f"{nearest} Use only the levels that were fitted, of the same type: "
                f"{listed(self.levels)} ({self.levels.inferred_type})."
            )
        return codes


def fit_predictor(expression: ColumnExpression, table: ColumnTable) -> tuple[Predictor, np.ndarray]:
    """Learn a predictor's levels or state from the fitted rows, and give its values on them."""
    return learn_predictor(expression, expression.fit(table), table.index)


def numeric_predictor(expression: ColumnExpression, column: np.ndarray) -> Predictor:
    width = 1 if column.ndim == 1 else column.shape[1]
    return Predictor(expression, width, boolean=column.dtype == bool)


def learn_predictor(
    expression: ColumnExpression, column: Column, index: pd.Index
) -> tuple[Predictor, np.ndarray]:
    """From the `column` that the expression gave."""
    label = expression.label
    if isinstance(column, np.ndarray):
        return numeric_predictor(expression, column), column
    if column.kind == "dates":
        raise ValueError(
            f'"{label}" holds dates or times, which have no unit as a predictor. Convert it to '
            f"numbers, such as days since the start, or write factor({written(label)})."
        )
    refuse_undefined(column, label, index)
    labels = column.compact()
    refuse_numbers_as_text(column, label, index, categories=True)
    if len(labels.levels) > MAX_LEVELS:
        raise ValueError(
            f'"{label}" has {len(labels.levels):,} levels ({listed(labels.levels, 3)}), and the '
            f"limit for a predictor is {MAX_LEVELS:,}. If they are clusters, write "
            f"(1|{written(label)}); if they are numbers or dates, convert them to numbers."
        )
    doubt_labels(labels, label)
    doubt_dates(labels, label)
    return Predictor(expression, 1, labels.levels, _contrasts(labels, label)), labels.codes


def _contrasts(labels: Labels, label: str) -> pd.DataFrame | None:
    if labels.contrasts is None or len(labels.levels) < 2:
        return None
    try:
        return labels.contrasts.matrix(labels.levels.tolist())
    except (TypeError, ValueError) as error:
        raise ValueError(f'The contrasts of "{label}" do not fit its levels. {error}') from error
