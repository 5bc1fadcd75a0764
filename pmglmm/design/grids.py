"""Frames with some columns set to chosen values, over which predictions are averaged."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import check_choice, suggestion
from pmglmm.design.build import Design
from pmglmm.design.encoder import NewRows
from pmglmm.design.frames.columns import Labels, as_labels
from pmglmm.design.frames.table import Source, read_table
from pmglmm.design.frames.text import listed

RELATIVE_STEP = 1e-4  # of a column's spread; a central difference then errs by about 1e-8
MOST_STEPS = 50  # values of a column of numbers that are each compared with the first
MOST_GRID_VALUES = 50_000_000  # rows of a grid times coefficients: 400 MB


def predictor_columns(design: Design) -> list[str]:
    """The frame's columns that the predictors read."""
    predictors = design._encoder.predictors.values()
    return list(dict.fromkeys(name for one in predictors for name in one.expression.columns))


def grid_columns(design: Design) -> list[str]:
    """Those that a prediction reads: the predictors' and the offsets'."""
    offsets = [name for part in design._encoder.parts for o in part.offsets for name in o.columns]
    return list(dict.fromkeys(predictor_columns(design) + offsets))


def column_names(argument: str, given: Any, known: Sequence[str]) -> list[str]:
    """From one name, several, or None."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    names = [] if given is None else list(given) if several else [given]
    for name in names:
        check_choice(argument, name, known, " as a column that it can use")
    return list(dict.fromkeys(names))


def distinct_values(design: Design, name: str) -> pd.Index:
    """Those of a fitted column, in the order of its levels."""
    column = design._snapshot.columns[name]
    if isinstance(column, Labels):
        return column.compact().levels
    return pd.Index(np.unique(column)) if column.dtype == bool else as_labels(column, name).levels


def is_factor(design: Design, name: str) -> bool:
    """Whether a column holds labels, has two values, or is made a factor by the formula."""
    if isinstance(design._snapshot.columns[name], Labels):
        return True
    predictors = design._encoder.predictors.values()
    n_levels = [one.n_levels for one in predictors if name in one.expression.columns]
    return len(distinct_values(design, name)) <= max([2, *n_levels])


def is_stepped(design: Design, name: str) -> bool:
    """Whether predictions change by steps along a column, and so have no slope."""
    table = design._snapshot
    return isinstance(table.columns[name], Labels) or any(
        one.levels is not None or one.expression.suffixes or one.encode(table).dtype == bool
        for one in design._encoder.predictors.values()
        if name in one.expression.columns
    )


def has_levels(design: Design, name: str) -> bool:
    """Whether only its fitted values have a meaning."""
    return is_factor(design, name) and is_stepped(design, name)


def default_values(design: Design, name: str) -> pd.Index:
    """A factor's levels, or a number's mean."""
    if is_factor(design, name):
        return distinct_values(design, name)
    column = np.asarray(design._snapshot.columns[name], dtype=float)
    return pd.Index([np.average(column, weights=design.problem.response.population_weights)])


def chosen_values(design: Design, at: Any) -> dict[str, pd.Index]:
    """The argument `at`, checked."""
    if not isinstance(at, Mapping | None):
        raise ValueError('at must be a dict of values by column, such as {"age": [40, 60]}.')
    found, at = {}, at or {}
    for name in column_names("at", at, grid_columns(design)):
        values = pd.Index(list(at[name]) if pd.api.types.is_list_like(at[name]) else [at[name]])
        if values.empty or values.nlevels > 1 or values.hasnans or values.has_duplicates:
            raise ValueError(f'at needs one or more different values of "{name}", none missing.')
        if has_levels(design, name):
            levels = distinct_values(design, name)
            places = levels.astype(object).get_indexer(values.astype(object))
            for value in values[places < 0]:
                raise ValueError(
                    f'at has {value!r} for "{name}", which was not fitted.'
                    f"{suggestion(value, levels)} Its levels are {listed(levels)}."
                )
            values = levels[places]
        elif values.dtype.kind not in "fiub" or not np.isfinite(values.to_numpy(float)).all():
            raise ValueError(f'at needs finite numbers for "{name}", not {at[name]!r}.')
        found[name] = values
    return found


def check_grid(design: Design, n_rows: int, remedy: str) -> None:
    width = len(design.problem.coef_names) + len(grid_columns(design)) + 1
    if n_rows > max(MOST_GRID_VALUES // width, 4 * design.problem.n_rows):
        raise ValueError(
            f"The averages would need predictions for {n_rows:,} rows, and the limit for this "
            f"model is {MOST_GRID_VALUES // width:,}. {remedy}"
        )


def crossed(frame: pd.DataFrame, values: Mapping[str, pd.Index]) -> pd.DataFrame:
    """The whole frame for each combination of the values. The last column's change fastest."""
    shape = (*map(len, values.values()), len(frame))
    *places, rows = np.unravel_index(np.arange(math.prod(shape)), shape)
    found = frame.take(rows).reset_index(drop=True)
    for (name, own), place in zip(values.items(), places, strict=True):
        found[name] = own.array.take(place)
    return found


