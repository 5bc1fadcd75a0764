"""What must be learnt from all partitions before any is encoded: rows, states and levels."""

import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from pmglmm.core.limits import MAX_LEVELS
from pmglmm.design.build import has_trials, read_weights, warn_dropped
from pmglmm.design.cluster_weights import read_cluster_weights
from pmglmm.design.formula.expressions import ColumnExpression, one_column, refuse_undefined
from pmglmm.design.frames.columns import Column, Labels, as_labels
from pmglmm.design.frames.table import ColumnTable, Source, read_table
from pmglmm.design.frames.text import doubt_labels
from pmglmm.design.limits import Limits, keep_open_ends
from pmglmm.design.partitioned.clusters import CannotSplitError
from pmglmm.design.partitioned.held import Held, result, task
from pmglmm.design.partitioned.shuffle import join, join_column
from pmglmm.design.predictors import Predictor, learn_predictor, numeric_predictor
from pmglmm.design.response import read_response
from pmglmm.families import Family


@dataclass(frozen=True, eq=False)
class Usable:
    """A partition's rows that are complete and count for something."""

    table: ColumnTable
    weights: np.ndarray | None
    n_given: int
    n_dropped: int  # for missing values
    missing: dict[str, int]
    cluster_weights: np.ndarray | None

    def __sizeof__(self) -> int:
        return 8 * len(self.table) * (len(self.table.columns) + 1)


def _usable(
    frame: pd.DataFrame,
    names: list[str],
    weights: str | None,
    cluster_weights: str | None,
    parts: tuple[ColumnExpression, ...],
    limits: Limits,
) -> Usable:
    source = Source(frame, "data")
    table, missing = keep_open_ends(*read_table(source, names), limits, names)
    kept, row_weights = np.ones(len(table), dtype=bool), None
    if weights is not None:
        column, absent = table.columns[weights], missing.get(weights)
        row_weights = read_weights(column, absent, weights, table.index, may_be_zero=True)
        kept = row_weights != 0
    counts, n_counted = (
        {name: int((mask & kept).sum()) for name, mask in missing.items()},
        kept.sum(),
    )
    for mask in missing.values():
        kept &= ~mask
    n_dropped = int(n_counted - kept.sum())
    if len(parts) == 2 and kept.any():
        kept[np.flatnonzero(kept)] = has_trials(parts, table.take(kept))
    row_weights = None if row_weights is None else row_weights[kept]
    of_clusters = None
    if (name := cluster_weights) is not None:
        of_clusters = read_cluster_weights(source, name, name, kept, table.index)
    return Usable(table.take(kept), row_weights, len(table), n_dropped, counts, of_clusters)


class _Kind(NamedTuple):
    """What a column holds in one partition."""

    holds: str
    ordered: bool = False
    categories: int = 0  # a hash of those that were declared, in their order


def _kind(column: Column) -> _Kind:
    if not isinstance(column, Labels):
        return _Kind("numbers")
    if column.kind != "declared":
        return _Kind(column.kind)
    return _Kind("categories", column.ordered, zlib.crc32(repr(column.levels.tolist()).encode()))


def _tally(rows: Usable) -> tuple[int, int, int, dict[str, int], dict[str, _Kind]]:
    kinds = {name: _kind(column) for name, column in rows.table.columns.items()}
    return len(rows.table), rows.n_given, rows.n_dropped, rows.missing, kinds


def _refuse_mixed(name: str, kinds: set[_Kind]) -> None:
    first, *others = sorted({kind.holds for kind in kinds})
    if others:
        cause = f"{first} in some partitions and {others[-1]} in others"
    elif len(kinds) > 1 and any(kind.ordered for kind in kinds):
        cause = "ordered categories that differ between partitions"
    else:
        return
    raise CannotSplitError(f'"{name}" holds {cause}. Give it one type, with .astype().')


def _categories(rows: Usable, name: str) -> Column:
    """The column without its rows."""
    return rows.table.columns[name][np.arange(0)]


