"""Frames and columns of other libraries than pandas and NumPy, which come in through narwhals."""

from typing import Any

import numpy as np
import pandas as pd

_PANDAS = pd.Series | pd.Index | pd.api.extensions.ExtensionArray


def unwrapped(values: Any) -> Any:
    """What a frame or a series of narwhals holds, so that one of pandas shows its index."""
    return values.to_native() if hasattr(type(values), "to_native") else values


def open_frame(data: Any) -> tuple[Any, list[Any]] | None:
    """A frame that gives a column for its name, and the names. None if it is no frame in memory."""
    if isinstance(data, pd.DataFrame):
        return data, data.columns.to_numpy(dtype=object).tolist()
    if hasattr(data, "column_names"):  # narwhals takes no batch of Arrow's, nor a repeated name
        return data, data.column_names
    import narwhals.stable.v2 as nw

    frame = nw.from_native(unwrapped(data), pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        return None
    if frame.implementation.is_pandas_like():
        return open_frame(frame.to_pandas())
    return frame, frame.columns


def plain_column(values: Any) -> Any:
    """Another library's column in the types of pandas and NumPy. All else is returned as it is."""
    if isinstance(values, _PANDAS):
        if not isinstance(values.dtype, pd.ArrowDtype):
            return values
        values = getattr(values, "array", values).__arrow_array__()
    elif isinstance(values, np.ndarray | list | tuple | range):
        return values
    import narwhals.stable.v2 as nw

    if (arrow := nw.dependencies.get_pyarrow()) and isinstance(values, arrow.Array):
        values = arrow.chunked_array([values])
    series = nw.from_native(unwrapped(values), allow_series=True, pass_through=True)
    if not isinstance(series, nw.Series):
        return values
    if series.implementation.is_pandas_like():
        return plain_column(series.to_pandas())

    dtype = series.dtype
    if isinstance(dtype, nw.Enum):
        return pd.Categorical(series.to_numpy(), dtype.categories, ordered=True)
    if dtype == nw.Categorical:
        if series.implementation.is_pyarrow():
            return _from_dictionary(series.to_native())
        return pd.Categorical(series.to_numpy())  # polars sorts these as text
    if dtype == nw.Int128 or (dtype.is_integer() and series.null_count()):
        return np.array(series.to_list(), dtype=object)  # floats would merge long identifiers
    if zone := getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(zone)
    return series.to_numpy()


def _from_dictionary(column: Any) -> pd.Categorical:
    """Each chunk has a dictionary of its own. Through narwhals, its nulls would take a value."""
    dictionaries = [chunk.dictionary.to_pylist() for chunk in column.chunks]
    listed = [level for own in dictionaries for level in own if level is not None]
    places = {level: place for place, level in enumerate(dict.fromkeys(listed))}
    codes = [np.empty(0, dtype=np.int64)]
    for chunk, own in zip(column.chunks, dictionaries, strict=True):
        recoded = np.array([places.get(level, -1) for level in [*own, None]])
        codes.append(recoded[chunk.indices.cast("int64").fill_null(-1).to_numpy()])
    return pd.Categorical.from_codes(np.concatenate(codes), list(places), column.type.ordered)
