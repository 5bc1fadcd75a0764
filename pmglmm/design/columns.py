"""One column, of any library and type, as either an array of numbers or coded labels."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pmglmm.problem import encode_clusters

MAX_EXACT_INTEGER = 2**53  # that a double holds


@dataclass(frozen=True, eq=False)
class Labels:
    """A column of categories. Its kind is "declared" if the user said that they are categories."""

    codes: np.ndarray  # int64 positions in `levels`; -1 where missing
    levels: pd.Index
    kind: Literal["text", "dates", "declared"]
    ordered: bool = False
    contrasts: Any = None  # one of formulaic's, from `C(x, contrasts)`

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: np.ndarray) -> "Labels":
        return replace(self, codes=self.codes[rows])

    def counts(self) -> np.ndarray:
        """The number of rows at each level."""
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]

    def compact(self) -> "Labels":
        """Without the levels that no row has."""
        used = self.counts() > 0
        if used.all():
            return self
        codes = self.recode(np.cumsum(used) - 1)
        return replace(self, codes=codes, levels=self.levels[used])

    def recode(self, new_codes: np.ndarray) -> np.ndarray:
        """Each row's code, given a new one for each level. Missing rows keep -1."""
        return np.append(new_codes, -1).astype(np.int64).take(self.codes)

    def codes_in(self, levels: pd.Index) -> np.ndarray:
        """Each row's position in other levels, or -1."""
        own = self.levels
        if own.dtype != levels.dtype:  # as objects, True equals 1 and text never equals a date
            own, levels = own.astype(object), levels.astype(object)
        return self.recode(levels.get_indexer(own))

    def to_pandas(self) -> Any:
        """An array that `read_column` would turn into these labels again."""
        if self.kind == "declared":
            return pd.Categorical.from_codes(self.codes, self.levels, ordered=self.ordered)
        return self.levels.array.take(self.codes, allow_fill=True)


Column = np.ndarray | Labels  # an array holds floats, integers or booleans


def read_column(values: Any, name: str) -> tuple[Column, np.ndarray | None]:
    """The column, which may share the caller's memory, and a mask if any value is missing."""
    if type(values).__module__.startswith("polars"):
        values = _from_polars(values)
    elif type(values).__module__.startswith("pyarrow"):
        values = pd.arrays.ArrowExtensionArray(values)
    elif isinstance(values, list | tuple | range | np.ma.MaskedArray) and np.ndim(values[:1]) == 1:
        values = pd.Series(values)
    elif not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = np.asarray(values)
    if values.ndim != 1:
        raise ValueError(f'"{name}" must hold one value per row, but has shape {values.shape}.')
    column, missing = _convert(values, name)
    return column, missing if missing is not None and missing.any() else None


def as_labels(column: Column, name: str) -> Labels:
    """Any column as categories. Numbers are sorted, and NaN is missing."""
    if isinstance(column, Labels):
        return column
    if column.dtype.kind != "f":
        return Labels(*encode_clusters(column, name), "declared")
    labels = _factorize(column, name, "declared")
    levels = labels.levels.to_numpy()
    # One missing value turns a column of integers into floats, which must not rename its levels.
    if ((levels == np.rint(levels)) & (np.abs(levels) <= MAX_EXACT_INTEGER)).all():
        return replace(labels, levels=labels.levels.astype(np.int64))
    return labels


def _convert(values: Any, name: str) -> tuple[Column, np.ndarray | None]:
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        array = values.to_numpy() if isinstance(values, pd.Series) else np.asarray(values)
        if dtype.kind != "f":
            return array, None
        array = array.astype(np.float64, copy=False)
        return array, np.isnan(array)
    if dtype.kind == "c":
        raise ValueError(f'"{name}" holds complex numbers. Give real ones.')
    series = pd.Series(values, copy=False)
    if isinstance(dtype, pd.SparseDtype):
        return _convert(series.sparse.to_dense(), name)
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        series = series.array.__arrow_array__().to_pandas()  # a dictionary, to a categorical
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes = series.array.codes.astype(np.int64)
        return Labels(codes, series.dtype.categories, "declared", series.dtype.ordered), codes < 0
    if dtype.kind == "f":  # nullable or Arrow
        return _convert(series.to_numpy(dtype=np.float64, na_value=np.nan), name)

    holds = pd.api.types.infer_dtype(series, skipna=True)
    if holds in ("integer", "boolean"):
        missing = series.isna().to_numpy()
        exact = bool if holds == "boolean" else np.uint64 if dtype.kind == "u" else np.int64
        try:
            return series.to_numpy(dtype=exact, na_value=exact(0)), missing
        except OverflowError:  # integers past 64 bits can only be identifiers
            return _factorize(series, name, "text"), missing
    if holds in ("floating", "mixed-integer-float", "decimal", "empty"):
        return _convert(series.astype(object).where(series.notna(), np.nan).astype(float), name)
    dates = holds.startswith(("date", "time", "period"))
    labels = _factorize(series, name, "dates" if dates else "text")
    if holds == "date":
        labels = replace(labels, levels=pd.DatetimeIndex(list(labels.levels), name=name))
    return labels, labels.codes < 0


def _factorize(values: Any, name: str, kind: Literal["text", "dates", "declared"]) -> Labels:
    """Sorted levels. Blank text is missing, as an empty cell is to `pandas.read_csv`."""
    try:
        codes, found = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f'"{name}" holds lists or other containers. Give one number or label per row.'
        ) from None
    unsorted = Labels(codes, pd.Index(found, tupleize_cols=False), kind)
    filled = np.ones(len(found), dtype=bool)
    if kind == "text":
        filled[:] = [
            not isinstance(level, str) or bool(level.strip()) for level in np.asarray(found)
        ]
    ranks = np.full(len(found), -1)
    ranks[filled], levels = encode_clusters(unsorted.levels[filled], name)
    return Labels(unsorted.recode(ranks), levels, kind)


def _from_polars(series: Any) -> Any:
    """Without Arrow, which polars does not require."""
    dtype = series.dtype
    kind = type(dtype).__name__
    if kind == "Enum":
        return pd.Categorical(series.to_list(), dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(series.to_list())
    if dtype.is_integer() and series.null_count():  # floats would merge long identifiers
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if zone := getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(zone)
    return series.to_numpy()
