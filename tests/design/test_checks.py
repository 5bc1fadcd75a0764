import io
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from pmglmm import DataWarning, DegenerateFitWarning
from tests.design.support import assert_same_problem, build, cycle, sample


@pytest.mark.parametrize("term", ["v", "log(v)", "I(v)", "I(2 * v)", "offset(v)", "(0 + v|h)"])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (cycle("3", "2,9"), r'first: "2,9", at index 1\). Read the file with decimal=","'),
        (cycle("1.234,5", "7,25"), 'decimal=","'),
        (cycle("950", "1,200", "12,500.5"), 'thousands=","'),
        (cycle("1.5", "2", "n/a"), '"n/a", at index 2.*na_values'),
        (cycle(1.5, 2, "lost"), '"lost", at index 2'),
        (["<0.1", *map(str, range(59))], '"<0.1", at index 0'),
        (cycle("5%", "$7", "−2"), "Remove the symbols"),
        ([f"{i} kg" for i in range(60)], "Remove the symbols"),
        (cycle("1", "2", "3"), "pandas.to_numeric"),
    ],
)
def test_numbers_read_as_text(term, values, message):
    with pytest.raises(ValueError, match=rf'v\)?" holds numbers stored as text.*{message}'):
        build(f"y ~ {term} + (1|g)", sample(v=values))


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("v", cycle("0", "1", "2+")),
        ("v", cycle("18-29", "30-49", "50+")),
        ("v", cycle("5 mg", "10 mg", "placebo")),
        ("v", cycle("none", "+", "-")),
        ("v", cycle("A", "A*", "A-")),
        ("v", cycle("<low>", "<mid>", "<high>")),
        ("v", pd.Categorical(cycle("1", "2", "n/a"))),
        ("factor(v)", cycle("1,5", "2,5", "3")),
    ],
)
def test_real_categories_raise_no_alarm(term, values):
    assert len(build(f"y ~ {term} + (1|g)", sample(v=values)).problem.coef_names) == 3


@pytest.mark.parametrize("formula", ["y ~ v + (1|g)", "y ~ (1|v)", "y ~ (1|g/v)"])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (cycle("North", "north", "south"), "only by case.*'North' and 'north'"),
        (cycle("north", "north ", "south"), "'north' and 'north '"),
        (cycle("\u00e9", "e\u0301", "o"), "differ only"),
        (cycle("north", "north.", "south"), "'north' and 'north.'"),
        (cycle("north", "\x1b[31mnorth\x1b[0m\x00", "south"), "stray marks"),
        (cycle("north", "<b>north</b>", "south"), "stray marks"),
        (cycle("north", "**north**\u200b", "south"), "stray marks"),
        (cycle(1, "1", "a", "b", "c"), "'1' and 1"),
        (cycle("north", "south", "N/A"), '"N/A" among its labels'),
    ],
)
def test_doubtful_labels_warn_once(formula, values, message):
    with pytest.warns(DataWarning, match=f'"v" has .*{message}') as caught:
        build(formula, sample(v=values))
    assert len(caught) == 1


def test_a_dropped_row_of_units_is_named_as_the_cause():
    frame = sample(v=["mg", *map(str, range(59))], g=lambda d: d.g.where(d.index > 0))
    with pytest.warns(DataWarning), pytest.raises(ValueError, match='because of "mg"'):
        build("y ~ v + (1|g)", frame)


def test_identifiers_too_long_for_floats_warn():
    with pytest.warns(DataWarning, match="may have merged clusters"):
        build("y ~ (1|g)", sample(g=lambda d: 1e17 + 4.0 * d.g))


