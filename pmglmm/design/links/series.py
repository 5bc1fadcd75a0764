"""The time of an `ar1` or an `ou` term."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from pmglmm.core.errors import DataWarning, warn
from pmglmm.core.links import check_times
from pmglmm.design.frames.columns import Labels
from pmglmm.design.frames.table import ColumnTable
from pmglmm.design.frames.text import listed
from pmglmm.design.predictors import Predictor

YEAR_FIRST = re.compile(r"\D*\d{4}")


def learn_time(time: Predictor, structure: str, table: ColumnTable) -> Predictor:
    """With all its levels, since one that no row has is a step too."""
    label = time.expression.label
    if time.width > 1 or (structure == "ou" and time.levels is not None):
        raise ValueError(
            f'{structure} needs one number for each row\'s time, which "{label}" does not give. '
            "Name a numeric column, such as the days since the start."
        )
    if isinstance(column := time.expression.evaluate(table), Labels) and column.kind == "declared":
        time = replace(time, levels=column.levels)
    if time.levels is not None:
        doubt_order(time.levels, label)
    return time


def doubt_order(levels: pd.Index, label: str) -> None:
    """Warn of text in alphabetical order, unless that is evidently the order of time."""
    texts = levels.tolist()
    if len(texts) < 3 or levels.inferred_type != "string" or texts != sorted(texts):
        return
    parts = [re.split(r"(\d+)", text) for text in texts]
    if len({tuple(one[::2]) for one in parts}) == 1:
        numbers = [tuple(map(int, one[1::2])) for one in parts]
        n_varying = sum(len(set(place)) > 1 for place in zip(*numbers, strict=True))
        if numbers == sorted(numbers) and (n_varying == 1 or all(map(YEAR_FIRST.match, texts))):
            return
    if max(map(len, texts)) > 1:
        warn(
            f'ar1 takes the levels of "{label}" in the order of their text, which may not be that '
            f"of time: {listed(texts)}. Give numbers, or a categorical in order.",
            DataWarning,
        )


def read_time(time: Predictor, structure: str, table: ColumnTable) -> np.ndarray:
    """Numbers, or positions in its levels."""
    values = np.asarray(time.encode(table), dtype=float)
    check_times(values, structure, time.expression.label, table.index)
    return values
