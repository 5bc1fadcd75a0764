"""The factor right of a bar: each row's cluster, in fitted and in new rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmglmm.core.errors import DataWarning, offenders, warn
from pmglmm.core.problem import check_finite, encode_clusters
from pmglmm.design.formula.expressions import ColumnExpression, one_column, refuse_undefined
from pmglmm.design.frames.columns import (
    MAX_EXACT_INTEGER,
    Column,
    Labels,
    as_labels,
    exact_limit,
    is_blank,
)
from pmglmm.design.frames.libraries import plain_column
from pmglmm.design.frames.table import ColumnTable, Source, read_table
from pmglmm.design.frames.text import doubt_labels, listed, rewritten


@dataclass(frozen=True, eq=False)
class Factor:
    """The clusters of one column, or of the combinations that occur in several."""

    name: str
    labels: pd.Index
    expressions: tuple[ColumnExpression, ...]
    levels: tuple[pd.Index, ...]  # of each expression
    pairs: tuple[pd.Index, ...]  # for each but the first, the values of `_pair` that occur

    def encode(self, source: Source, kept: np.ndarray | None) -> np.ndarray:
        """The codes of the kept new rows, with -1 for an unseen or a missing cluster."""
        parts = zip(self.expressions, self.levels, strict=True)
        codes, *rest = (_find(source, expression, levels) for expression, levels in parts)
        for inner, levels, pairs in zip(rest, self.levels[1:], self.pairs, strict=True):
            known = (codes >= 0) & (inner >= 0)
            codes = np.where(known, pairs.get_indexer(_pair(codes, inner, levels)), -1)
        return codes.astype(np.int64) if kept is None else codes[kept].astype(np.int64)


def group_column(column: Column, name: str, index: pd.Index) -> Column:
    """One part of a factor, once every row is known to have a label."""
    column = one_column(column, name)
    if isinstance(column, Labels):
        refuse_undefined(column, name, index)
    elif column.dtype.kind == "f":
        check_finite(column, name, index)
    return column


class LongFloats(NamedTuple):
    """The labels that are too long for the floats that held them."""

    n_rows: int
    first: float
    place: object

    def doubt(self, name: str) -> None:
        values, bad = np.broadcast_to(self.first, self.n_rows), np.broadcast_to(True, self.n_rows)
        warn(
            f'"{name}" has {offenders(values, bad, [self.place], "very long")} stored as floats, '
            "whose rounding may have merged clusters. Read the column as integers or as text.",
            DataWarning,
        )


def long_floats(
    expression: ColumnExpression, column: Column, table: ColumnTable
) -> LongFloats | None:
    """Among the labels in the `column` that the expression gave."""
    known = table.exact_limits or {}
    limits = [known[name] for name in expression.columns if name in known]
    if not isinstance(column, Labels) and column.dtype.kind == "f":
        limits.append(MAX_EXACT_INTEGER)
    return _past(min(limits), column, table.index) if limits else None


def _past(limit: int, column: Column, index: pd.Index) -> LongFloats | None:
    if isinstance(column, Labels):
        if column.levels.dtype.kind not in "fi":
            return None
        column = np.append(column.levels.to_numpy(dtype=float), np.nan)[column.codes]
    long = np.flatnonzero(np.abs(column) >= limit)
    return LongFloats(len(long), column[long[0]], index[long[0]]) if len(long) else None


def read_groups(expression: ColumnExpression, table: ColumnTable) -> Labels:
    """The labels that occur in one part of a factor."""
    name = expression.label
    column = group_column(expression.fit(table), name, table.index)
    if long := long_floats(expression, column, table):
        long.doubt(name)
    if not isinstance(column, Labels):
        return as_labels(column, name)
    labels = column.compact()
    doubt_labels(labels, name)
    return labels


def read_clusters(groups: Any, name: str) -> tuple[np.ndarray, pd.Index]:
    """Each row's code and the labels, from an argument that is a column of any library."""
    groups = plain_column(groups)
    if isinstance(groups, np.ma.MaskedArray):
        groups = pd.Series(groups) if groups.ndim == 1 else groups.data
    elif hasattr(groups, "to_numpy") and not isinstance(
        groups, pd.Series | pd.Index | pd.Categorical
    ):
        groups = groups.to_numpy()
    limit = exact_limit(groups)
    if limit and isinstance(groups.dtype, np.dtype):
        groups = groups.astype(float)  # an index cannot hold half precision
    codes, levels = encode_clusters(groups, name)
    labels, limit = Labels(codes, levels, "declared"), limit or exact_limit(levels)
    if limit and (long := _past(limit, labels, pd.RangeIndex(len(codes)))):
        long.doubt(name)
    if (blank := is_blank(levels)).any():
        warn(
            f'"{name}" has {offenders(levels[codes], blank[codes], None, "blank")}, and rows with '
            "the same blank count as one cluster. If their labels are missing, leave them out.",
            DataWarning,
        )
    doubt_labels(labels, name)
    return codes, levels


