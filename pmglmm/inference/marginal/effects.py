"""Marginal effects: the mean over rows of the response's slope in a column, or of its change."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import check_choice
from pmglmm.design import Design, grids
from pmglmm.design.frames.columns import Labels, as_labels
from pmglmm.design.frames.table import Source, count_missing, read_table
from pmglmm.inference.fitted import Fitted, wald_table
from pmglmm.inference.marginal.basis import (
    GIVEN,
    WeightedPredictions,
    blank_out,
    category_labels,
    identity,
    sums,
)


def _new_frame(design: Design, source: Source, by: list[str], at: list[str]) -> pd.DataFrame:
    needed = [name for name in grids.grid_columns(design) if name not in at]
    table, missing = read_table(source, needed + by)
    if missing or not len(table):
        found = f"missing values ({count_missing(missing)})" if missing else "no rows"
        raise ValueError(f"new_data has {found}. An average needs complete rows, at least one.")
    columns = table.columns.items()
    plain = {name: own.to_pandas() if isinstance(own, Labels) else own for name, own in columns}
    return pd.DataFrame(plain, table.index)


def _subgroups(frame: pd.DataFrame, by: list[str]) -> tuple[np.ndarray, list[tuple[Any, ...]]]:
    """Each row's, and their labels."""
    if not by:
        return np.zeros(len(frame), dtype=np.int64), [()]
    groups = frame.groupby(by, observed=True)
    return groups.ngroup().to_numpy(), list(groups.size().index.to_frame().itertuples(False, None))


def _changes(design: Design, frame: pd.DataFrame, name: str) -> Iterator[tuple[str, Any, Any]]:
    """Each change's label, the frame before it and then after it, and its width in each row."""
    if (steps := grids.steps(design, name)) is None:
        yield name, *grids.either_side(design, frame, name)
        return
    for i, label in enumerate(as_labels(design._snapshot.columns[name], name).compact().levels):
        if i:
            yield f"{name}[{label}]", grids.crossed(frame, {name: steps[[0, i]]}), 1.0


def marginal_effects(
    fitted: Fitted,
    design: Design,
    columns: Any,
    by: Any,
    at: Any,
    new_data: Any,
    given: str,
    level: float,
) -> pd.DataFrame:
    check_choice("given", given, GIVEN)
    fitted.need_random("A marginal effect")
    known = grids.predictor_columns(design)
    names = known if columns is None else grids.column_names("columns", columns, known)
    at = grids.chosen_values(design, at)
    source = None if new_data is None else Source(new_data, "new_data")
    by = grids.column_names("by", by, source.names if source else list(design._snapshot.columns))
    by = [name for name in by if name not in at]
    frame = _new_frame(design, source, by, list(at)) if source else design.frame
    weights = None if source else fitted.problem.response.population_weights
    weights = np.ones(len(frame)) if weights is None else weights

    n_settings = math.prod(map(len, at.values()))
    grids.check_grid(design, 2 * n_settings * len(frame), "Give fewer values in at=, or new_data.")
    groups, group_labels = _subgroups(frame, by)
    shares = np.tile(weights / np.bincount(groups, weights)[groups], n_settings)
    cells = (len(group_labels) * np.arange(n_settings)[:, None] + groups).ravel()
    cell_labels = [(*a, *b) for a in itertools.product(*at.values()) for b in group_labels]
    frame = grids.crossed(frame[[c for c in grids.grid_columns(design) if c in frame]], at)

    categories = category_labels(design, fitted.family, "response")
    labels, parts = [], [np.empty((4, 0))]
    for label, both, width in (one for name in names for one in _changes(design, frame, name)):
        signed = sums(np.tile(cells, 2), np.concatenate([-shares / width, shares / width]))
        averages, each = (
            WeightedPredictions.of(fitted, design, both, signed, given),
            identity(len(cell_labels)),
        )
        found = averages.finite(fitted.estimate.values)
        se = np.sqrt(fitted.delta_variance(averages))
        by_cell = (averages.df(each)[:, None], averages.estimable(each)[:, None])
        parts.append(np.reshape(np.broadcast_arrays(found, se, *by_cell), (4, -1)))
        titles = [f"{label}: {category}" for category in categories] or [label]
        labels += [(title, *cell) for cell in cell_labels for title in titles]
    found, se, df, estimable = np.hstack(parts)
    table = wald_table([label[0] for label in labels], found, se, level, df)
    if at or by:
        table.index = pd.MultiIndex.from_tuples(labels, names=["effect", *at, *by])
    return blank_out(table, estimable > 0)
