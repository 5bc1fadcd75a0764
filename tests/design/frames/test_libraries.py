"""A column means the same in every library, on every way in."""

import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from pmglmm import DataWarning
from pmglmm.design.clusters import read_clusters
from tests.design.support import assert_same_problem, build, cycle, sample

LEVELS = ["lo", "mid", "hi"]
VALUES = cycle("hi", "lo", "mid", "mid")


def dictionary(values, levels, kind=None):
    codes = pa.array([levels.index(value) for value in values], pa.uint8())
    return pa.DictionaryArray.from_arrays(codes, pa.array(levels, kind))


def enum(values, levels):
    return pl.Series(values, dtype=pl.Enum([level for level in levels if level is not None]))


def categorical(values, levels):
    return pd.Series(pd.Categorical(values, [level for level in levels if level is not None]))


DECLARED = {
    "pandas": categorical,
    "polars": enum,
    "arrow": dictionary,
    "arrow of views": lambda v, levels: dictionary(v, levels, pa.string_view()),
    "arrow from polars": lambda v, levels: enum(v, levels).to_arrow(),
    "arrow in chunks": lambda v, levels: pa.chunked_array(
        [dictionary(v[:7], levels), dictionary(v[7:], levels[::-1])]
    ),
    "arrow in pandas": lambda v, levels: pd.Series(
        pd.arrays.ArrowExtensionArray(dictionary(v, levels))
    ),
    "narwhals of polars": lambda v, levels: nw.from_native(enum(v, levels), series_only=True),
    "narwhals of pandas": lambda v, levels: nw.from_native(
        categorical(v, levels), series_only=True
    ),
}


@pytest.mark.parametrize("make", DECLARED.values(), ids=DECLARED)
def test_categories_keep_their_order(make):
    column, codes = make(VALUES, ["unused", *LEVELS]), [LEVELS.index(v) for v in VALUES]
    design = build("y ~ v + (1|v)", {**sample(), "v": column})
    (term,) = design.problem.terms
    assert design.problem.coef_names == ("Intercept", "v[mid]", "v[hi]")
    for found, labels in [(term.codes, term.labels), read_clusters(column, "groups")]:
        assert_array_equal(found, codes)
        assert labels.tolist() == LEVELS
    assert_array_equal(design.encode({"v": make(VALUES, LEVELS[::-1])}).terms[0].codes, codes)


@pytest.mark.parametrize("make", DECLARED.values(), ids=DECLARED)
def test_a_blank_category_is_missing(make):
    column = make(cycle("", "hi", " ", "lo", None), ["", " ", None, *LEVELS])
    with pytest.warns(DataWarning, match='Dropped 36 .* 36 in "v"'):
        design = build("y ~ v + (1|g)", {**sample(), "v": column})
    assert design.problem.coef_names == ("Intercept", "v[hi]")


@pytest.mark.parametrize("wrap", [lambda d: d, nw.from_native])
@pytest.mark.parametrize("convert", [lambda d: d, pl.from_pandas, pa.table])
def test_frames_keep_the_order_of_categories(convert, wrap):
    frame = sample(a=pd.Categorical(VALUES, LEVELS, ordered=True), w=cycle(1, 2))
    data = convert(frame)
    if isinstance(data, pl.DataFrame):
        data = data.cast({"a": pl.Enum(LEVELS)})
    data, expected = wrap(data), build("y ~ a + (1|a:g)", frame, weights="w")
    for weights in ("w", data["w"]):
        design = build("y ~ a + (1|a:g)", data, weights=weights)
        assert_same_problem(design.problem, expected.problem)
    assert_array_equal(expected.encode(data).terms[0].codes, expected.problem.terms[0].codes)


def test_narwhals_keeps_the_index_of_pandas():
    frame = sample(w=np.arange(1.0, 61)).set_axis(np.arange(60) + 100)
    weights = nw.from_native(frame.w[::-1], series_only=True)
    design = build("y ~ x + (1|g)", nw.from_native(frame), weights=weights)
    assert_array_equal(design.problem.response.weights, frame.w)
    assert design.index.equals(frame.index)


IDS = 2**60 + np.arange(60) // 6
TYPES = {
    "string view": pa.array(IDS.astype(str).tolist(), pa.string_view()),
    "large string": pa.array(IDS.astype(str).tolist(), pa.large_string()),
    "binary": pa.array(IDS.astype(bytes).tolist()),
    "dictionary of integers": pa.array(IDS).dictionary_encode(),
    "dictionary of dates": pa.array((IDS % 100).astype("M8[D]")).dictionary_encode(),
    "unsigned": pa.array(IDS.astype(np.uint64) + np.uint64(2**63)),
    "half": pa.array((IDS % 100).astype(np.float16)),
    "date": pa.array((IDS % 100).astype("M8[D]")),
    "zoned": pa.array(IDS % 100, pa.timestamp("s", "Asia/Tokyo")),
    "duration": pa.array(IDS % 16, pa.duration("ms")),
    "time": pa.array(IDS % 16, pa.time64("us")),
}


@pytest.mark.parametrize("wrap", [lambda a: a, pd.arrays.ArrowExtensionArray, pl.Series])
@pytest.mark.parametrize("column", TYPES.values(), ids=TYPES)
def test_arrow_types_as_clusters(column, wrap):
    assert_array_equal(read_clusters(wrap(column), "groups")[0], sample().g)
    holed = pa.concat_arrays([pa.nulls(1, column.type), column[1:]])
    with pytest.warns(DataWarning, match="Dropped 1 "):
        design = build("y ~ (1|g)", {**sample(), "g": wrap(holed)})
    assert_array_equal(design.problem.terms[0].codes, sample().g[1:])
    assert_array_equal(design.encode({"g": wrap(column)}).terms[0].codes, sample().g)


def test_an_arrow_batch_with_unused_columns_of_one_name():
    columns = [pa.array(sample()[name]) for name in "yxgzz"]
    batch = pa.record_batch(columns, names=list("yxgzz"))
    assert_same_problem(build("y ~ x + (1|g)", batch).problem, build("y ~ x + (1|g)").problem)
