"""The limits of a censored or truncated response, as the columns that its family takes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pmglmm.core.errors import offenders
from pmglmm.design.formula.evaluation import with_gaps
from pmglmm.design.formula.expressions import (
    ColumnExpression,
    as_numbers,
    one_column,
    refuse_undefined,
)
from pmglmm.design.frames.columns import Labels
from pmglmm.design.frames.table import ColumnTable
from pmglmm.families import Family
from pmglmm.families.limited import STATUS, TRUNCATION

Limits = Mapping[str, ColumnExpression]
Missing = dict[str, np.ndarray]
OPEN = {"low": -np.inf, "high": np.inf}


def keep_open_ends(
    table: ColumnTable, missing: Missing, limits: Limits, names: Sequence[str]
) -> tuple[ColumnTable, Missing]:
    """A missing end of an interval becomes NaN, and drops its row only if both are missing.

    `names` has each column as often as the formula reads it, so it tells which serve elsewhere.
    """
    if "low" not in limits:
        return table, missing
    own = [name for end in OPEN for name in limits[end].columns]
    gaps = {k: v for k, v in missing.items() if 0 < own.count(k) >= names.count(k)}
    neither, columns = np.ones(len(table), dtype=bool), dict(table.columns)
    for end in OPEN:
        masks = [gaps[name] for name in limits[end].columns if name in gaps]
        neither &= np.logical_or.reduce(masks) if masks else False
    for name, mask in gaps.items():
        columns[name] = np.full(len(mask), np.nan) if mask.all() else with_gaps(columns[name], mask)
    missing = {name: mask for name, mask in missing.items() if name not in gaps}
    if neither.any():
        missing |= {name: mask & neither for name, mask in gaps.items()}
    return replace(table, columns=columns), missing


def _read_end(role: str, expression: ColumnExpression, table: ColumnTable) -> np.ndarray:
    """Numbers that may be infinite."""
    name, column = expression.label, one_column(expression.evaluate(table), expression.label)
    if isinstance(column, Labels):
        return as_numbers(column, name, table.index, "a limit")
    values = column.astype(float)
    for source in (table.columns[one] for one in expression.columns if role in OPEN):
        values[source.codes < 0 if isinstance(source, Labels) else np.isnan(source)] = OPEN[role]
    as_numbers(np.where(np.isinf(values), 0.0, values), name, table.index, "a limit")
    return values


def _read_event(expression: ColumnExpression, table: ColumnTable) -> np.ndarray:
    name, column = expression.label, expression.evaluate(table)
    if isinstance(column, Labels):
        found, example = "holds labels", repr(column.level_list[-1])
    else:
        values = as_numbers(column, name, table.index, "Surv")
        if not (bad := ~np.isin(values, (0, 1))).any():
            return values
        found, example = f"has {offenders(values, bad, table.index, 'other')}", f"{values.max():g}"
    raise ValueError(
        f'Surv takes 1 or True for an event, and 0 or False for a censored time, but "{name}" '
        f"{found}. Say which value is the event, as in Surv(time, {name} == {example})."
    )


def _read_status(expression: ColumnExpression, table: ColumnTable) -> np.ndarray:
    name, column = expression.label, one_column(expression.evaluate(table), expression.label)
    shown, values = column, np.full(len(table), np.nan)
    if isinstance(column, Labels):
        refuse_undefined(column, name, table.index)
        shown = np.asarray(column.levels, dtype=object)[column.codes]
        values = np.array([STATUS.get(level, np.nan) for level in column.levels])[column.codes]
    if (bad := np.isnan(values)).any():
        raise ValueError(
            f'censored takes a status of "none", "left" or "right", but "{name}" has '
            f"{offenders(shown, bad, table.index, 'other')}. Recode it, as in "
            'ifelse(detected, "none", "left"), or use interval(low, high).'
        )
    return values


def bounds_of(limits: Limits) -> Limits:
    """Those that truncate."""
    return {role: one for role, one in limits.items() if role in TRUNCATION}


def read_limits(limits: Limits, table: ColumnTable) -> dict[str, np.ndarray]:
    readers = {"event": _read_event, "status": _read_status}
    return {
        role: readers[role](one, table) if role in readers else _read_end(role, one, table)
        for role, one in limits.items()
    }


def within_interval(
    columns: Mapping[str, np.ndarray], name: str, table: ColumnTable, family: Family
) -> np.ndarray:
    """A possible response in each row's interval, from which starting values are found."""
    low, high, (lowest, highest) = columns["low"], columns["high"], family.mean_range
    if family.takes_trials:
        raise ValueError(
            f'"{name}" does not give the trials that {family.spelling} needs. Use '
            "censored(cbind(successes, failures), status)."
        )
    first, last = (np.ceil(low), np.floor(high)) if family.discrete else (low, high)
    no_low, no_high = (low <= lowest) & (low < high), (high >= highest) & (low < high)
    for bad, kind, advice in (
        (first > last, "empty", "Put the lower end first."),
        (no_low & no_high, "unbounded", "They allow any response: leave those rows out."),
    ):
        if bad.any():
            found = offenders(low, bad, table.index, kind).replace(" value", " interval", 1)
            raise ValueError(f'"{name}" has {found.replace("first:", "first: from")}. {advice}')
    with np.errstate(invalid="ignore"):
        y = np.where(no_low, last, np.where(no_high, first, first + 0.5 * (last - first)))
    return np.floor(y) if family.discrete else y
