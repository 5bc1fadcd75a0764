"""The left side of a formula, as the numbers that a family takes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmglmm.core.errors import DataWarning, offenders, warn
from pmglmm.core.limits import MAX_CATEGORIES, check_magnitude
from pmglmm.core.problem import Response, check_finite
from pmglmm.design.formula.expressions import (
    ColumnExpression,
    as_numbers,
    one_column,
    refuse_undefined,
)
from pmglmm.design.frames.columns import Column, Labels, as_labels
from pmglmm.design.frames.table import ColumnTable
from pmglmm.design.frames.text import doubt_labels, listed, loosely, refuse_numbers_as_text, written
from pmglmm.design.limits import Limits, read_limits, within_interval
from pmglmm.families.base import Family

# A proportion may have been rounded to three decimals, if that leaves no doubt of the count.
PROPORTION_TOLERANCE = 5.1e-4
SUCCESSES_TOLERANCE = 0.1
# Counts that were computed, such as `p * n`, miss a whole number by rounding error at most.
COUNT_TOLERANCE = 1e-12


class Outcome(NamedTuple):
    response: Response
    levels: tuple[str, ...] | None = None
    proportions: bool = False  # whether the weights became the trials


def read_counts(expression: ColumnExpression, table: ColumnTable) -> np.ndarray:
    """One side of `cbind`, or a number of trials."""
    name, index = expression.label, table.index
    return _whole(as_numbers(expression.evaluate(table), name, index, "a count"), name, index)


def read_response(
    parts: Sequence[ColumnExpression],
    name: str,
    table: ColumnTable,
    family: Family,
    weights: np.ndarray | None,
    weights_name: str,
    proportions: bool = False,
    limits: Limits | None = None,
) -> Outcome:
    """The response on the table's rows, checked against the family's support.

    With `proportions`, it is read as such even if these rows have only 0 and 1.
    """
    index, takes_trials = table.index, family.takes_trials
    ends = read_limits(limits or {}, table)
    if "low" in ends:
        outcome = Outcome(Response(within_interval(ends, name, table, family), weights=weights))
    elif len(parts) == 2:
        if not takes_trials:
            raise ValueError(
                f'"{name}" gives successes and failures, which family="{family.name}" does not '
                'take. Use family="binomial".'
            )
        successes, failures = (read_counts(part, table) for part in parts)
        outcome = Outcome(Response(successes, {"trials": successes + failures}, weights))
    else:
        column = one_column(parts[0].evaluate(table), name)
        if isinstance(column, Labels):
            refuse_undefined(column, name, index)
        if family.has_categories:
            y, levels = _categories(column, name, index, family)
            return Outcome(Response(y, weights=weights), levels)
        if family.counts_successes and isinstance(column, Labels):
            y, levels = _two_levels(column.compact(), name, index, family)
            outcome = Outcome(Response(y, weights=weights), levels)
        else:
            y = as_numbers(column, name, index, f'family="{family.name}"')
            outcome = Outcome(Response(y, weights=weights))
            booleans = isinstance(column, np.ndarray) and column.dtype == bool
            if family.counts_successes and booleans:
                outcome = outcome._replace(levels=("False", "True"))
            elif proportions or (takes_trials and ((y != 0) & (y != 1)).any()):
                outcome = Outcome(_proportions(y, name, weights, weights_name, index), None, True)
    if family.limit_columns:
        if outcome.levels:
            raise ValueError(f'"{name}" has two levels, and so no limits. Give it as numbers.')
        columns = {**outcome.response.columns, **ends}
        outcome = outcome._replace(response=replace(outcome.response, columns=columns))
    family.check(outcome.response, name, index)
    check_magnitude(outcome.response.y, name, index)
    return outcome


def refuse_constant(response: Response, name: str, has_offset: bool) -> None:
    """Raise if the response leaves nothing to explain."""
    y, trials = response.y, response.column("trials")
    if trials is not None:
        if y.any() and (y != trials).any():
            return
        cause = f"has no {'failures' if y.any() else 'successes'} at all"
    elif (y != y[0]).any() or (has_offset and y[0] not in (0, 1)):
        return
    else:
        cause = f"is {y[0]:g} in every row used"
    raise _constant(name, cause)


def _constant(name: str, cause: str) -> ValueError:
    return ValueError(
        f'The response "{name}" {cause}. A constant response leaves nothing to estimate: check '
        "the column and the choice of rows."
    )


def _whole(values: np.ndarray, name: str, index: pd.Index) -> np.ndarray:
    counts = np.rint(values)
    bad = (counts < 0) | (np.abs(values - counts) > COUNT_TOLERANCE * (1 + counts))
    if bad.any():
        raise ValueError(
            f'Binomial counts are whole numbers from 0 up, but "{name}" has '
            f"{offenders(values, bad, index, 'other')}. Write cbind(successes, failures), where "
            "the failures are the trials less the successes, or give a proportion with its "
            "trials as weights."
        )
    return counts


def _proportions(
    y: np.ndarray, name: str, weights: np.ndarray | None, weights_name: str, index: pd.Index
) -> Response:
    outside = (y < 0) | (y > 1)
    if weights is None or outside.any():
        bad = outside if outside.any() else (y != 0) & (y != 1)
        raise ValueError(
            'family="binomial" needs 0 or 1, cbind(successes, failures), or a proportion with '
            f'its trials as weights=, but "{name}" has {offenders(y, bad, index, "other")}. '
            f"For counts out of n, write cbind({written(name)}, n - {written(name)})."
        )
    trials = _whole(weights, weights_name, index)
    successes = np.rint(y * trials)
    allowed = np.minimum(PROPORTION_TOLERANCE * trials, SUCCESSES_TOLERANCE)
    if (bad := np.abs(y * trials - successes) > allowed).any():
        raise ValueError(
            f'The proportion "{name}" times the trials "{weights_name}" must be a whole number '
            f"of successes, but gives {offenders(y * trials, bad, index, 'other')}. Give "
            "unrounded proportions, or the counts as cbind(successes, failures)."
        )
    return Response(successes, {"trials": trials})


def _two_levels(
    labels: Labels, name: str, index: pd.Index, family: Family
) -> tuple[np.ndarray, tuple[str, ...]]:
    levels = _level_names(labels, name)
    if len(levels) > 2:
        refuse_numbers_as_text(labels, name, index)
        counted = sorted(zip(-labels.counts(), levels, strict=True))
        shown = ", ".join(f'"{level}" ({-count:,})' for count, level in counted[:6])
        alike = len(set(map(loosely, levels))) < len(levels)
        raise ValueError(
            f'family="{family.name}" needs a response with two levels, but "{name}" has '
            f"{len(levels):,}: {shown}{', ...' * (len(levels) > 6)}. "
            f"{'Some differ only by case or spaces. ' * alike}Merge them, or name the success, "
            f'as in I({written(name)} == "{counted[0][1]}").'
        )
    doubt_labels(labels, name)
    # By character codes, "Yes" would come before "no" and be the failure.
    if labels.kind == "text" and loosely(levels[0]) > loosely(levels[1]):
        return 1.0 - labels.codes, levels[::-1]
    return labels.codes.astype(np.float64), levels


def _categories(
    column: Column, name: str, index: pd.Index, family: Family
) -> tuple[np.ndarray, tuple[str, ...]]:
    if isinstance(column, np.ndarray):
        check_finite(column, name, index)
        column = replace(as_labels(column, name), ordered=True)
    labels = column.compact()
    levels = _level_names(labels, name)
    if family.ordered and not labels.ordered:
        refuse_numbers_as_text(labels, name, index)
        raise ValueError(
            f'family="{family.name}" needs ordered categories, but the levels of "{name}" '
            f"({listed(levels)}) have no order. Give it from lowest to highest, with "
            "pandas.Categorical(values, categories=[...], ordered=True), or use numbers."
        )
    if len(levels) > MAX_CATEGORIES:
        raise ValueError(
            f'"{name}" has {len(levels):,} categories, and the limit for a response is '
            f"{MAX_CATEGORIES}. Merge categories, or use a family for numbers."
        )
    if family.ordered and len(levels) < len(column.levels):
        warn(
            f'No row has "{name}" at {listed(column.levels[column.counts() == 0])}. Empty '
            "categories are left out, and thresholds lie between the others.",
            DataWarning,
        )
    elif len(levels) < len(column.levels) and not column.counts()[0]:
        warn(
            f'No row has "{name}" at its first category, "{column.levels[0]}", so the base is '
            f'"{levels[0]}". To silence this, remove the unused categories.',
            DataWarning,
        )
    doubt_labels(labels, name)
    return labels.codes.astype(np.float64), levels


def _level_names(labels: Labels, name: str) -> tuple[str, ...]:
    if len(labels.levels) == 1:
        raise _constant(name, f'is "{labels.levels[0]}" in every row used')
    return tuple(map(str, labels.levels.tolist()))