def _with_categories(pair: list[Any], name: str) -> Usable:
    rows, united = pair
    column = rows.table.columns[name]
    if not isinstance(column, Labels):  # a partition without rows may have any type
        return rows
    column = replace(column, codes=column.codes_in(united.levels), levels=united.levels)
    return replace(rows, table=replace(rows.table, columns=rows.table.columns | {name: column}))


def _unite_categories(rows: Held, name: str, kinds: Sequence[_Kind]) -> Held:
    """Give each partition the categories of all, in the order that `frame.compute()` has."""
    declaring = [i for i, kind in enumerate(kinds) if kind.holds == "categories"]
    if len({kinds[i] for i in declaring}) < 2:
        return rows
    united = task(join_column, [task(_categories, rows.tasks[i], name) for i in declaring])
    return Held([task(_with_categories, [one, united], name) for one in rows.tasks])


def usable_rows(
    frames: Sequence[Any],
    names: list[str],
    weights: str | None,
    cluster_weights: str | None,
    parts: tuple[ColumnExpression, ...],
    limits: Limits,
) -> tuple[Held, list[int]]:
    """The partitions that have usable rows, and how many. It warns of the rows that go."""
    options = (names, weights, cluster_weights, parts, limits)
    rows = Held([task(_usable, frame, *options) for frame in frames])
    sizes, given, dropped, missing, kinds = zip(*rows.map(_tally), strict=True)
    filled = np.flatnonzero(sizes).tolist()
    if not filled:
        raise ValueError(
            "data has no row that is complete and has weight. Check how it was read or filtered."
        )
    if sum(dropped):
        counts: Counter[str] = sum(map(Counter, missing), Counter())
        warn_dropped(sum(dropped), sum(given), {name: counts[name] for name in names})
    for name in dict.fromkeys(names):
        _refuse_mixed(name, {kinds[i][name] for i in filled})
        rows = _unite_categories(rows, name, [own[name] for own in kinds])
    rows.select(filled)
    return rows, [sizes[i] for i in filled]


def _columns(rows: Usable, expression: ColumnExpression) -> ColumnTable:
    return ColumnTable(
        {name: rows.table.columns[name] for name in expression.columns}, rows.table.index
    )


def _join_tables(tables: Sequence[ColumnTable]) -> ColumnTable:
    index = tables[0].index.append([table.index for table in tables[1:]])
    return ColumnTable(join([table.columns for table in tables]), index)


def _learn_alone(
    rows: Usable, expressions: Sequence[ColumnExpression]
) -> list[ColumnExpression | None]:
    """Each as fitted to these rows, if it learns only types and gives every row its own value."""

    def alone(expression: ColumnExpression) -> ColumnExpression | None:
        try:
            expression.learn(rows.table)
        except ValueError:  # it may need a level, or a spread, that only other partitions have
            return None
        return None if expression.undeclared or expression.state else expression

    return [alone(expression.unfitted()) for expression in expressions]


def _learn(tables: Sequence[ColumnTable], expression: ColumnExpression) -> ColumnExpression:
    learnt = expression.unfitted()
    learnt.learn(_join_tables(tables))
    return learnt


def _refuse_whole(expression: ColumnExpression) -> NoReturn:
    raise CannotSplitError(
        f'"{expression.label}" depends on other rows than its own, so it cannot be computed a '
        "partition at a time. Compute it as a column of the Dask frame."
    )


def learn_states(rows: Held, expressions: Sequence[ColumnExpression]) -> None:
    """Fix the state of transforms such as `scale(x)`. One worker sees the columns of each."""
    computed = [expression for expression in expressions if expression.computed]
    if not computed:
        return
    by_partition: list[Any] = rows.map(_learn_alone, computed)
    for expression, *found in zip(computed, *by_partition, strict=True):
        if all(found):
            learnt = replace(found[0], types=join([one.types for one in found]))
        else:
            tables = [task(_columns, one, expression) for one in rows.tasks]
            learnt = result(task(_learn, tables, expression))
        if not learnt.by_row:
            _refuse_whole(expression)
        vars(expression).update(vars(learnt))
        for name, column in learnt.types.items():
            if isinstance(column, Labels):
                doubt_labels(column, name)


