"""Weights of clusters, against repeated clusters and a dense grid."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import pmglmm
from pmglmm import Model
from tests.oracles import central_difference

N_CLUSTERS, SIZE = 40, 8
FORMULA = "yes ~ x + (1|g)"


@cache
def survey():
    rng = np.random.default_rng(3)
    g = np.arange(N_CLUSTERS).repeat(SIZE)
    n, half = len(g), np.arange(len(g)) // (SIZE // 2)
    x, (effect, slope) = rng.normal(size=n), rng.normal(size=(2, N_CLUSTERS))[:, g]
    eta, inner = 0.3 + 0.6 * x + effect, rng.normal(size=2 * N_CLUSTERS)[half]
    columns = {
        "g": g,
        "half": half,
        "visit": np.arange(n) % SIZE,
        "x": x,
        "yes": rng.random(n) < special.expit(eta),
        "count": rng.poisson(np.exp(eta + 0.5 * slope * x + 0.5 * inner)),
        "y": eta + 0.7 * slope * x + inner + rng.normal(size=n),
        "w": rng.uniform(0.5, 1.5, n),
        "copies": (rng.integers(1, 3, N_CLUSTERS) + 2 * (effect[::SIZE] > 0))[g],
        "wg": rng.uniform(10, 70, N_CLUSTERS)[g],
    }
    return pd.DataFrame(columns).sample(frac=1, random_state=0)


def repeated():
    """Each cluster as often as `copies` says, under new labels."""
    rows = survey().loc[survey().index.repeat(survey().copies)]
    copy = 1000 * rows.groupby(level=0).cumcount().to_numpy()
    return rows.assign(g=rows.g + copy, half=rows.half + copy).reset_index(drop=True)


def binary(data=None, formula=FORMULA, cluster_weights="wg", **options):
    data = survey() if data is None else data
    return Model(formula, data, family="bernoulli", cluster_weights=cluster_weights, **options)


@cache
def binary_fit():
    return binary(weights="w").fit_ml()


def test_the_maximum_and_its_sandwich_are_those_of_a_dense_grid():
    data, fit, u = survey(), binary_fit(), np.linspace(-9, 9, 601)
    members = (data.g.to_numpy() == np.arange(N_CLUSTERS)[:, None]) * data.w.to_numpy()

    def by_cluster(values):
        eta = (values[0] + values[1] * data.x.to_numpy())[:, None] + values[2] * u
        rows = special.log_expit(np.where(data.yes.to_numpy()[:, None], eta, -eta))
        terms = members @ rows + stats.norm.logpdf(u) + np.log(u[1] - u[0])
        return data.groupby("g").wg.first().to_numpy() * special.logsumexp(terms, axis=1)

    values = np.r_[fit.coef, fit.sd]
    scores = central_difference(by_cluster, values)
    bread = np.linalg.inv(
        central_difference(lambda at: central_difference(by_cluster, at).sum(axis=0), values, 1e-3)
    )
    assert fit.loglik == pytest.approx(by_cluster(values).sum(), abs=1e-3)
    assert_allclose(bread @ scores.sum(axis=0), 0, atol=1e-5)
    sandwich = bread @ scores.T @ scores @ bread * N_CLUSTERS / (N_CLUSTERS - 1)
    assert_allclose(fit.cov, sandwich, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "family", "n_nodes"),
    [
        (FORMULA, "bernoulli", "auto"),
        (FORMULA, "bernoulli", 1),
        ("count ~ x + (x|g)", "poisson", "auto"),
        ("count ~ x + (1|half) + (1|g)", "poisson", "auto"),
        ("y ~ x + (1|g)", "gaussian", "auto"),
        ("y ~ x + (x|g) + (1|half)", "gaussian", "auto"),
        ("y ~ x + ar1(0 + factor(visit)|g)", "gaussian", "auto"),
        (["y ~ x + (1|g)", "sigma ~ x"], "gaussian", "auto"),
    ],
)
def test_a_whole_weight_repeats_the_cluster(formula, family, n_nodes):
    fit = Model(formula, survey(), family=family, cluster_weights="copies").fit_ml(n_nodes=n_nodes)
    copied = Model(formula, repeated(), family=family).fit_ml(n_nodes=n_nodes)
    assert_allclose(fit.table.estimate, copied.table.estimate, atol=2e-4)
    assert fit.loglik == pytest.approx(copied.loglik, abs=2e-3)
    assert (fit.se > copied.se).iloc[0]  # copies bring no information


def test_averages_are_those_of_repeated_clusters():
    fit = binary(cluster_weights="copies").fit_ml()
    copied = binary(repeated(), cluster_weights=None).fit_ml()
    for average in (
        lambda one: one.marginal_effects().estimate,
        lambda one: one.marginal_means(None).table.estimate,
        lambda one: one.marginal_means(None, weights="observed").table.estimate,
        lambda one: one.population_coef().estimate,
        lambda one: one.icc(),
    ):
        assert_allclose(average(fit), average(copied), atol=1e-5)
    assert_allclose(fit.r2(), copied.r2(), atol=1e-3)  # but for its n / (n - 1)
    assert_allclose(fit.effects["g"], copied.effects["g"][:N_CLUSTERS], atol=1e-4)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_weights_moves_only_loglik(scale):
    fit = binary(weights="w", cluster_weights=survey().wg.to_numpy() * scale).fit_ml()
    assert_frame_equal(fit.table, binary_fit().table, rtol=1e-6)
    assert fit.loglik == pytest.approx(scale * binary_fit().loglik)


def test_equal_weights_give_the_robust_fit():
    arguments = {"formula": "y ~ x + (x|g)", "data": survey().assign(one=1), "family": "gaussian"}
    fit = Model(**arguments, cluster_weights="one").fit_ml()
    robust = Model(**arguments).fit_ml().robust()
    assert_allclose(fit.table.estimate, robust.table.estimate, atol=1e-5)
    assert_allclose(fit.table.se, robust.table.se, rtol=5e-3)  # each Hessian is by differences
    assert fit.contrast("x").df.item() == robust.contrast("x").df.item() == N_CLUSTERS - 1


def test_a_formula_for_sigma_gives_precision_weights():
    """R: lmer(Reaction ~ Days + (1|Subject), sleepstudy, weights = 1 + Days %% 3)."""
    sleep = pmglmm.datasets.load("sleepstudy").assign(w=lambda rows: 1 + rows.Days % 3)
    formulas = ["Reaction ~ Days + (1|Subject)", "sigma ~ offset(-0.5 * log(w))"]
    fit = Model(formulas, sleep, family="gaussian").fit_ml(reml=True)
    found = [*fit.coef.iloc[:2], np.exp(fit.coef["sigma_Intercept"]), *fit.sd, fit.loglik]
    assert_allclose(found, [249.95070, 10.677369, 40.499169, 37.458430, -894.05853], rtol=1e-5)


def test_influence_refits_with_the_weights():
    without = binary(survey().query("g != 0"), weights="w").fit_ml()
    found = binary_fit().influence(progressbar=False)
    assert_allclose(found.loc[0].iloc[2:], without.table.estimate, atol=1e-5)


def test_a_dropped_row_needs_no_weight():
    data = survey().assign(w=survey().w * (survey().g > 0), wg=survey().wg.where(survey().g > 0))
    fewer = binary(data.query("g > 0"), weights="w").fit_ml()
    assert_frame_equal(binary(data, weights="w").fit_ml().table, fewer.table)


def test_summaries_and_pickles_keep_the_weights():
    model = pickle.loads(pickle.dumps(binary(weights="w")))
    assert "Cluster weights" in repr(model)
    assert repr(model.fit_ml()) == repr(pickle.loads(pickle.dumps(binary_fit())))
    assert "Pseudo-logLik" in repr(binary_fit())
    assert "AIC" not in repr(binary_fit())


@pytest.mark.parametrize("bad", [0.0, -1.0, np.nan, np.inf])
def test_weights_must_be_positive_numbers(bad):
    with pytest.raises(ValueError, match='"wg" has 8'):
        binary(survey().assign(wg=survey().wg.where(survey().g != 5, bad)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster_weights": "w"}, 'one weight for each cluster of "g"'),
        ({"cluster_weights": "absent"}, "absent"),
        ({"cluster_weights": np.ones(N_CLUSTERS)}, "cluster_weights"),
        ({"formula": "yes ~ x"}, "needs clusters"),
        ({"formula": "yes ~ x + (1|g) + (1|visit)"}, "is crossed with"),
        ({"formula": "yes ~ x + (1|mm(g, visit))"}, "are linked"),
    ],
)
def test_weights_need_independent_clusters(options, message):
    with pytest.raises(ValueError, match=message):
        binary(**options)


@pytest.fixture
def partitioned():
    dask, frames = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    with dask.config.set(scheduler="synchronous"):
        yield lambda data: frames.from_pandas(data, npartitions=3)


@pytest.mark.parametrize(
    ("formula", "family", "cluster_weights"),
    [
        (FORMULA, "bernoulli", "wg"),
        ("y ~ x + (1|g/half)", "gaussian", "wg"),
        ("y ~ x + (x|g)", "gaussian", None),
    ],
)
def test_a_dask_frame_gives_the_same_sandwich(partitioned, formula, family, cluster_weights):
    options = {"family": family, "weights": "w", "cluster_weights": cluster_weights}
    fit, expected = (
        Model(formula, data, **options).fit_ml().robust()
        for data in (partitioned(survey()), survey())
    )
    assert_frame_equal(fit.table, expected.table, rtol=1e-4)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-3)
    assert str(pickle.loads(pickle.dumps(fit))) == str(expected)


def test_a_dask_frames_weights_are_checked(partitioned):
    with pytest.raises(ValueError, match='one weight for each cluster of "g", but "w"'):
        binary(partitioned(survey()), cluster_weights="w")
    with pytest.raises(ValueError, match='positive numbers, but "wg" has 8'):
        binary(partitioned(survey().assign(wg=survey().wg.where(survey().g != 5))))
    with pytest.raises(ValueError, match="cluster_weights must be the name of a column"):
        binary(partitioned(survey()), cluster_weights=np.ones(len(survey())))


def gaussian():
    return Model("y ~ x + (1|g)", survey(), family="gaussian", cluster_weights="wg")


REFUSED = {
    "residual": lambda: Model(
        "y ~ x", survey(), family="gaussian", residual="ar1(visit|g)", cluster_weights="wg"
    ),
    "reml": lambda: gaussian().fit_ml(reml=True),
    "fixed": lambda: binary().fit_ml(effects="fixed"),
    "approximation": lambda: binary().fit_ml(approximation="complete"),
    "few clusters": lambda: binary(survey().query("g < 2")).fit_ml(),
    "fit_map": lambda: binary().fit_map(),
    "sample": lambda: binary().sample(),
    "to_pymc": lambda: binary().to_pymc(),
    "test_clustering": lambda: binary().test_clustering(),
    "test_effects": lambda: binary().test_effects(),
    "test_mean_variance": lambda: pmglmm.test_mean_variance(gaussian()),
    "planned power": lambda: binary().power(values={"coef": 0.1, "sd": 1}),
    "power": lambda: binary_fit().power(survey()),
    "aic": lambda: binary_fit().aic,
    "anova": lambda: pmglmm.anova(binary_fit(), binary_fit()),
    "compare_fits": lambda: pmglmm.compare_fits({"only": binary_fit()}),
    "profile": lambda: binary_fit().confint(method="profile"),
    "plot_profile": lambda: binary_fit().plot_profile(),
    "bootstrap": lambda: binary_fit().confint(method="bootstrap"),
    "lrt": lambda: binary_fit().test_terms(method="lrt"),
    "small_sample": lambda: binary_fit().test_terms(method="small_sample"),
    "kenward_roger": lambda: gaussian().fit_ml().kenward_roger(),
    "test_zeros": lambda: binary_fit().test_zeros(),
    "test_overdispersion": lambda: binary_fit().test_overdispersion(),
    "check_integration": lambda: pmglmm.check_integration(binary_fit()),
    "plot_quadrature": lambda: pmglmm.plot_quadrature(binary_fit()),
}


@pytest.mark.parametrize("name", REFUSED)
def test_nothing_ignores_the_weights(name):
    with pytest.raises(ValueError, match="cluster_weights"):
        REFUSED[name]()