def distinct_rows(frame: pd.DataFrame, weights: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """Each once, with the total weight of its copies."""
    if frame.columns.empty:
        return frame[:1], weights.sum(keepdims=True)
    codes = frame.groupby(list(frame), observed=True, sort=False).ngroup().to_numpy()
    return frame.take(np.unique(codes, return_index=True)[1]), np.bincount(codes, weights)


def either_side(design: Design, frame: pd.DataFrame, name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The frame a small step back in a column, then a step on; and each row's distance between."""
    if frame[name].dtype.kind not in "fiub":
        raise ValueError(f'"{name}" was fitted as numbers. Give numbers for it in new_data too.')
    fitted = np.asarray(design._snapshot.columns[name], dtype=float)
    values, low, high = frame[name].to_numpy(float), fitted.min(), fitted.max()
    # A logarithm curves on the scale of the value itself, and a spline ends with the data.
    scale = np.where((low > 0) & (values > 0), values, np.inf)
    step = RELATIVE_STEP * np.minimum(fitted.std(), scale)
    before = np.maximum(values - step, np.where(values >= low, low, -np.inf))
    after = np.minimum(values + step, np.where(values <= high, high, np.inf))
    both = pd.concat([frame, frame], ignore_index=True)
    both[name] = np.concatenate([before, after])
    return both, after - before


def steps(design: Design, name: str) -> pd.Index | None:
    """The values of a column to compare with its first, or None if it has a slope."""
    values = distinct_values(design, name)
    if len(values) > 2 and not is_stepped(design, name):
        return None
    if len(values) > MOST_STEPS and not isinstance(design._snapshot.columns[name], Labels):
        raise ValueError(
            f'The formula cuts "{name}" into steps, so it has no slope. Compute the steps as a '
            "column of the frame and fit again, or name the other columns."
        )
    return values


def encode_grid(design: Design, frame: pd.DataFrame) -> tuple[NewRows, np.ndarray]:
    """The rows, and by aliased column their `Aliases.departures`, in place of a warning."""
    encoder, departures = design._encoder, [np.empty((len(frame), 0))]
    silent = replace(encoder, parts=tuple(replace(part, aliases=None) for part in encoder.parts))
    rows = replace(design, _encoder=silent).encode(frame, clusters=False)
    for part, predictor in zip(encoder.parts, rows.predictors, strict=False):
        if part.aliases is not None:
            table = read_table(Source(frame, "new_data"), frame.columns)[0]
            values = {atom: one.encode(table) for atom, one in encoder.predictors.items()}
            left_out = part.aliases.layout.fill(values, len(frame))
            departures.append(part.aliases.departures(predictor.x, left_out))
    return rows, np.hstack(departures)
