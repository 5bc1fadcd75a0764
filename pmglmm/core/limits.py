"""Sizes well above real use, past which a model is refused before its design is allocated."""

import math

import numpy as np
import pandas as pd

from pmglmm.core.problem import check_finite
from pmglmm.covariance import STRUCTURES

MAX_LEVELS = 1_000  # of one predictor; more are nearly always identifiers or misread numbers
MAX_CATEGORIES = 100  # of a response; each has parameters of its own
MAX_BASIS_SIZE = 100  # the degree or `df` of a polynomial or a spline
MAX_COLUMNS = 2_000  # of a design; every Newton step costs their square per row
MAX_CELLS = 1_000_000_000  # rows times columns: 8 GB
# A column's root mean square lies within this factor of one, so that its square and the variance
# of its coefficient both fit in a double with room to spare.
MAX_MAGNITUDE = 1e100


def is_too_large(n_rows: int, n_columns: int) -> bool:
    return n_columns > MAX_COLUMNS or n_rows * n_columns > MAX_CELLS


def check_size(n_rows: int, widths: dict[str, int]) -> None:
    """Raise if terms with these numbers of columns make too large a design."""
    n_columns = sum(widths.values())
    if is_too_large(n_rows, n_columns):
        widest = max(widths, key=widths.__getitem__)
        raise ValueError(
            f"The design would have {n_rows:,} rows and {n_columns:,} columns, "
            f'{widths[widest]:,} of them from "{widest}". The limits are {MAX_COLUMNS:,} columns '
            f"and {MAX_CELLS:,} cells. Leave terms out, merge levels, or move a factor with many "
            "levels to a term such as (1|g)."
        )


def check_effects(n_effects: int, structure: str, factor: str) -> None:
    """Raise if a cluster term has too many effects."""
    if n_effects > STRUCTURES[structure].most_effects:
        correlated, others = (STRUCTURES[name].most_effects for name in ("us", "diag"))
        raise ValueError(
            f'Each cluster of "{factor}" would have {n_effects:,} effects in one term. The limit '
            f"is {correlated} if they are correlated, and {others} if not, or under rr(). For a "
            f"predictor f with many levels, write (1|{factor}) + (1|{factor}:f)."
        )


def check_magnitude(values: np.ndarray, name: str, index: pd.Index) -> None:
    """Raise unless the values are finite, and their squares neither overflow nor underflow."""
    with np.errstate(all="ignore"):
        size = math.sqrt(values @ values / len(values))
    if not 1 / MAX_MAGNITUDE <= size <= MAX_MAGNITUDE and values.any():
        check_finite(values, name, index)
        row = int(np.argmax(np.abs(values)))
        raise ValueError(
            f'"{name}" has values too {"large" if size > 1 else "small"} to compute with (the '
            f"largest is {values[row]:.3g}, at index {index[row]}). Correct them, or change the "
            f"unit so that they lie between {1 / MAX_MAGNITUDE:g} and {MAX_MAGNITUDE:g}."
        )
