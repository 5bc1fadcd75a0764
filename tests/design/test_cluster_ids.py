"""Identifiers that merge, split or go unseen are told of, and sound ones are not."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from pmglmm import DataWarning
from pmglmm.design.clusters import read_clusters
from tests.design.support import build, cycle, sample

G = sample().g.to_numpy()
LONG = G + 20_240_001
ROUNDED = {
    "single": LONG.astype(np.float32),
    "half": (G + 3001).astype(np.float16),
    "double": (G + 2**53).astype(float),
    "negative": -LONG.astype(np.float32),
    "nullable": pd.array(LONG, dtype="Float32"),
    "categorical": pd.Categorical(LONG.astype(np.float32)),
    "polars": pl.Series(LONG).cast(pl.Float32),
    "arrow": pa.array(LONG.astype(np.float32)),
}


@pytest.mark.parametrize("ids", ROUNDED.values(), ids=ROUNDED)
def test_floats_too_short_for_their_ids(ids):
    data, sound = {**sample(), "g": ids}, build("y ~ (1|g)", sample(g=LONG))
    for run in (
        lambda: build("y ~ (1|g)", data),
        lambda: build("y ~ (1|b/factor(g))", data),
        lambda: sound.encode(data),
        lambda: read_clusters(ids, "g"),
    ):
        with pytest.warns(DataWarning, match="60 very long values .* may have merged"):
            run()


@pytest.mark.parametrize("ids", [G.astype(np.float32), (G + 1) * 1e8, G + 2**60])
def test_exact_ids_raise_no_alarm(ids):
    assert_array_equal(build("y ~ (1|g)", sample(g=ids)).problem.terms[0].codes, G)
    assert_array_equal(read_clusters(ids, "g")[0], G)


@pytest.mark.parametrize(
    "pair",
    [
        ("7", "7.0"),
        ("7", "007"),
        (7, "7.00"),
        ("-7", "-7.0"),
        ("100000", "1e+05"),
        ("2024-03-01", "2024-03-01 00:00:00"),
    ],
)
def test_one_id_in_two_spellings(pair):
    ids = cycle(*pair, "8")
    with pytest.warns(DataWarning, match="differ only"):
        build("y ~ (1|g)", sample(g=ids))
    with pytest.warns(DataWarning, match="differ only"):
        read_clusters(ids, "groups")


def test_numbered_plots_are_not_spellings():
    ids = cycle("1.1", "1.10", "1", "10", "-1", "1e1")
    assert build("y ~ (1|g)", sample(g=ids)).problem.terms[0].n_clusters == 6


def test_blank_groups_are_told_of():
    with pytest.warns(DataWarning, match='"groups" has 20 blank values'):
        read_clusters(cycle("a", "", "b"), "groups")


DAYS = pd.date_range("2024-03-25", periods=10)[G]
OSLO = DAYS.tz_localize("Europe/Oslo")


def through_csv(ids, **options):
    return pd.read_csv(io.StringIO(sample(g=ids).to_csv(**options))).g


CHANGED = {
    "zeros": (ids := [f"{i:03}" for i in G], through_csv(ids)),
    "decimals": (ids := [f"{i}.50" for i in G], through_csv(ids)),
    "exponents": (ids := [f"{i + 1}E3" for i in G], through_csv(ids)),
    "floats as text": (G, G.astype(float).astype(str)),
    "precision": (G + 0.1, (G + 0.1).astype(np.float32)),
    "dates": (DAYS, through_csv(DAYS)),
    "local dates": (DAYS, through_csv(DAYS, date_format="%d/%m/%Y")),
    "dates as numbers": (DAYS, through_csv(DAYS, date_format="%Y%m%d")),
    "parsed dates": (DAYS.strftime("%d.%m.%Y"), DAYS),
    "zoned as text": (OSLO, through_csv(OSLO)),
    "zone added": (DAYS, OSLO),
    "zone dropped": (OSLO, OSLO.tz_convert(None)),
    "zone replaced": (OSLO, DAYS.tz_localize("UTC")),
    "periods": (DAYS.to_period("D"), DAYS),
}


@pytest.mark.parametrize(("fitted", "new"), CHANGED.values(), ids=CHANGED)
def test_fitted_ids_in_another_form_are_told_of(fitted, new):
    design = build("y ~ (1|g)", sample(g=fitted))
    for row in (0, 59):
        with pytest.warns(DataWarning, match="count as unseen"):
            design.encode(sample(g=new)[row : row + 1])


@pytest.mark.parametrize(
    ("fitted", "new"),
    [(OSLO, OSLO.tz_convert("Asia/Tokyo")), (DAYS, DAYS.as_unit("s")), (G, G.astype(np.float32))],
)
def test_equal_ids_match_in_another_type(fitted, new):
    assert_array_equal(build("y ~ (1|g)", sample(g=fitted)).encode({"g": new}).terms[0].codes, G)


@pytest.mark.parametrize(
    ("fitted", "new"),
    [(G, ["new 1"]), (G, [99]), (DAYS, ["new"]), (OSLO, OSLO[:1].shift(99, "D").tz_convert("UTC"))],
)
def test_new_clusters_raise_no_alarm(fitted, new):
    assert build("y ~ (1|g)", sample(g=fitted)).encode({"g": new}).terms[0].codes[0] == -1
