"""Rows that were not observed: a planned study, and the fitted rows with one column changed."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmglmm.design.build import Design
from pmglmm.design.clusters import fit_factor, read_groups
from pmglmm.design.encoder import NewRows
from pmglmm.design.frames.columns import Labels, as_labels
from pmglmm.design.frames.table import Source, count_missing, read_table

RELATIVE_STEP = 1e-4  # of a column's spread; a central difference then errs by about 1e-8
MOST_STEPS = 50  # values of a column of numbers that are each compared with the first


class Change(NamedTuple):
    """Two versions of the fitted rows, and how far a column differs between them."""

    label: str
    before: NewRows
    after: NewRows
    width: np.ndarray | float


def planned_rows(design: Design, new_data: Any) -> NewRows:
    """New rows in the fitted columns, but in clusters of their own."""
    rows, source, terms = design.encode(new_data, clusters=False), Source(new_data, "new_data"), []
    for fitted, term in zip(design._encoder.terms, rows.terms, strict=True):
        if parts := [part.unfitted() for part in fitted.factor.expressions]:
            table, missing = read_table(source, (name for part in parts for name in part.columns))
            if missing:
                raise ValueError(
                    f"new_data has missing cluster labels ({count_missing(missing)}). Give every "
                    "row one, since rows of a cluster share their effects."
                )
            table = table if rows.kept is None else table.take(rows.kept)
            factor, codes = fit_factor(parts, [read_groups(part, table) for part in parts])
            term = replace(term, codes=codes, labels=factor.labels)
        if fitted.linking is not None:
            term = fitted.linking.apply(term, fitted.linking.table(source, rows.kept))
        terms.append(term)
    return replace(rows, terms=tuple(terms))


def predictor_columns(design: Design) -> list[str]:
    """The frame's columns that the predictors read."""
    predictors = design._encoder.predictors.values()
    return list(dict.fromkeys(name for one in predictors for name in one.expression.columns))


def changes(design: Design, name: str) -> list[Change]:
    """A small step in a column of numbers, or the move from its first level to each other."""
    frame, table = design.frame, design._snapshot
    column = table.columns[name]

    def rows(values: Any) -> NewRows:
        return design.encode(frame.assign(**{name: values}), clusters=False)

    stepped = isinstance(column, Labels) or any(
        one.levels is not None or one.expression.suffixes or one.encode(table).dtype == bool
        for one in design._encoder.predictors.values()
        if name in one.expression.columns
    )
    if not stepped and len(np.unique(np.asarray(column))) > 2:
        values = np.asarray(column, dtype=float)
        low, high = values.min(), values.max()
        # A logarithm bends on the scale of the value itself, and a spline ends with the data.
        step = RELATIVE_STEP * np.minimum(values.std(), values if low > 0 else np.inf)
        before, after = np.maximum(values - step, low), np.minimum(values + step, high)
        return [Change(name, rows(before), rows(after), after - before)]

    labels = as_labels(column, name).compact()
    if not isinstance(column, Labels) and len(labels.levels) > MOST_STEPS:
        raise ValueError(
            f'The formula cuts "{name}" into steps, so it has no slope. Compute the steps as a '
            "column of the frame and fit again, or name the other columns."
        )
    firsts = pd.Series(labels.codes).drop_duplicates().sort_values().index
    base, *others = (rows(frame[name].array.take(np.full(len(frame), i))) for i in firsts)
    return [
        Change(f"{name}[{level}]", base, after, 1.0)
        for level, after in zip(labels.levels[1:], others, strict=True)
    ]