def combine(parts: Sequence[Labels], name: str) -> tuple[np.ndarray, list[pd.Index]]:
    """Each row's code among the combinations that occur, and a `Factor`'s `pairs`."""
    codes, pairs = parts[0].codes, []
    for part in parts[1:]:
        codes, found = encode_clusters(_pair(codes, part.codes, part.levels), name)
        pairs.append(found)
    return codes, pairs


def fit_factor(
    expressions: Sequence[ColumnExpression], parts: Sequence[Labels]
) -> tuple[Factor, np.ndarray]:
    """The factor, and each row's code. Combined labels read "a:b", as in lme4."""
    name = ":".join(expression.label for expression in expressions)
    (codes, pairs), labels = combine(parts, name), parts[0].levels
    for part, found in zip(parts[1:], pairs, strict=True):
        outer, inner = np.divmod(found.to_numpy(), len(part.levels))
        both = zip(labels[outer].tolist(), part.levels[inner].tolist(), strict=True)
        labels = pd.Index([f"{first}:{second}" for first, second in both])
    if len(labels) == 1:
        raise ValueError(
            f'"{name}" has a single cluster ("{labels[0]}"), so variation between clusters cannot '
            "be estimated. Name a column with several clusters, or fit a model without this term."
        )
    levels = tuple(part.levels for part in parts)
    if labels.name != name:
        labels = labels.rename(name)
    return Factor(name, labels, tuple(expressions), levels, tuple(pairs)), codes


def _pair(outer: np.ndarray, inner: np.ndarray, inner_levels: pd.Index) -> np.ndarray:
    return outer * len(inner_levels) + inner


def _find(source: Source, expression: ColumnExpression, levels: pd.Index) -> np.ndarray:
    name = expression.label
    try:
        table, missing = read_table(source, expression.columns)
    except ValueError as error:
        if all(column in source for column in expression.columns):
            raise
        raise ValueError(f'{error} For no cluster in particular, use given="population".') from None
    codes, present = np.full(len(table), -1), np.ones(len(table), dtype=bool)
    for mask in missing.values():
        present &= ~mask
    if not present.any():
        return codes
    table = table.take(present)
    column = one_column(expression.evaluate(table), name)
    told_before = levels.dtype.kind == "f"
    if not told_before and (long := long_floats(expression, column, table)):
        long.doubt(name)
    labels = as_labels(column, name)
    codes[present] = found = labels.codes_in(levels)
    unseen = labels.levels[np.unique(labels.codes[(found < 0) & (labels.codes >= 0)])]
    if len(unseen) and (alike := rewritten(unseen.tolist(), levels.tolist())):
        warn(
            f'In new_data, "{name}" has labels that may differ from fitted ones only by case, '
            f"spaces or type, or by zeros or a time zone: {listed(alike)}. They count as unseen "
            "clusters. If they are the fitted ones, write them as in the fitted data: "
            f"{listed(levels[:3])} ({levels.dtype}).",
            DataWarning,
        )
    return codes
