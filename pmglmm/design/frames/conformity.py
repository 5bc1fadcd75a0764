"""Bringing a column of new rows to the type and the levels that it had in the fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pmglmm.design.frames.columns import Column, Labels, as_labels
from pmglmm.design.frames.text import listed


def without_rows(column: Column) -> Column:
    """Its type and levels. Dates have no fixed levels, so one stands for all."""
    if not isinstance(column, Labels):
        return np.empty(0, dtype=bool if column.dtype == bool else float)
    levels = column.levels[:1] if column.kind == "dates" else column.levels
    return replace(column, codes=np.empty(0, dtype=np.int64), levels=levels)


def conform(column: Column, fitted: Column, name: str) -> Column:
    """Levels that were not fitted come last."""
    if not isinstance(fitted, Labels):
        return _as_numbers(column, fitted, name)
    labels = as_labels(column, name).compact()
    if _holds(labels) != _holds(fitted):
        raise _other_type(name, labels, fitted)
    if fitted.kind == "dates":
        return _as_dates(labels, fitted, name)
    each = replace(labels, codes=np.arange(len(labels.levels)))
    unseen = labels.levels[each.codes_in(fitted.levels) < 0]
    if len(unseen) and fitted.ordered:
        raise ValueError(f'"{name}" has {listed(unseen)}, with no place in the fitted order')
    levels = fitted.levels.append(unseen) if len(unseen) else fitted.levels
    return replace(fitted, codes=labels.codes_in(levels), levels=levels)


def _holds(column: Column) -> str:
    if not isinstance(column, Labels):
        return "booleans" if column.dtype == bool else "numbers"
    kind = column.levels.inferred_type
    if kind in ("integer", "floating", "mixed-integer-float", "boolean"):
        return "numbers"
    return "dates" if kind.startswith(("date", "time", "period")) else "text"


def _as_numbers(column: Column, fitted: np.ndarray, name: str) -> np.ndarray:
    if isinstance(column, Labels):
        labels = column.compact()
        if _holds(labels) != "numbers":
            raise _other_type(name, labels, fitted)
        return _as_numbers(labels.levels.to_numpy()[labels.codes], fitted, name)
    if fitted.dtype == bool and np.isin(column, (0, 1)).all():
        return column.astype(bool)
    return column.astype(np.float64)


def _as_dates(labels: Labels, fitted: Labels, name: str) -> Labels:
    levels, zone = labels.levels, getattr(fitted.levels, "tz", None)
    if (getattr(levels, "tz", None) is None) != (zone is None):
        raise ValueError(f'"{name}" has a time zone either in the fit or here, but not in both')
    if isinstance(levels, pd.DatetimeIndex) and zone is not None:
        levels = levels.tz_convert(zone)
    return replace(fitted, codes=labels.codes, levels=levels)


def _other_type(name: str, labels: Labels, fitted: Column) -> ValueError:
    return ValueError(
        f'"{name}" held {_holds(fitted)} in the fit, but here it holds {_holds(labels)} '
        f"({listed(labels.levels, 3)})"
    )
