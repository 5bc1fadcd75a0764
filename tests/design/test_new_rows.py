import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pmglmm import DataWarning, DegenerateFitWarning
from tests.design.support import build, sample


@pytest.mark.parametrize(
    "terms",
    [
        "x * a",
        "center(x) + scale(log(t))",
        "bs(x, df=5) + poly(z, 2):b",
        "cr(x, df=3, constraints='center')",
        "C(a, contr.helmert) + factor(h)",
        "I((x - mean(x)) / sd(x)) + I(z > np.median(z))",
        "factor(ifelse(x > 0, 'up', 'down'))",
    ],
)
@pytest.mark.parametrize("rows", [[7], [50, 3, 3, 20], []])
def test_some_rows_get_the_values_that_they_had_in_the_fit(terms, rows):
    design = build(f"y ~ {terms} + offset(t - mean(t)) + (scale(z)|g/b)")
    problem, new = design.problem, design.encode(sample().drop(columns="y").iloc[rows])
    assert_allclose(new.x, problem.x[rows], atol=1e-12)
    assert_allclose(new.offset, problem.offset[rows])
    for term, fitted in zip(new.terms, problem.terms, strict=True):
        assert_array_equal(term.codes, fitted.codes[rows])
        assert_allclose(term.z, fitted.z[rows])
        assert term.labels.equals(fitted.labels)


@pytest.mark.parametrize("term", ["np.cumsum(x)", "offset(x - x[::-1])", "(1|np.sort(h))"])
def test_an_expression_that_looks_at_other_rows_is_refused(term):
    with pytest.raises(ValueError, match="depends on other rows"):
        build(f"y ~ {term} + (1|g)").encode(sample()[:5])


def test_unseen_and_missing_clusters():
    design = build("y ~ (1|g/b)", sample()[3:])
    new = design.encode({"g": [1, 99, None, 1, 1, 0], "b": ["s", "s", "s", "new", None, "s"]})
    assert_array_equal(new.terms[0].codes, [1, -1, -1, 1, 1, 0])
    assert_array_equal(new.terms[1].codes[1:], -1)
    assert new.terms[1].labels[new.terms[1].codes[0]] == "s:1"
    assert new.kept is None


def test_a_fitted_cluster_in_another_type_warns():
    with pytest.warns(DataWarning, match="only by case, spaces or type"):
        assert build("y ~ (1|g)").encode({"g": ["1"]}).terms[0].codes[0] == -1


def test_cluster_columns_are_needed_only_for_clusters():
    design, new = build("y ~ (x|g)"), {"x": [0.5, 2.0]}
    (term,) = design.encode(new, clusters=False).terms
    assert_array_equal(term.codes, [-1, -1])
    assert_array_equal(term.z, [[1, 0.5], [1, 2]])
    with pytest.raises(ValueError, match='new_data has no column "g"'):
        design.encode(new)


def test_incomplete_rows_align_as_nan():
    frame = pd.DataFrame({"x": [1.0, None, 3.0], "g": [4, 5, 6]}, index=["k", "k", "l"])
    with pytest.warns(DataWarning, match='1 of 3 new rows .*1 in "x"'):
        new = build("y ~ x + (1|g)").encode(frame)
    pd.testing.assert_series_equal(new.align(new.x[:, 1], "x"), frame.x)
    assert_array_equal(new.terms[0].codes, [4, 6])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a": "P"}, r'"a" has 60 unseen values \(first: "P", at index 0\). Did you mean "p"'),
        ({"a": 1}, "unseen"),
        ({"h": 1.5}, r'"factor\(h\)" has 60 unseen'),
        ({"x": "2,5"}, "numbers stored as text"),
        ({"x": np.inf}, "infinite"),
        ({"z": 99.0}, r'"bs\(z, df=4\)" cannot be computed.*extrapolation'),
    ],
)
def test_bad_new_rows(change, message):
    with pytest.raises(ValueError, match=message):
        build("y ~ x + a + factor(h) + bs(z, df=4) + (1|g)").encode(sample(**change))


@pytest.mark.parametrize(
    ("left", "weights", "new", "expected"),
    [
        ("cbind(y, h)", None, {"y": [2], "h": [3]}, [5]),
        ("cbind(y, h)", None, {"y": [2]}, None),
        ("cbind(y, h)", None, {"y": [2], "h": [None]}, None),
        ("cbind(y, n - y)", None, {"n": [9]}, [9]),
        ("y / n", "n", {"n": [9]}, [9]),
        ("won", "n", {"n": [9]}, None),
    ],
)
def test_trials_of_new_rows(left, weights, new, expected):
    design = build(f"{left} ~ (1|g)", sample().assign(n=20), "binomial", weights=weights)
    assert_array_equal(design.encode({"g": [0], **new}).response.column("trials"), expected)


def test_new_rows_that_break_an_alias_warn():
    frame = sample(total=lambda d: d.x + d.z + 1e6)
    with pytest.warns(DegenerateFitWarning):
        design = build("y ~ x + z + total + (1|g)", frame)
    assert_array_equal(design.encode(frame).x, design.problem.x)
    with pytest.warns(DegenerateFitWarning, match='"total" as aliased, but in 2 of the new rows'):
        design.encode(frame[:2].assign(x=5.0))
