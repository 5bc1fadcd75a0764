"""Marginal means against emmeans, a dense grid, and plain averages of predictions."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import pmglmm
from tests.inference.support import clustered, fit_ml, quietly, unbalanced, unbalanced_fit

U = np.linspace(-9, 9, 1801)
NORMAL = stats.norm.pdf(U) / stats.norm.pdf(U).sum()
DATA = clustered(3, sd=1.5).assign(late=lambda d: d.index % 3 == 0, t=lambda d: 1 + d.index % 4)


@cache
def binary():
    return fit_ml("y ~ arm * x + late + (1|g)", DATA)


def linear():
    return unbalanced_fit("a * b + Days + (1|Subject)")


@cache
def with_an_empty_cell():
    data = unbalanced().query("a != 'c' or b != 'c'")
    return quietly(
        fit_ml, "Reaction ~ a * b + Days + (1|Subject)", data, "gaussian", {"reml": True}
    )


def test_means_and_pairs_are_those_of_emmeans():
    """From emmeans on lmerTest's fit, with Satterthwaite's degrees of freedom."""
    means = linear().marginal_means("b")
    assert_allclose(means.table.loc["c"], [299.466, 10.794, 22.7916, 277.126, 321.806], rtol=2e-4)
    tukey = [-5.29774, 6.90573, 96.3877, -21.7365, 11.141, -0.767152, 0.72399]
    assert_allclose(means.pairs().loc["a - b"], tukey, rtol=2e-4)
    for adjust in ("holm", "bonferroni"):
        found = means.pairs(adjust=adjust).loc["b - c", ["lower", "upper", "p_value"]]
        assert_allclose(found, [-16.3212, 20.9137, 1], rtol=2e-4)
    dunnett = means.pairs(reference="a")
    assert dunnett.index.tolist() == ["b - a", "c - a"]
    assert_allclose(dunnett.p_value, [0.667526, 0.896582], atol=5e-4)
    assert_allclose(dunnett.upper, [20.8395, 20.1701], rtol=1e-3)


def test_dunnett_is_the_largest_of_correlated_normal_variables():
    fit = fit_ml("y ~ factor(t) + (1|g)", DATA)
    found = fit.marginal_means("t", scale="link").pairs(adjust="dunnett")
    scale = fit.se.to_numpy()[1:]
    joint = stats.multivariate_normal(
        cov=fit.coef_cov.iloc[1:, 1:] / np.outer(scale, scale), seed=1
    )

    def inside(z):
        return joint.cdf(np.full(3, z), lower_limit=np.full(3, -z))

    assert_allclose(found.p_value, [1 - inside(abs(z)) for z in found.statistic], atol=5e-4)
    assert inside(((found.upper - found.estimate) / found.se).iloc[0]) == pytest.approx(0.95, 5e-4)


def population(values, arm, x=None):
    """By a dense grid, averaged over `late`."""
    c, x = values.rename(lambda label: label.removeprefix("coef[").removesuffix("]")), x or 0.0
    eta = c["Intercept"] + c.get(f"arm[{arm}]", 0) + x * (c["x"] + c.get(f"arm[{arm}]:x", 0))
    return np.mean([expit(eta + late + values.iloc[-1] * U) @ NORMAL for late in (0, c["late"])])


def by_delta(fit, function):
    values = fit.table.estimate
    steps = 1e-5 * np.eye(len(values))
    gradient = np.array([function(values + h) - function(values - h) for h in steps]) / 2e-5
    return function(values), np.sqrt(gradient @ fit.cov.to_numpy() @ gradient)


def test_population_means_differences_ratios_and_slopes_match_a_dense_grid():
    fit = binary()
    means = fit.marginal_means("arm", by="x", at={"x": [-1, 2]})
    slopes = fit.marginal_means("arm", slope="x", at={"x": 1.0})
    for table, label, function in [
        (means.table, (2, "b"), lambda v: population(v, "b", 2)),
        (means.pairs(), (-1, "a - c"), lambda v: population(v, "a", -1) - population(v, "c", -1)),
        (
            means.pairs(ratio=True),
            (2, "b / c"),
            lambda v: population(v, "b", 2) / population(v, "c", 2),
        ),
        (
            slopes.table,
            "c",
            lambda v: (population(v, "c", 1.001) - population(v, "c", 0.999)) * 500,
        ),
    ]:
        assert_allclose(table.loc[label][["estimate", "se"]], by_delta(fit, function), rtol=1e-4)


def test_a_typical_mean_is_the_transformed_average_on_the_link():
    fit = binary()
    link, response = (
        fit.marginal_means("arm", given="typical", scale=scale) for scale in ("link", "response")
    )
    ends = ["estimate", "lower", "upper"]
    assert_allclose(response.table[ends], expit(link.table[ends]), rtol=1e-4)
    odds = link.pairs(reference="a", adjust="none", ratio=True).loc["b / a"]
    expected = fit.contrast({"arm[b]": 1, "arm[b]:x": DATA.x.mean()}, ratio=True).iloc[0]
    assert_allclose(odds[[*ends, "se", "p_value"]], expected[[*ends, "se", "p_value"]], rtol=1e-6)
    p, slope = response.table.estimate["a"], fit.marginal_means("arm", slope="x", given="typical")
    assert slope.table.estimate["a"] == pytest.approx(p * (1 - p) * fit.coef["x"], rel=1e-6)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("n ~ arm + x + offset(log(t)) + (x||g)", "poisson"),
        (["n ~ arm + x + (1|g)", "sigma ~ arm"], "gaussian"),
        ("grade ~ arm + x + (1|g)", "cumulative"),
        ("grade ~ arm + x", "categorical"),
    ],
)
def test_observed_weights_average_the_predictions_of_the_fitted_rows(formula, family):
    data = DATA.assign(grade=np.minimum(DATA.n, 2), w=1 + DATA.g % 2)
    fit = quietly(fit_ml, formula, data, family, weights="w")
    means = fit.marginal_means("arm", weights="observed")
    rows = [fit.predict(data.assign(arm=arm), given="population") for arm in "abc"]
    expected = np.array([np.average(one, axis=0, weights=data.w) for one in rows])
    assert_allclose(means.table.estimate, expected.T.ravel(), rtol=1e-8)
    changes = means.pairs(reference="a", adjust="none")[["estimate", "se"]]
    effects = fit.marginal_effects("arm")[["estimate", "se"]]
    assert_allclose(np.sort(changes, axis=0), np.sort(effects, axis=0), rtol=1e-6)
    assert fit.marginal_means("arm", scale="link").pairs().notna().all(axis=None)


def test_a_cell_that_the_design_cannot_estimate_has_no_number():
    """The numbers are from emmeans."""
    fit = with_an_empty_cell()
    with pytest.warns(pmglmm.DegenerateFitWarning, match='cannot estimate "c":'):
        means = fit.marginal_means("b")
    assert_allclose(means.table.estimate, [296.421, 301.852, np.nan], rtol=1e-5)
    with pytest.warns(pmglmm.DegenerateFitWarning, match='cannot estimate "a - c'):
        pairs = means.pairs()
    assert_allclose(pairs.p_value, [0.445, np.nan, np.nan], rtol=1e-3)
    assert fit.marginal_means("b", at={"a": ["a", "b"]}).table.notna().all(axis=None)
    assert_allclose(fit.marginal_means("b", slope="Days").table.estimate, fit.coef["Days"])
    with pytest.warns(pmglmm.DegenerateFitWarning, match=r"cannot estimate .b\[c\]"):
        assert fit.marginal_effects("b").estimate.isna().tolist() == [False, True]


def test_a_difference_may_be_estimable_where_its_cells_are_not_but_only_on_the_link():
    data = DATA.assign(site=DATA.g % 3, region=np.where(DATA.g % 3 == 0, "north", "south"))
    fit = quietly(fit_ml, "y ~ arm + factor(site) + region + (1|g)", data)
    link, response = (quietly(fit.marginal_means, "arm", scale=s) for s in ("link", "response"))
    assert link.table.isna().all(axis=None)
    assert link.pairs().estimate["a - b"] == pytest.approx(-fit.coef["arm[b]"])
    assert quietly(response.pairs).isna().all(axis=None)


def test_contrasts_take_text_labels_and_arrays():
    means = binary().marginal_means("arm", by="late")
    cells = means.table.estimate.unstack()
    for given in ("c - (a + b) / 2", {"a": -0.5, "b": -0.5, "c": 1}, {"new": [-0.5, -0.5, 1]}):
        assert_allclose(means.contrast(given).estimate, cells.c - (cells.a + cells.b) / 2)
    both = binary().marginal_means(["arm", "late"])
    change = {("b", True): 1, ("a", True): -1, ("b", False): -1, ("a", False): 1}
    found = both.contrast({"interaction": change}).estimate["interaction"]
    assert found == pytest.approx((cells.b - cells.a).diff().iloc[1])


def test_marginal_effects_by_subgroup_at_values_and_on_new_rows():
    fit = binary()
    found = fit.marginal_effects("arm", by="late", at={"x": [0, 1]})
    rows = DATA[DATA.late].assign(x=1.0)
    a, c = (fit.predict(rows.assign(arm=arm), given="population").mean() for arm in "ac")
    assert found.estimate["arm[c]", 1, True] == pytest.approx(c - a)
    new = pd.DataFrame({"arm": ["b", "b"], "x": 9.0, "late": [False, True], "site": "new"})
    slope = fit.marginal_effects("x", by="site", new_data=new).estimate["x", "new"]
    up, down = (population(fit.table.estimate, "b", x) for x in (9.001, 8.999))
    assert slope == pytest.approx((up - down) * 500, rel=1e-5)


def test_slopes_that_the_model_makes_equal_differ_by_zero_and_have_no_test():
    found = binary().marginal_means("late", slope="x", scale="link").pairs().iloc[0]
    assert (found.estimate, found.se, found.lower, found.upper) == (0, 0, 0, 0)
    assert np.isnan(found.p_value)


def test_means_pickle():
    means = binary().marginal_means("arm", by="x", at={"x": range(2)})
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(means)).pairs(), means.pairs())
    assert means.draws is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.marginal_means("arms"), 'Did you mean "arm"'),
        (lambda f: f.marginal_means("arm", by="arm"), "both columns and by"),
        (lambda f: f.marginal_means("arm", at={"arm": "z"}), "not fitted"),
        (lambda f: f.marginal_means("arm", at={"x": [np.inf]}), "finite numbers"),
        (lambda f: f.marginal_means("arm", at={"x": []}), "one or more"),
        (lambda f: f.marginal_means("arm", at={"late": 2}), "not fitted"),
        (lambda f: f.marginal_means("x", at={"x": range(10**5)}), "limit is 20,000"),
        (lambda f: f.marginal_means("x", slope="arm"), "no slope"),
        (lambda f: f.marginal_means("x").pairs(), "only one cell"),
        (lambda f: f.marginal_means("arm").pairs(reference="d"), "not a cell"),
        (lambda f: f.marginal_means("arm").contrast("a - d"), 'no cell "d"'),
        (lambda f: f.marginal_means("x", at={"x": range(200)}).pairs(), "19,900 comparisons"),
        (lambda f: f.marginal_effects(new_data=DATA.assign(x=np.nan)), "missing values"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(binary())


@pytest.mark.stack
def test_a_posterior_gives_the_same_table_from_draws():
    model = pmglmm.Model("y ~ arm + (1|g)", DATA, family="bernoulli")
    idata = model.sample(
        method="independence", draws=600, chains=2, random_seed=1, progressbar=False
    )
    means, posterior = model.marginal_means(idata, "arm"), idata["posterior"]
    coef, sd = posterior["coef"].values, posterior["sd"].values
    a, c = (expit(eta + sd * U) @ NORMAL for eta in (coef[..., :1], coef[..., :1] + coef[..., 2:]))
    assert_allclose(means.draws.sel(arm="c"), c, rtol=1e-7)
    assert list(means.table) == list(binary().marginal_means("arm").table)
    found = means.pairs(ratio=True).loc["a / c", ["estimate", "lower", "upper"]]
    assert_allclose(found, [np.mean(a / c), *np.quantile(a / c, [0.025, 0.975])], rtol=1e-6)

    joint, draws = means.pairs(adjust="tukey"), means.draws.values.reshape(-1, 3)
    gaps = draws[:, [0, 0, 1]] - draws[:, [1, 2, 2]]
    inside = (gaps >= joint.lower.to_numpy()) & (gaps <= joint.upper.to_numpy())
    assert 0.95 <= inside.all(axis=1).mean() < 0.96
    assert pickle.loads(pickle.dumps(means)).draws.equals(means.draws)
    line = model.plot_predictions(idata, "arm").lines[0]
    assert_allclose(line.get_ydata(), means.table.estimate)


def test_plots_show_the_table_and_the_data():
    import matplotlib.pyplot as plt

    fit = fit_ml("y ~ arm + x + (1|g)", DATA.assign(arm="$" + DATA.arm + "^$"))
    means = fit.marginal_means("arm")
    assert_allclose(means.plot().lines[0].get_ydata(), means.table.estimate)
    ax = fit.plot_predictions("x", by="arm")
    ax.figure.canvas.draw()
    x, y = ax.lines[1].get_data()
    assert_allclose(y, fit.predict({"x": x, "arm": ["$b^$"] * len(x)}, given="population"))
    assert ax.lines[4].get_ydata().mean() == pytest.approx(DATA.y[DATA.arm == "b"].mean(), abs=0.02)
    plt.close("all")


@pytest.mark.slow
def test_intervals_of_population_means_and_their_differences_cover():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(100), 5)
    truth = np.array([expit(eta + 2 * U) @ NORMAL for eta in (-2, -1)])
    covered = []
    for _ in range(2500):
        y = rng.binomial(1, expit(-2 + g % 2 + 2 * rng.normal(size=100)[g]))
        means = fit_ml("y ~ arm + (1|g)", {"y": y, "arm": g % 2, "g": g}).marginal_means("arm")
        table, wanted = pd.concat([means.table, means.pairs()]), [*truth, truth[0] - truth[1]]
        covered.append((table.lower < wanted) & (table.upper > wanted))
    print("Coverage of both means and of their difference:", rates := np.mean(covered, axis=0))
    assert_allclose(rates, 0.95, atol=0.02)
