"""The factor right of a bar: each row's cluster, in fitted and in new rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmglmm.design.columns import MAX_EXACT_INTEGER, Column, Labels, as_labels
from pmglmm.design.expressions import Expression, one_column, refuse_undefined
from pmglmm.design.frames import Source, Table, read_table
from pmglmm.design.text import doubt_labels, listed, loosely
from pmglmm.errors import DataWarning, offenders, warn
from pmglmm.problem import check_finite, encode_clusters


@dataclass(frozen=True, eq=False)
class Factor:
    """The clusters of one column, or of the combinations that occur in several."""

    name: str
    labels: pd.Index
    expressions: tuple[Expression, ...]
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


def doubt_long_floats(name: str, count: int, first: float, place: object) -> None:
    values, bad = np.broadcast_to(first, count), np.broadcast_to(True, count)
    found = offenders(values, bad, [place], "very long")
    warn(
        f'"{name}" has {found} stored as floats, whose rounding may have merged clusters. Read '
        "the column as text.",
        DataWarning,
    )


def read_groups(expression: Expression, table: Table) -> Labels:
    """The labels that occur in one part of a factor."""
    name = expression.label
    column = group_column(expression.fit(table), name, table.index)
    if isinstance(column, Labels):
        labels = column.compact()
        doubt_labels(labels, name)
        return labels
    if column.dtype.kind == "f" and (rounded := np.abs(column) > MAX_EXACT_INTEGER).any():
        first = rounded.argmax()
        doubt_long_floats(name, int(rounded.sum()), column[first], table.index[first])
    return as_labels(column, name)


def combine(parts: Sequence[Labels], name: str) -> tuple[np.ndarray, list[pd.Index]]:
    """Each row's code among the combinations that occur, and a `Factor`'s `pairs`."""
    codes, pairs = parts[0].codes, []
    for part in parts[1:]:
        codes, found = encode_clusters(_pair(codes, part.codes, part.levels), name)
        pairs.append(found)
    return codes, pairs


def fit_factor(
    expressions: Sequence[Expression], parts: Sequence[Labels]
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


def _find(source: Source, expression: Expression, levels: pd.Index) -> np.ndarray:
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
    labels = as_labels(one_column(expression.evaluate(table.take(present)), name), name)
    codes[present] = found = labels.codes_in(levels)
    unseen = labels.levels[np.unique(labels.codes[(found < 0) & (labels.codes >= 0)])]
    if len(unseen):
        known = set(map(_key, levels.tolist()))
        if alike := [label for label in unseen.tolist() if _key(label) in known]:
            warn(
                f'In new_data, "{name}" has labels that differ from fitted ones only by case, '
                f"spaces or type: {listed(alike)}. They count as unseen clusters. If they are "
                "the fitted ones, write them as in the fitted data.",
                DataWarning,
            )
    return codes


def _key(label: object) -> str:
    """Equal for a date and its text, too."""
    return loosely(label).removesuffix("00:00:00")