@dataclass(frozen=True, eq=False)
class _Counted(Labels):
    """Labels of which each stands for many rows."""

    copies: np.ndarray = field(kw_only=True)

    def counts(self) -> np.ndarray:
        return np.bincount(self.codes, self.copies, len(self.levels)).astype(np.int64)


class _Examples(NamedTuple):
    """An expression's columns, at one row for each level that it takes."""

    table: ColumnTable
    copies: np.ndarray


def _examples(rows: Usable, expression: ColumnExpression, labels: Labels) -> _Examples:
    refuse_undefined(labels, expression.label, rows.table.index)
    _, first, copies = np.unique(labels.codes, return_index=True, return_counts=True)
    # One level beyond the limit is enough to be refused.
    first, copies = first[: MAX_LEVELS + 1], copies[: MAX_LEVELS + 1]
    table = _columns(rows, expression).take(first)
    for name, column in table.columns.items():
        if isinstance(column, Labels) and len(column.levels) > MAX_LEVELS:
            table.columns[name] = column.compact()
    return _Examples(table, copies)


def _survey_predictors(rows: Usable, expressions: Sequence[ColumnExpression]) -> list[Any]:
    """For each, examples of its levels, or else its numbers without their rows."""
    found: list[_Examples | np.ndarray] = []
    for expression in expressions:
        column = expression.evaluate(rows.table)
        if isinstance(column, Labels):
            found.append(_examples(rows, expression, column))
        else:
            found.append(column[:0].copy())
    return found


def learn_predictors(rows: Held, expressions: Sequence[ColumnExpression]) -> list[Predictor]:
    predictors = []
    by_partition: list[Any] = rows.map(_survey_predictors, expressions)
    for expression, *found in zip(expressions, *by_partition, strict=True):
        if isinstance(found[0], np.ndarray):
            predictors.append(numeric_predictor(expression, np.concatenate(found)))
            continue
        table = _join_tables([examples.table for examples in found])
        copies = np.concatenate([examples.copies for examples in found])
        column = _Counted(**vars(expression.evaluate(table)), copies=copies)
        predictors.append(learn_predictor(expression, column, table.index)[0])
    return predictors


class Coding(NamedTuple):
    """How every partition reads the response."""

    proportions: bool = False
    levels: tuple[str, ...] | None = None
    values: pd.Index | None = None  # that a response of categories takes
    y: np.ndarray | None = None  # for each of them


def _survey_response(
    rows: Usable, part: ColumnExpression, name: str, family: Family
) -> _Examples | bool:
    """Examples of its categories, or else whether it has other numbers than 0 and 1."""
    column = one_column(part.evaluate(rows.table), name)
    if isinstance(column, Labels) or family.has_categories:
        return _examples(rows, part, as_labels(column, name))
    return bool(((column != 0) & (column != 1)).any())


def learn_response(
    rows: Held, parts: Sequence[ColumnExpression], name: str, family: Family
) -> Coding:
    if len(parts) == 2:
        if any(part.state for part in parts):
            raise CannotSplitError(
                f'"{name}" depends on whole columns, which decides the rows that are used. Compute '
                "the successes and the failures as columns of the Dask frame."
            )
        return Coding()
    found: list[Any] = rows.map(_survey_response, parts[0], name, family)
    if isinstance(found[0], bool):
        return Coding(family.takes_trials and any(found))
    table = _join_tables([examples.table for examples in found])
    outcome = read_response(parts, name, table, family, None, "weights")
    labels = as_labels(parts[0].evaluate(table), name)
    y = np.full(len(labels.levels), np.nan)
    y[labels.codes] = outcome.response.y
    return Coding(False, outcome.levels, labels.levels, y)
