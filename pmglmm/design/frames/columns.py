"""One column, of any library and type, as either an array of numbers or coded labels."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from pmglmm.core.problem import encode_clusters
from pmglmm.design.frames.libraries import plain_column

MAX_EXACT_INTEGER = 2**53  # that a double holds
FEW_TEXTS = 500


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

    @cached_property
    def level_list(self) -> list[Any]:
        """As Python's own objects, which pandas takes long to make of its strings."""
        return self.levels.tolist()

    @cached_property
    def _is_compact(self) -> bool:
        return bool(self.counts().all())

    def counts(self) -> np.ndarray:
        """The number of rows at each level."""
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]

    def compact(self) -> "Labels":
        """Without the levels that no row has."""
        return self if self._is_compact else self.only(self.counts() > 0)

    def only(self, kept: np.ndarray) -> "Labels":
        """With the levels in this mask. Rows of the others become missing."""
        if kept.all():
            return self
        codes = self.recode(np.where(kept, np.cumsum(kept) - 1, -1))
        return replace(self, codes=codes, levels=self.levels[kept])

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
    values = plain_column(values)
    if isinstance(values, list | tuple | range | np.ma.MaskedArray) and np.ndim(values[:1]) == 1:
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


def exact_limit(values: Any) -> int | None:
    """If a plain column holds floats, the size from which they skip whole numbers."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    if dtype is None or dtype.kind != "f":
        return None
    return 2 ** (np.finfo(getattr(dtype, "numpy_dtype", dtype.type)).nmant + 1)


def is_blank(levels: pd.Index) -> np.ndarray:
    """A mask of the levels that are text with nothing but spaces."""
    if levels.dtype.kind not in "OU":
        return np.zeros(len(levels), dtype=bool)
    blank = [isinstance(level, str) and not level.strip() for level in np.asarray(levels)]
    return np.array(blank, dtype=bool)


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
    if isinstance(dtype, pd.StringDtype):
        labels = _factorize_text(getattr(values, "array", values), name)
        return labels, labels.codes < 0
    series = pd.Series(values, copy=False)
    if isinstance(dtype, pd.SparseDtype):
        return _convert(series.sparse.to_dense(), name)
    if isinstance(dtype, pd.CategoricalDtype):
        codes = series.array.codes.astype(np.int64)
        labels = Labels(codes, dtype.categories, "declared", dtype.ordered)
        labels = labels.only(~is_blank(labels.levels))
        return labels, labels.codes < 0
    if dtype.kind == "f":  # nullable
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


def _factorize_text(values: Any, name: str) -> Labels:
    """As `_factorize`, for an array of pandas' strings. Python handles a few sooner than pandas."""
    codes, found = values.factorize() if len(values) > FEW_TEXTS else (None, values)
    texts = found.to_numpy(dtype=object, na_value="").tolist()
    places = dict.fromkeys(texts, -1)
    levels = sorted(filter(str.strip, places))
    places.update(zip(levels, range(len(levels)), strict=True))
    ranks = np.array([*map(places.get, texts), -1], dtype=np.int64)
    in_order = codes is not None and levels == texts
    index = pd.Index(found if in_order else levels, dtype=values.dtype, name=name, copy=False)
    labels = Labels(ranks[:-1] if codes is None else ranks.take(codes), index, "text")
    vars(labels).update(level_list=levels, _is_compact=True)
    return labels


def _factorize(values: Any, name: str, kind: Literal["text", "dates", "declared"]) -> Labels:
    """Sorted levels. Blank text is missing, as an empty cell is to `pandas.read_csv`."""
    try:
        codes, found = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f'"{name}" holds lists or other containers. Give one number or label per row.'
        ) from None
    labels = Labels(codes, pd.Index(found, tupleize_cols=False), kind)
    labels = labels.only(~is_blank(labels.levels))
    ranks, levels = encode_clusters(labels.levels, name)
    return Labels(labels.recode(ranks), levels, kind)
