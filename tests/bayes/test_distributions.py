"""The log-density of marginal variables, and the checks of their arguments."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmglmm
from pmglmm.bayes.ops.op import ClusterLoglik, Fingerprint, RowClusters
from pmglmm.bayes.variable import marginal_variables
from tests import oracles
from tests.bayes.models import exact_loglik, interpreted, loglik, regression, simulate  # noqa: F401

pytestmark = pytest.mark.stack
POINT = {"coef": np.array([0.2, 0.7]), "sd_log__": np.log(1.3)}


@pytest.mark.parametrize(
    ("family", "link", "mixing"),
    [
        ("bernoulli", "logit", "normal"),
        ("binomial", "logit", "cauchy"),
        ("poisson", "log", "normal"),
    ],
)
def test_each_cluster_matches_a_dense_grid(family, link, mixing):
    data = simulate(family, link)
    weights = np.random.default_rng(1).uniform(0, 2, len(data.y))
    found = loglik(regression(data, mixing=mixing, weights=weights), POINT)
    expected = exact_loglik(data, 0.2 + 0.7 * data.x, 1.3, mixing, weights)
    np.testing.assert_allclose(found, expected, atol=2e-6)


@pytest.mark.parametrize("sd_shape", ["one", "per cluster", "per row"])
@pytest.mark.parametrize("weighted", [False, True])
def test_gradients_match_differences(sd_shape, weighted):
    data, free = simulate(), pt.vector("free", shape=(3,))
    arm = np.arange(12) % 2
    sd = {"one": free[1], "per cluster": free[1:][arm], "per row": free[1:][arm[data.codes]]}
    with pm.Model() as model:
        pmglmm.RandomIntercept(
            "y", eta=free[0] * data.x, sd=sd[sd_shape], groups=data.codes, family="bernoulli",
            observed=data.y, n_nodes=3,
        )  # fmt: skip
    by_cluster = pm.logp(model["y"], data.y.astype(int))
    total = (by_cluster * np.arange(12) if weighted else by_cluster).sum()
    function, at = pytensor.function([free], [total, pt.grad(total, free)]), [0.7, 0.5, 1.5]
    expected = oracles.central_difference(lambda x: function(x)[0], at)
    np.testing.assert_allclose(function(at)[1], expected, rtol=1e-6, atol=1e-7)


def test_sd_per_cluster_follows_the_sorted_labels():
    data, sd = simulate(), np.linspace(0.2, 3, 12)
    labels = np.array(list("lkjihgfedcba"))[data.codes]
    expected = exact_loglik(data, data.x, sd[::-1])[::-1]
    for given in (sd, sd[::-1][data.codes]):
        with pm.Model() as model:
            pmglmm.RandomIntercept(
                "y", eta=data.x, sd=given, groups=labels, family="bernoulli", observed=data.y
            )
        np.testing.assert_allclose(loglik(model), expected, atol=2e-6)
    (marginal,) = marginal_variables(model)
    assert marginal.labels()[0].tolist() == list("abcdefghijkl")
    np.testing.assert_allclose(marginal.scale.eval().ravel(), sd)


@pytest.mark.parametrize("form", ["series", "dims", "expression"])
def test_an_sd_whose_own_labels_are_in_another_order_is_refused(form):
    def build(order, groups):
        with pm.Model(coords={"child": order}):
            sd = pm.HalfNormal("sd", dims="child")
            forms = {
                "series": pd.Series([1.0, 2.0], order),
                "dims": sd,
                "expression": pm.Deterministic("scaled", pm.HalfNormal("scale") * pt.exp(sd)),
            }
            pmglmm.RandomIntercept("y", eta=0, sd=forms[form], groups=groups, family="poisson")

    build(["a", "b"], list("bbaa"))
    build(["b", "a"], pd.Categorical(list("bbaa"), ["b", "a"]))
    with pytest.raises(ValueError, match=r'"sd" is labelled .* another order'):
        build(["b", "a"], list("bbaa"))


def test_value_and_gradient_share_one_call_and_constant_data_cost_nothing():
    model = regression(simulate())
    graph = model.logp_dlogp_function(ravel_inputs=True)._pytensor_function.maker.fgraph
    kinds = [type(node.op) for node in graph.apply_nodes]
    assert [kinds.count(kind) for kind in (ClusterLoglik, Fingerprint, RowClusters)] == [1, 0, 0]


def test_parameters_outside_their_range_have_no_density():
    data = simulate()
    with pm.Model() as model:
        sd = pm.Normal("sd")
        pmglmm.RandomIntercept(
            "y", eta=0.0, sd=sd, groups=data.codes, family="bernoulli", observed=data.y
        )
    assert (loglik(model, {"sd": -1.0}) == -np.inf).all()


def test_do_fixes_a_parameter():
    data = simulate()
    model = pm.do(regression(data), {"sd": 0.4})
    found = loglik(model, {"coef": POINT["coef"]})
    np.testing.assert_allclose(found, exact_loglik(data, 0.2 + 0.7 * data.x, 0.4), atol=2e-6)


@pytest.mark.parametrize("form", ["none", "pairs", "matrix"])
def test_mixed_effects_match_the_multivariate_normal(form):
    rng = np.random.default_rng(2)
    a, b, z, y = *rng.integers(0, 4, (2, 30)), rng.normal(size=(30, 3)), rng.normal(size=30)
    sd, matrix = (
        np.array([0.5, 1.2, 0.8]),
        np.array([[1, 0.3, -0.2], [0.3, 1, 0.6], [-0.2, 0.6, 1]]),
    )
    corr = {"none": None, "pairs": [0.3, -0.2, 0.6], "matrix": matrix}[form]
    with pm.Model() as model:
        terms = [
            pmglmm.Term("a", groups=a, sd=sd, z=pm.Data("z", z), corr=corr),
            pmglmm.Term("b", groups=b, sd=0.7),
        ]
        pmglmm.MixedEffects(
            "y", eta=0.1, terms=terms, family="gaussian", aux={"sigma": 0.9}, observed=y
        )
    within = z * sd @ (np.eye(3) if corr is None else matrix) @ (z * sd).T
    cov = within * (a == a[:, None]) + 0.49 * (b == b[:, None]) + 0.81 * np.eye(30)
    assert loglik(model).sum() == pytest.approx(stats.multivariate_normal.logpdf(y - 0.1, cov=cov))
    if form == "pairs":
        draws = pm.draw(model["y"], 1500, random_seed=0)
        size = np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
        assert np.abs((np.cov(draws.T) - cov) / size).max() < 0.15


def test_the_thresholds_tell_the_number_of_categories():
    y, threshold = np.array([0, 2, 1, 1]), np.array([-1.0, 0.0, 2.0])
    with pm.Model() as model:
        pmglmm.RandomIntercept(
            "y", eta=0.0, sd=0.0, groups=[1, 1, 2, 2], family="cumulative", observed=y,
            aux={"threshold": threshold},
        )  # fmt: skip
    expected = np.log(np.diff(stats.logistic.cdf(threshold), prepend=0))[y].sum()
    assert loglik(model).sum() == pytest.approx(expected)


GOOD = {
    "eta": np.zeros(4), "sd": 1.0, "groups": list("aabb"), "family": "poisson",
    "observed": [0, 1, 2, 3],
}  # fmt: skip


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observed": [0, 2.5, 1, 1]}, r'"observed" has 1 other value \(first: 2.5, at index 1'),
        ({"observed": [0, 1, np.nan, 1]}, '"observed" has 1 missing.*index 2'),
        ({"observed": pd.Series([0, 1, None, 1], dtype="Int64")}, '"observed" has 1 missing'),
        ({"observed": np.ma.array([0, 1, 2, 3], mask=[0, 1, 0, 0])}, '"observed" has 1 missing'),
        ({"observed": list("wxyz")}, '"observed" must hold numbers'),
        ({"observed": np.zeros((4, 1))}, r'"observed" has shape \(4, 1\)'),
        ({"observed": [0, 1]}, '"groups" has 4 rows, but "observed" has 2'),
        ({"observed": [], "groups": [], "eta": []}, "has no rows"),
        ({"groups": ["a", None, "b", "b"]}, '"groups" has 1 missing.*index 1'),
        ({"groups": "child"}, "one cluster label per row"),
        ({"eta": np.zeros(5)}, '"eta" has 5 rows'),
        ({"eta": np.zeros((4, 1))}, '"eta" has shape'),
        ({"eta": lambda: pm.Normal("b") * pm.Data("x", np.ones(3))}, '"eta" has 3 rows'),
        ({"eta": lambda: pm.Normal("b") * np.array([1, 1, 1, np.nan])}, '"eta".*index 3'),
        ({"sd": -1.0}, '"sd" must be 0 or more'),
        ({"sd": [1.0, 1.0, 1.0]}, '"sd" has 3 values'),
        ({"sd": lambda: pm.HalfNormal("sd", shape=4)}, "same for all rows of a cluster"),
        ({"sd": np.ones(4), "groups": list("dcba")}, "Sort the rows"),
        ({"weights": [1, -1, 1, 1]}, '"weights" has 1 negative'),
        ({"weights": lambda: pm.HalfNormal("w", shape=4)}, '"weights" depends on a random'),
        ({"trials": 3}, 'takes no "trials"'),
        ({"family": "binomial", "trials": 2}, "from 0 to the number of trials"),
        ({"family": "binomial", "trials": 3.5}, "Trials are whole numbers"),
        ({"family": "poison"}, 'Did you mean "poisson"'),
        ({"link": "logit"}, "link='logit' is not known"),
        ({"mixing": "t"}, "mixing='t' is not known"),
        ({"n_nodes": 0}, "n_nodes"),
        ({"dims": ("row", "other")}, '"dims" must be one name'),
        ({"dims": 4}, '"dims" must be one name'),
        ({"aux": {"sigma": 1.0}}, "needs no aux"),
        ({"family": "gaussian"}, 'needs aux={"sigma": ...}'),
        ({"family": "gaussian", "aux": {"sigma": 0.0}}, "must be positive"),
        ({"family": "cumulative", "aux": {"threshold": [0, 2, 1]}}, "must be increasing"),
        (
            {
                "family": "cumulative",
                "aux": {"threshold": [0, 1, 2]},
                "observed": pd.Series(pd.Categorical([0, 1, 2, 3], [3, 2, 1, 0], ordered=True)),
            },
            r'"observed" is a categorical.*\.cat\.codes',
        ),
        ({"family": "cumulative", "aux": {"threshold": [0, 1]}}, '"observed" has 1 other'),
    ],
)
def test_bad_input_raises_at_once(change, message):
    with pm.Model() as model:
        given = {name: value() if callable(value) else value for name, value in change.items()}
        with pytest.raises(ValueError, match=message):
            pmglmm.RandomIntercept("y", **GOOD | given)
    assert "y" not in model.named_vars


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sd": 1.0}, '"sd" has 1 values. Give 2'),
        ({"corr": 1.5}, "positive definite"),
        ({"corr": np.array([[1, 0], [0.6, 0.8]])}, "Cholesky"),
        ({"z": None, "sd": 1.0, "corr": 0.5}, "two or more effects"),
        ({"z": np.ones((3, 2))}, '"z" has 3 rows'),
        ({"mixing": "cauchy"}, "only effect is one intercept"),
    ],
)
def test_bad_terms_raise_at_once(change, message):
    term = pmglmm.Term("g", **{"groups": list("aabb"), "sd": [1, 1], "z": np.eye(4, 2)} | change)
    with pm.Model(), pytest.raises(ValueError, match=message):
        pmglmm.MixedEffects("y", eta=0.0, terms=[term], family="poisson", observed=[0, 1, 2, 3])


def test_new_clusters_of_one_row_follow_the_rows_with_an_sd_each():
    y, sd, labels = np.array([0.3, -1.0, 2.0]), np.array([0.5, 1.0, 2.0]), np.array([2, 0, 1])
    with pm.Model() as model:
        groups = pm.Data("g", np.arange(3))
        pmglmm.RandomIntercept(
            "y", eta=0.0, sd=sd, groups=groups, family="gaussian", observed=y, aux={"sigma": 1.0}
        )
        pm.set_data({"g": labels})
    np.testing.assert_allclose(loglik(model), stats.norm.logpdf(y, 0, np.hypot(1, sd[labels])))
