"""The time of an `ar1` or an `ou` term."""

import re

import numpy as np

from pmglmm.core.errors import DataWarning, warn
from pmglmm.core.links import check_times
from pmglmm.design.frames.table import ColumnTable
from pmglmm.design.frames.text import listed
from pmglmm.design.predictors import Predictor


def check_time(time: Predictor, structure: str) -> None:
    label = time.expression.label
    if time.width > 1 or (structure == "ou" and time.levels is not None):
        raise ValueError(
            f'{structure} needs one number for each row\'s time, which "{label}" does not give. '
            "Name a numeric column, such as the days since the start."
        )
    if time.levels is not None and time.levels.inferred_type == "string":
        levels = time.levels.tolist()
        if levels == sorted(levels) != sorted(levels, key=_by_its_numbers):
            warn(
                f'ar1 takes the levels of "{label}" in the order of their text, which is not that '
                f"of their numbers: {listed(levels)}. Give numbers, or a categorical in order.",
                DataWarning,
            )


def _by_its_numbers(level: str) -> list[int | str]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", level))]


def read_time(time: Predictor, structure: str, table: ColumnTable) -> np.ndarray:
    """Numbers, or positions in its levels."""
    values = np.asarray(time.encode(table), dtype=float)
    check_times(values, structure, time.expression.label, table.index)
    return values
