import datetime
import decimal
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from pmglmm import DataWarning
from pmglmm.core.problem import encode_clusters
from tests.design.support import assert_same_problem, build, cycle, sample

FORMULA = "y ~ x + a + flag + factor(h) + offset(log(t)) + (z|g)"
CONTAINERS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow types": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "categorical": lambda d: d.assign(a=pd.Categorical(d.a, ["none", "p", "q", "r"])),
    "decimals": lambda d: d.assign(x=d.x.map(decimal.Decimal, na_action="ignore")),
    "sparse": lambda d: d.assign(x=pd.arrays.SparseArray(d.x)),
    "polars": lambda d: pl.from_pandas(d.convert_dtypes()),
    "polars categorical": lambda d: pl.from_pandas(d).cast({"a": pl.Categorical}),
    "polars enum": lambda d: pl.from_pandas(d).cast({"a": pl.Enum(["o", "p", "q", "r"])}),
    "arrow table": lambda d: pa.table(d),
    "arrow dictionary": lambda d: pa.table(d.astype({"a": "category"})),
    "arrays": lambda d: {name: d[name].to_numpy() for name in d},
    "lists": lambda d: d.to_dict("list"),
    "series": lambda d: dict(d.items()),
    "masked": lambda d: {**d, "x": np.ma.array(d.x.fillna(7).to_numpy(), mask=d.x.isna())},
}


def with_holes():
    frame = sample(flag=pd.array(cycle(True, False, False, True, True), dtype="boolean"))
    holes = {"y": [0], "x": [1, 2], "a": [2], "flag": [3], "h": [4], "g": [5], "won": [9]}
    return frame.assign(**{name: frame[name].mask(frame.index.isin(holes[name])) for name in holes})


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
def test_every_container_gives_the_same_problem(convert):
    complete = sample(flag=cycle(1, 0, 0, 1, 1))[6:]
    expected = build(FORMULA, complete).problem
    counts = '6 of 60 rows .*: 1 in "y", 2 in "x", 1 in "a", 1 in "flag", 1 in "h", 1 in "g"\\.'
    with pytest.warns(DataWarning, match=counts):
        design = build(FORMULA, convert(with_holes()))
    assert_same_problem(design.problem, expected)
    assert_same_problem(build(FORMULA, convert(with_holes()[6:])).problem, expected)
    assert_same_problem(build(FORMULA, design.frame).problem, expected)
    assert_array_equal(design.encode(convert(with_holes()[6:])).x, expected.x)


DAYS = pd.date_range("2024-03-25", periods=10)
LABELS = {
    "negative": np.arange(-100, 100, 20, dtype=np.int8),
    "far apart": np.array([-(2**63), *range(8), 2**63 - 1]),
    "unsigned": np.uint64(2**63) + np.arange(10, dtype=np.uint64),
    "past 64 bits": np.array([2**70 + i for i in range(10)]),
    "floats": np.arange(10) / 4,
    "text": np.array(list("abcdefghij")),
    "unused levels": pd.Categorical(list("jihgfedcba"), list("zjihgfedcbay")),
    "timestamps": DAYS,
    "time zone": DAYS.tz_localize("UTC").tz_convert("Europe/Oslo"),
    "periods": DAYS.to_period("D"),
    "intervals": pd.cut(np.arange(10), 10),
    "mixed": np.array(["a", "b", "c", 1, 2, 3, 4, 5, 6, datetime.date(2024, 1, 1)], dtype=object),
    "tuples": pd.Index([("a", i) for i in range(10)], tupleize_cols=False),
}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_cluster_labels_of_any_type(labels):
    codes = np.random.default_rng(0).permutation(60) % 10
    frame = sample(g=labels[codes])
    design = build("y ~ (1|g)", frame)
    (term,) = design.problem.terms
    for found, names in [(term.codes, term.labels), encode_clusters(frame.g, "g")]:
        assert_array_equal(found, codes)
        assert names.tolist() == labels.tolist()
    assert_array_equal(design.encode(frame[:5]).terms[0].codes, codes[:5])


