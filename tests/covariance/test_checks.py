"""Bad structures, times, matrices and members are refused with their cause."""

import numpy as np
import pandas as pd
import pytest

import pmglmm
from tests.covariance import support

DATA, KINSHIP = support.panel(), support.kinship()


def build(term, data=DATA, **options):
    return pmglmm.Model(f"y ~ x + {term}", data, family="gaussian", **options)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ar1(t|g)", "no intercept"),
        ("ar1(0 + t + x|g)", "one column of times"),
        ("ar1(0 + day|g)", "whole steps"),
        ("ar1(0 + I(7000 * t)|g)", "steps apart"),
        ("ar1(0 + g|g)", "two values"),
        ("ou(0 + f|g)", "numeric column"),
        ("cs(1|g)", "two or more effects"),
        ("cs(0 + f||g)", "correlates its effects"),
        ("cs(0 + f|g, d=2)", "takes no options"),
        ("rr(0 + f|g, d=7)", "d from 1 to its 6"),
        ("rr(0 + f|g, rank=2)", "one option"),
        ("(1|mm(r1))", "two or more columns"),
        ("(1|mm(r1, r2, weights=cbind(w1)))", "a weight for each"),
        ("(1|mm(r1, r2, weights=cbind(w1, x)))", "negative"),
        ("(1|mm(r1, r2, weights=cbind(0 * w1, 0 * w2)))", "all 0"),
        ("(1|mm(r1, animal))", "same type"),
        ("(1|g:mm(r1, r2))", "cannot be nested"),
    ],
)
def test_a_bad_term(term, message):
    with pytest.raises(ValueError, match=message):
        build(term)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (KINSHIP.to_numpy(), "pd.DataFrame"),
        (None, "pd.DataFrame"),
        (KINSHIP.iloc[1:], "square"),
        (KINSHIP.iloc[1:, 1:], 'lacks the label of 1 of 30 clusters in the data: "a0"'),
        (KINSHIP.rename(index={"a1": "a0"}), "twice"),
        (KINSHIP * np.tri(40), "not symmetric"),
        (KINSHIP - 0.5 * np.eye(40), "not positive semi-definite"),
        (KINSHIP * 0, "is zero"),
        (KINSHIP.where(KINSHIP > 0), "missing"),
    ],
)
def test_a_bad_matrix(matrix, message):
    with pytest.raises(ValueError, match=message):
        build("(1|animal)", covariances={"animal": matrix})


def test_a_matrix_needs_its_factor():
    with pytest.raises(ValueError, match="no factor of a cluster term"):
        build("(1|animal)", covariances={"animals": KINSHIP})
    with pytest.raises(ValueError, match="cannot be combined"):
        build("ar1(0 + t|animal)", covariances={"animal": KINSHIP})


def test_the_header_of_a_csv_file_matches_numbers():
    numbered = pd.DataFrame(KINSHIP.to_numpy(), columns=map(str, range(40)))
    data = DATA.assign(animal=DATA["animal"].str[1:].astype(float))
    found = build("(1|animal)", data, covariances={"animal": numbered}).fit_ml()
    expected = build("(1|animal)", covariances={"animal": KINSHIP}).fit_ml()
    assert found.loglik == pytest.approx(expected.loglik)


@pytest.mark.parametrize(("index", "header"), [(float, "{}.0"), (int, "{:03d}")])
def test_numbers_match_however_the_header_writes_them(index, header):
    numbered = KINSHIP.set_axis(map(index, range(40))).set_axis(
        map(header.format, range(40)), axis=1
    )
    data = DATA.assign(animal=DATA["animal"].str[1:].astype(int).map(header.format))
    found = build("(1|animal)", data, covariances={"animal": numbered}).fit_ml()
    expected = build("(1|animal)", covariances={"animal": KINSHIP}).fit_ml()
    assert found.loglik == pytest.approx(expected.loglik)


@pytest.mark.parametrize(
    "times",
    [
        "week7 week8 week9 week10 week11 week12",
        "Jan Feb Mar Apr May Jun",
        "01/10/20 01/11/20 01/12/20 01/01/21 01/02/21 01/03/21",
    ],
)
def test_times_as_text_out_of_order_warn(times):
    data = DATA.assign(week=np.array(times.split())[DATA["t"]]).drop_duplicates(["g", "t"])
    with pytest.warns(pmglmm.DataWarning, match="order of their text"):
        build("ar1(0 + factor(week)|g)", data)
    with pytest.warns(pmglmm.DataWarning, match="order of their text"):
        build("1", data, residual="ar1(factor(week)|g)")
    build("ar1(0 + week|g)", data.assign(week=pd.Categorical(data["week"], times.split())))


@pytest.mark.parametrize("form", ["visit {}", "202{}-01-31", "Y202{0}Q{0}"])
def test_times_as_text_in_order_are_silent(form):
    build("ar1(0 + factor(week)|g)", DATA.assign(week=DATA["t"].map(form.format)))


@pytest.mark.parametrize("term", ["ar1(0 + t|g)", "(1|mm(r1, r2))"])
def test_methods_for_independent_clusters_refuse_linked_ones(term):
    counts = pmglmm.Model(f"count ~ x + {term}", DATA, family="poisson")
    for options in ({"effects": "fixed"}, {"approximation": "complete"}, {"n_nodes": 5}):
        with pytest.raises(ValueError, match=next(iter(options))):
            counts.fit_ml(**options)
