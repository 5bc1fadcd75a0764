"""The caller's frame: finding its columns, leaving rows out, and aligning results with it."""

import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import suggestion
from pmglmm.design.frames.columns import Column, exact_limit, read_column
from pmglmm.design.frames.libraries import open_frame, plain_column, unwrapped
from pmglmm.design.frames.text import listed


def is_dask_frame(data: Any) -> bool:
    """Told without importing Dask."""
    kind = type(data)
    return hasattr(kind, "to_delayed") and hasattr(kind, "columns") and data.ndim == 2


class Source:
    """A frame of any library, or a dict of arrays, read a column at a time."""

    def __init__(self, data: Any, argument: str) -> None:
        self._data, self._argument = data, argument
        self._index: pd.Index | None = None
        self._first = ""  # the column of a dict that set the number of rows
        self.labelled = False  # whether the index is the caller's own
        self.exact_limits: dict[str, int] = {}  # of the columns of floats that have been read
        if isinstance(data, Mapping):
            keys = list(data)
        elif opened := open_frame(data):
            self._data, keys = opened
            self.labelled = isinstance(self._data, pd.DataFrame)
            self._index = self._data.index.copy() if self.labelled else pd.RangeIndex(len(data))
        else:
            remedy = " Call .collect() on it first." if hasattr(data, "collect") else ""
            remedy += " It is Dask's: call .compute() on it first." * is_dask_frame(data)
            raise ValueError(
                f"{argument} must be a pandas or polars frame, an Arrow table or a dict of arrays, "
                f"not {type(data).__name__}.{remedy}"
            )
        self._keys: dict[str, list[Any]] = {}
        for key in keys:
            self._keys.setdefault(_composed(key), []).append(key)

    def __contains__(self, name: object) -> bool:
        return _composed(name) in self._keys

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._keys)

    @property
    def index(self) -> pd.Index:
        """A dict has the rows of the columns read so far, or else of its first."""
        if self._index is None and self._keys:
            self.read(next(iter(self._keys)))
        return pd.RangeIndex(0) if self._index is None else self._index

    def key(self, name: str) -> Any:
        """The frame's own key of the one column that has this name."""
        keys = self._keys.get(_composed(name))
        if keys is None:
            raise ValueError(f'{self._argument} has no column "{name}".{self._advice(name)}')
        if len(keys) > 1:
            raise ValueError(
                f'{self._argument} has {len(keys)} columns named "{name}". Rename or drop the rest.'
            )
        return keys[0]

    def read(self, name: str) -> tuple[Column, np.ndarray | None]:
        """A column, and a mask if any of its values is missing."""
        values = unwrapped(self._data[self.key(name)])
        plain = plain_column(values)
        column, missing = read_column(plain, name)
        if limit := exact_limit(plain):
            self.exact_limits[name] = limit
        if isinstance(self._data, Mapping):
            self._check_rows(name, len(column), values)
        return column, missing

    def read_beside(self, values: Any, name: str) -> tuple[Column, np.ndarray | None]:
        """An argument with a value per row. A Series is matched by its index, as in pandas."""
        index, values = self.index, unwrapped(values)
        if self.labelled and isinstance(values, pd.Series) and not values.index.equals(index):
            if not (values.index.is_unique and index.is_unique and index.isin(values.index).all()):
                raise ValueError(
                    f"The index of {name} does not match that of {self._argument}. Give a "
                    f"column's name, or {name}.to_numpy() to match rows by position."
                )
            values = values.reindex(index)
        column, missing = read_column(values, name)
        if len(column) != len(index):
            raise ValueError(
                f"{name} has {len(column):,} values, but {self._argument} has {len(index):,} "
                "rows. Give one value per row."
            )
        return column, missing

    def _check_rows(self, name: str, n_rows: int, values: Any) -> None:
        if self._index is None:
            self._index, self._first = pd.RangeIndex(n_rows), name
        if n_rows != len(self._index):
            raise ValueError(
                f'In {self._argument}, "{name}" has {n_rows:,} values but "{self._first}" has '
                f"{len(self._index):,}. Give every column one value per row."
            )
        if isinstance(values, pd.Series):
            if self.labelled and not values.index.equals(self._index):
                raise ValueError(
                    f'In {self._argument}, the index of "{name}" differs from that of another '
                    "column. Join the columns into one frame first."
                )
            self._index, self.labelled = values.index.copy(), True

    def _advice(self, name: str) -> str:
        names = list(self._keys)
        if isinstance(self._data, pd.DataFrame) and name in self._data.index.names:
            return f" It is in the index: use {self._argument}.reset_index()."
        for known in names:
            if known.strip() == name:
                return f' There is "{known}", with spaces around it: strip them from the names.'
            for separator in ";\t|, ":
                parts = [part.strip("\"' ") for part in known.split(separator)]
                if name in parts and (len(names) == 1 or separator in ";\t|"):
                    return (
                        f" One column is named {known!r}, so the file was split at the wrong "
                        f"character: read it with sep={separator!r}."
                    )
        advice = f"{suggestion(name, names)} Its columns are {listed(names, most=12) or 'none'}."
        if len(names) == 1 or any(known.startswith("Unnamed: 1") for known in names):
            advice += " If the file has lines above its header, read it with skiprows=."
        return advice


def _composed(name: object) -> str:
    """An accent may be typed as one character or as two."""
    return unicodedata.normalize("NFC", str(name))


@dataclass(frozen=True, eq=False)
class ColumnTable:
    """Columns on some of the caller's rows, and those rows' labels, for messages."""

    columns: dict[str, Column]
    index: pd.Index
    exact_limits: Mapping[str, int] | None = None  # of the columns that came as floats

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: np.ndarray) -> "ColumnTable":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return ColumnTable(columns, self.index[rows], self.exact_limits)


def read_table(source: Source, names: Iterable[str]) -> tuple[ColumnTable, dict[str, np.ndarray]]:
    """All rows of the named columns, and a mask for each one that has missing values."""
    read = {name: source.read(name) for name in dict.fromkeys(names)}
    missing = {name: mask for name, (_, mask) in read.items() if mask is not None}
    columns = {name: column for name, (column, _) in read.items()}
    return ColumnTable(columns, source.index, source.exact_limits), missing


def count_missing(missing: Mapping[str, np.ndarray]) -> str:
    return by_column({name: mask.sum() for name, mask in missing.items()})


def by_column(counts: Mapping[str, int]) -> str:
    """As in '12 in "x", 3 in "y"'."""
    return ", ".join(f'{count:,} in "{name}"' for name, count in counts.items() if count)


@dataclass(frozen=True, eq=False)
class Rows:
    """Which of the caller's rows are in use."""

    index: pd.Index  # the caller's, whole
    kept: np.ndarray | None  # a mask over it; None if every row is kept

    def align(self, values: Any, name: str | None = None) -> pd.Series | pd.DataFrame:
        """Values for the kept rows, on the caller's index, with NaN for the other rows."""
        values = np.asarray(values)
        if self.kept is not None:
            dtype = float if values.dtype.kind in "fiub" else object
            whole = np.full((len(self.index), *values.shape[1:]), np.nan, dtype=dtype)
            whole[self.kept] = values
            values = whole
        if values.ndim == 1:
            return pd.Series(values, index=self.index, name=name, copy=True)
        return pd.DataFrame(values, index=self.index, copy=True).rename_axis(columns=name)