@pytest.mark.parametrize("convert", [lambda d: d, pl.from_pandas, pa.table])
@pytest.mark.parametrize("days", [DAYS.date, DAYS.tz_localize("Asia/Tokyo")])
def test_dates_match_across_containers(convert, days):
    frame = sample(g=days[sample().g])
    assert_array_equal(build("y ~ (1|g)", convert(frame)).encode(frame).terms[0].codes, sample().g)


@pytest.mark.parametrize("convert", [lambda d: d, pl.from_pandas])
def test_long_identifiers_survive_a_missing_one(convert):
    frame = sample(g=pd.array([None, *(2**60 + sample().g[1:])], dtype="Int64"))
    with pytest.warns(DataWarning, match="Dropped 1 "):
        assert build("y ~ (1|g)", convert(frame)).problem.terms[0].n_clusters == 10


@pytest.mark.parametrize(
    ("groups", "message"), [([1, None], "1 missing value"), (np.ones((2, 2)), "shape")]
)
def test_encode_clusters_refuses(groups, message):
    with pytest.raises(ValueError, match=message):
        encode_clusters(groups, "groups")


def test_row_order_and_index_do_not_matter():
    order = np.random.default_rng(0).permutation(60)
    shuffled = sample().iloc[order].set_axis(cycle("k", "l"))
    first, second = (build("y ~ x * a + (1|g/b)", d).problem for d in (sample(), shuffled))
    assert_array_equal(first.x[order], second.x)
    assert_array_equal(first.terms[1].codes[order], second.terms[1].codes)


@pytest.mark.parametrize(
    "index", [pd.Index(cycle(3, 1)), pd.MultiIndex.from_frame(sample()[["a", "b"]])]
)
def test_results_align_with_the_callers_index(index):
    frame = sample(x=lambda d: d.x.mask(d.z > 1)).set_axis(index)
    with pytest.warns(DataWarning):
        design = build("y ~ x + (1|g)", frame)
    assert_array_equal(design.kept, frame.x.notna())
    pd.testing.assert_series_equal(design.align(design.problem.x[:, 1], "x"), frame.x)
    pd.testing.assert_series_equal(design.align(design.problem.x)[1], frame.x, check_names=False)
    assert design.align(design.frame.g.astype(str)).isna().tolist() == frame.x.isna().tolist()


def test_the_design_and_the_callers_data_never_change_each_other():
    formula = "t ~ x + np.nan_to_num(z, False) + a + offset(o) + (1|g)"
    frame = sample(t=lambda d: d.y * 1.0, o=lambda d: d.z, w=cycle(1.0, 2.0))
    data = {name: frame[name].to_numpy(copy=True) for name in frame}
    design = build(formula, data, weights="w")
    assert design.kept is None
    assert_array_equal(data["z"], frame.z)
    for values in data.values():
        values[:] = values[0]
    snapshot = design.frame
    snapshot.iloc[0, 1] = 99.0
    assert_same_problem(design.problem, build(formula, frame, weights="w").problem)
    pd.testing.assert_frame_equal(design.frame, frame[["t", "x", "z", "a", "o", "g", "w"]])


def test_a_design_pickles():
    design = build("y ~ bs(x, df=4) + C(a, Sum) + I(z - mean(z)) + (t|g/b)")
    copy = pickle.loads(pickle.dumps(design))
    assert_same_problem(copy.problem, design.problem)
    assert_array_equal(copy.encode(sample()[:4]).x, design.problem.x[:4])


def test_an_accent_may_be_composed_or_not():
    frame = sample().rename(columns={"x": "a\u0302ge"})
    assert_array_equal(build("y ~ \u00e2ge + (1|g)", frame).problem.x[:, 1], sample().x)


def test_blank_text_is_missing():
    with pytest.warns(DataWarning, match='Dropped 30 .* 30 in "a"'):
        design = build("y ~ a + (1|g)", sample(a=cycle("p", "", " ", "q")))
    assert design.problem.coef_names == ("Intercept", "a[q]")