@pytest.mark.parametrize(
    ("terms", "values", "message"),
    [
        ("v", cycle(1, 2, -np.inf), r'"v" has 20 .*infinite values \(first: -inf, at index 102'),
        ("log(v)", cycle(1, 2, -1), r'"log\(v\)" has 20 .*index 102'),
        ("offset(log(v))", cycle(1, 0), r'"log\(v\)" has 30'),
        ("(0 + v|h)", cycle(1, np.inf), '"v" has 30'),
        ("(1|v)", cycle(1, np.inf), '"v" has 30'),
        ("factor(log(v))", cycle(1, 2, -1), "20 undefined"),
        ("v", cycle(1, 1e200), '"v" has values too large'),
        ("v", cycle(0, 1e-200), '"v" has values too small'),
        ("v:I(v)", cycle(1, 1e80), "too large"),
        ("v", np.nan, 'No row is left .*60 in "v"'),
        ("v", None, "No row is left"),
        ("v", cycle(1j, 2), "complex"),
        ("v", cycle([1], [2]), "containers"),
        ("v", pd.date_range("2024", periods=60), "dates or times"),
        ("(1|v)", "north", r'"v" has a single cluster \("north"\)'),
        ("(v|h)", 2.0, '"h", "v" is aliased'),
    ],
)
def test_bad_columns(terms, values, message):
    with pytest.raises(ValueError, match=message):
        build(f"y ~ {terms} + (1|g)", sample(v=values).set_axis(range(100, 160)))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (sample().rename(columns={"x": "X"}), 'no column "x". Did you mean "X"'),
        (sample().rename(columns={"x": " x"}), "spaces around it"),
        (sample().rename(columns={"z": "x"}), '2 columns named "x"'),
        (sample().set_index("g"), "reset_index"),
        (pd.read_csv(io.StringIO(sample().to_csv(sep=";"))), "sep=';'"),
        (sample()[:0], "no rows"),
        (sample().to_numpy(), "not ndarray"),
        (pl.from_pandas(sample()).lazy(), "collect"),
        ({**sample(), "x": [1.0, 2.0]}, '"x" has 2 values but "y" has 60'),
        ({**sample(), "x": np.ones((60, 2))}, "one value per row"),
        ({**sample(), "x": sample().x[::-1]}, 'index of "x" differs'),
    ],
)
def test_bad_frames(data, message):
    with pytest.raises(ValueError, match=message):
        build("y ~ x + (1|g)", data)


@pytest.mark.parametrize(
    ("values", "name"),
    [(lambda d: 0.1 * d.x - 3 * d.z + 7, "v"), (0.1, "v"), (0, "v"), ("same", r"v\[same\]")],
)
def test_aliased_columns_are_named_and_left_out(values, name):
    with pytest.warns(DegenerateFitWarning, match=f'aliased: "{name}"\\.'):
        design = build("y ~ x + z + v + t + (1|g)", sample(v=values))
    assert_same_problem(design.problem, build("y ~ x + z + t + (1|g)").problem)
    assert design.coef_terms == ("Intercept", "x", "z", "t")
    assert design.problem.x.flags.f_contiguous


@pytest.mark.parametrize(("unit", "origin"), [(1e-90, 0), (1e90, 0), (1, 1e9), (-1e-6, 1)])
def test_working_columns_do_not_depend_on_unit_or_origin(unit, origin):
    plain = build("y ~ x + z + (1|g)").problem
    moved = build("y ~ x + z + (1|g)", sample(x=lambda d: origin + unit * d.x)).problem
    working = moved.basis.apply(moved.x) * [1, np.sign(unit), 1]
    assert_allclose(working, plain.basis.apply(plain.x), atol=1e-6)  # what 1e9 leaves of x


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("name", r'"name" has 1,001 levels.*\(1\|name\)'),
        ("factor(u):factor(v)", r'999,001 columns, 999,000 of them from "factor\(u\):factor\(v\)"'),
        ("(0 + factor(u):factor(v)|h)", "999,000 columns"),
        ("poly(x, 1000000)", "limit for a degree or df"),
        ("*".join(f"I(x + {i})" for i in range(40)), "more terms than the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_limits_refuse_before_allocating(terms, message):
    rows = np.arange(3000)
    frame = sample(3000, name=[f"n{i % 1001}" for i in rows], u=rows % 1000, v=rows % 999)
    build("y ~ scale(x) + (1|g)")  # so that no import is counted
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            build(f"y ~ {terms} + (1|g)", frame)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


def test_too_many_cells_are_refused():
    rows = np.arange(1_100_000)
    with pytest.raises(ValueError, match="1,100,000 rows and 1,000 columns"):
        build("y ~ factor(u) + (1|g)", {"y": rows % 2, "u": rows % 1000, "g": rows % 7})


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%Y-%m-%d %H:%M"])
def test_dates_as_text_are_categories_with_a_warning(form):
    data = sample(v=cycle(*pd.date_range("2024-01-30", periods=5).strftime(form)))
    with pytest.warns(DataWarning, match=r'"v" holds dates stored as text.*factor\(v\)'):
        found = build("y ~ v + (1|g)", data)
    np.testing.assert_array_equal(found.problem.x, build("y ~ factor(v) + (1|v)", data).problem.x)


@pytest.mark.parametrize(
    ("theirs", "ours"), [("nbinom2", "negativebinomial"), ("Logit", "bernoulli")]
)
def test_another_package_s_name_for_a_family_leads_to_ours(theirs, ours):
    with pytest.raises(ValueError, match=f'Use family="{ours}"'):
        build("y ~ x + (1|g)", family=theirs)


def test_new_rows_without_clusters_are_told_how_to_do_without():
    with pytest.raises(ValueError, match=r'no column "g".*given="population"'):
        build("y ~ x + (1|g)").encode({"x": [0.5]})
