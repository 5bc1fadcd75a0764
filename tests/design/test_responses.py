import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pmglmm import DataWarning
from tests.design.support import assert_same_problem, build, cycle, sample


def counts(**changes):
    return sample().assign(n=lambda d: d.y + cycle(1, 4, 2)).assign(**changes)


@pytest.mark.parametrize("family", ["bernoulli", "binomial"])
@pytest.mark.parametrize(
    ("values", "levels"),
    [
        (np.array([0.0, 1.0]), None),
        (np.array([False, True]), ("False", "True")),
        (np.array(["no", "yes"]), ("no", "yes")),
        (np.array(["no", "Yes"]), ("no", "Yes")),
        (pd.Categorical(["well", "ill"], ["unknown", "well", "ill"]), ("well", "ill")),
    ],
)
def test_binary_responses(family, values, levels):
    won = sample().won.to_numpy()
    design = build("r ~ (1|g)", sample(r=values[won]), family)
    assert_array_equal(design.problem.response.y, won)
    assert design.problem.response.column("trials") is None
    assert (design.response_name, design.response_levels) == ("r", levels)


@pytest.mark.parametrize(
    ("left", "weights"),
    [
        ("cbind(y, n - y)", None),
        ("y / n", "n"),
        ("p", counts().n),
        ("round(p, 3)", list(counts().n)),
    ],
)
def test_successes_out_of_trials(left, weights):
    frame = counts(p=lambda d: d.y / d.n)
    response = build(f"{left} ~ (1|g)", frame, "binomial", weights=weights).problem.response
    assert_array_equal(response.y, frame.y)
    assert_array_equal(response.column("trials"), frame.n)
    assert response.weights is None


def test_weights_beside_cbind_stay_weights():
    response = build("cbind(y, n) ~ (1|g)", counts(), "binomial", weights="t").problem.response
    assert_array_equal(response.weights, counts().t)


def test_a_series_of_weights_is_matched_by_its_index():
    frame = sample()
    assert_array_equal(build("y ~ (1|g)", weights=frame.t[::-1]).problem.response.weights, frame.t)


def test_a_missing_weight_drops_its_row():
    with pytest.warns(DataWarning, match='1 in "weights"'):
        design = build("y ~ (1|g)", weights=[None, *range(1, 60)])
    assert_array_equal(design.problem.response.weights, range(1, 60))


@pytest.mark.parametrize(
    ("left", "weights"), [("cbind(y, n - y)", None), ("p", "n"), ("won", "n"), ("y / n", "n")]
)
def test_rows_that_count_for_nothing_leave_no_trace(left, weights):
    frame = counts()
    empty = (frame.g == 0) | (frame.a == "p")
    frame.loc[empty, ["y", "n", "t"]] = 0
    frame["p"] = frame.y / frame.n
    formula = f"{left} ~ a + I(x - mean(x)) + offset(log(t)) + (1|g)"
    design, without = (
        build(formula, d, "binomial", weights=weights) for d in (frame, frame[~empty])
    )
    assert_same_problem(design.problem, without.problem)
    assert_array_equal(design.kept, ~empty)


@pytest.mark.parametrize(
    ("kind", "values", "levels", "codes"),
    [
        ("ordered", cycle(10.0, 2.0, 5.0), ("2", "5", "10"), [2, 0, 1]),
        ("ordered", pd.Categorical(cycle("lo", "hi"), ["lo", "hi"], True), ("lo", "hi"), [0, 1, 0]),
        ("categories", cycle("c", "a", "b"), ("a", "b", "c"), [2, 0, 1]),
        ("categories", pd.Categorical(cycle("a", "b"), ["b", "c", "a"]), ("b", "a"), [1, 0, 1]),
    ],
)
def test_categories(kind, values, levels, codes):
    family = {"ordered": "cumulative", "categories": "categorical"}[kind]
    design = build("r ~ (1|g)", sample(r=values), family)
    assert design.response_levels == levels
    assert_array_equal(design.problem.response.y[:3], codes)


def test_an_empty_ordered_category_is_named():
    with pytest.warns(DataWarning, match='"middle"'):
        design = build("ordered(b, levels=['u', 'middle', 's']) ~ (1|g)", None, "cumulative")
    assert design.response_levels == ("u", "s")


@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        ("poisson", cycle(1, 2, -9), r'"r" has 20 other values \(first: -9, at index 2\)'),
        ("poisson", cycle(1, np.inf), '"r" has 30 missing or infinite'),
        ("poisson", cycle(1, 1e300), '"r" has values too large'),
        ("poisson", cycle("1", "2", "n/a"), 'numbers stored as text.*"n/a", at index 2'),
        ("poisson", cycle("few", "many"), '"r" holds text'),
        ("poisson", 0, '"r" is 0 in every row'),
        ("bernoulli", 1, "constant response"),
        ("bernoulli", "yes", '"r" is "yes" in every row'),
        ("bernoulli", cycle(1, 2), "0 or 1"),
        ("bernoulli", cycle("yes", "no", "Yes "), "two levels.*only by case or spaces"),
        ("binomial", cycle(0, 0.5), "trials as weights="),
        ("binomial", cycle(0, 3), r"cbind\(r, n - r\)"),
        ("cumulative", cycle("lo", "hi"), "ordered=True"),
        ("cumulative", pd.Categorical(cycle("lo", "hi")), "ordered=True"),
        ("categorical", 3, "constant response"),
    ],
)
def test_bad_responses(family, values, message):
    with pytest.raises(ValueError, match=message):
        build("r ~ (1|g)", sample(r=values), family)


@pytest.mark.parametrize(
    ("left", "family", "weights", "message"),
    [
        ("cbind(y, 2 - y)", "binomial", None, '"2 - y" has .* other'),
        ("cbind(t, y)", "binomial", None, '"t" has 60 other'),
        ("cbind(y, 0)", "binomial", None, "no failures"),
        ("cbind(0, 0)", "binomial", None, "no trials"),
        ("cbind(y, n)", "bernoulli", None, 'Use family="binomial"'),
        ("t / 3", "binomial", "n", "whole number of successes"),
        ("y / n", "binomial", "t", '"t" has 60 other'),
        ("y", "poisson", "x", '"x" has .* negative'),
        ("y", "poisson", "a", '"a" holds text'),
        ("y", "poisson", "T", 'no column "T". Did you mean "t"'),
        ("y", "poisson", np.zeros(60), "Every weight"),
        ("y", "poisson", np.ones(59), "59 values, but data has 60 rows"),
        ("y", "poisson", 2, "one value per row"),
        ("y", "poisson", pd.Series(1.0, range(1, 61)), "index of weights"),
    ],
)
def test_bad_counts_and_weights(left, family, weights, message):
    with pytest.raises(ValueError, match=message):
        build(f"{left} ~ (1|g)", counts(), family, weights=weights)
