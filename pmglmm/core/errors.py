"""The categories of warning, and the wording that errors share."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


class PmglmmWarning(UserWarning):
    """The base of every warning that pmglmm gives."""


class DataWarning(PmglmmWarning):
    """Rows or columns were left out, or the data may not be what was meant."""


class ConvergenceWarning(PmglmmWarning):
    """An optimiser or a sampler did not reach a result that can be trusted."""


class AccuracyWarning(PmglmmWarning):
    """A numerical integral is less accurate than promised."""


class DegenerateFitWarning(PmglmmWarning):
    """An estimate is infinite, on a boundary, or not identified by the data."""


def warn(message: str, category: type[PmglmmWarning]) -> None:
    """Warn from the first line outside this package, so that users see their own call."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggestion(wrong: object, known: Iterable[object]) -> str:
    """A sentence that names the nearest known spelling, or nothing."""
    spellings = {str(name).casefold(): str(name) for name in known}
    nearest = difflib.get_close_matches(str(wrong).casefold(), spellings, n=1)
    return f' Did you mean "{spellings[nearest[0]]}"?' if nearest else ""


def check_choice(argument: str, value: object, choices: Iterable[str], context: str = "") -> None:
    """Raise unless `value` is one of `choices`."""
    choices = list(choices)
    if not (isinstance(value, str) and value in choices):
        listed = ", ".join(f'"{choice}"' for choice in choices)
        raise ValueError(
            f"{argument}={value!r} is not known{context}.{suggestion(value, choices)} "
            f"Choose from {listed}."
        )


def check_count(argument: str, value: object, *, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an integer, or raise if it is not a whole number in range."""
    if isinstance(value, int | np.integer) and not isinstance(value, bool):  # noqa: SIM102
        if value >= least and (most is None or value <= most):
            return int(value)
    span = f"from {least} up" if most is None else f"from {least} to {most:,}"
    raise ValueError(f"{argument} must be a whole number {span}, not {value!r}.")


def offenders(values: Any, bad: np.ndarray, index: Sequence[Any] | None, kind: str) -> str:
    """Count the bad values and show the first: '3 other values (first: 2.5, at index 17)'."""
    count, first = int(np.count_nonzero(bad)), int(np.argmax(bad))
    value = np.asarray(values)[first]
    shown = f"{value:.12g}" if isinstance(value, float | np.floating) else str(value)
    if isinstance(value, str):
        shown = f'"{value}"'
    where = first if index is None else index[first]
    return f"{count:,} {kind} value{'s' * (count != 1)} (first: {shown}, at index {where})"
