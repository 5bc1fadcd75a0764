"""Small public data sets with clustered rows, for examples and tests."""

from importlib.resources import files

import pandas as pd

from pmglmm.core.errors import check_choice
from pmglmm.datasets._catalogue import CATALOGUE

__all__ = ["describe", "load", "names"]


def names() -> list[str]:
    """The names that `load` and `describe` take."""
    return list(CATALOGUE)


def load(name: str) -> pd.DataFrame:
    """A data set as a new frame, which is the caller's to change."""
    check_choice("name", name, CATALOGUE)
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def describe(name: str) -> str:
    """What a data set holds, its columns, whom to credit, and its licence."""
    check_choice("name", name, CATALOGUE)
    entry = CATALOGUE[name]
    width = max(map(len, entry.columns))
    return "\n".join(
        [
            f"{name}: {entry.about}",
            "Columns:",
            *(f"  {column:<{width}}  {meaning}" for column, meaning in entry.columns.items()),
            f"Credit: {entry.credit}",
            f"Source: {entry.original} in the R package {entry.package}, with unused columns "
            "left out, some renamed, and labels written as text",
            f"Licence: {entry.licence}",
        ]
    )
