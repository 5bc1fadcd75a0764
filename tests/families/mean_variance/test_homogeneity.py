import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import roots_genlaguerre

import pmglmm
from pmglmm.inference.hypotheses.homogeneity import METHODS, Null, score
from pmglmm.report.mean_variance import plot_mean_variance, test_mean_variance
from tests.families.mean_variance.support import dense_loglik, simulate


def gaussian(data, formula="y ~ x + (1|g)", **options):
    return pmglmm.Model(formula, data, family="gaussian", **options)


@pytest.fixture(scope="module")
def ragged():
    return simulate(3, 12, [1, 2, 3, 4, 6, 9] * 2, sd=1.5, sigma=0.8, kappa=0.1, slope=0.5)


def clusters_at(data, coef):
    return [(c.y - coef[0] - coef[1] * c.x).to_numpy() for _, c in data.groupby("g")]


def hessian(function, point, step=1e-3):
    moves = step * np.eye(len(point))
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]

    def cell(a, b):
        return sum(i * j * function(point + i * a + j * b) for i, j in corners) / (4 * step**2)

    return np.array([[cell(a, b) for b in moves] for a in moves])


def test_mevar1_is_the_slope_of_the_likelihood_over_the_root_of_its_bend(ragged):
    model = gaussian(ragged)
    fit, step = model.fit_ml(reml=True), 2e-4
    clusters = clusters_at(ragged, fit.coef.to_numpy())
    below, at, above = (
        sum(dense_loglik(r, fit.sd.iloc[0], fit.aux["sigma"], kappa) for r in clusters)
        for kappa in (-step, 0.0, step)
    )
    expected = (above - below) / 2 / np.sqrt(2 * at - above - below)
    assert test_mean_variance(model, method="mevar1").statistic == pytest.approx(expected, rel=1e-5)


def test_mevar2_and_mevar2a_are_differences_of_hunts_approximate_likelihood(ragged):
    model = gaussian(ragged)
    fit = model.fit_ml(reml=True)
    point = np.array([0.0, fit.aux["sigma"] ** 2, fit.sd.iloc[0] ** 2, *fit.coef])
    r = np.bincount(ragged.g)
    b = np.array([e.sum() for e in clusters_at(ragged, point[3:])]) / (r + point[1] / point[2])
    y, x, g = ragged.y.to_numpy(), ragged.x.to_numpy(), ragged.g.to_numpy()

    def equation_2_10(at):
        kappa, noise, between, intercept, slope = at
        e = y - intercept - slope * x - b[g]
        s, q, own = np.bincount(g, e), np.bincount(g, e * e), noise * np.exp(2 * kappa * b)
        d = own + between * (r + 4 * kappa * s + 2 * kappa**2 * q)
        laplace = -r / 2 * np.log(own) - q / own / 2 - b**2 / between / 2 - np.log(d / own) / 2
        fourth = -own * between**2 * kappa**2 * (3 * r + 4 * kappa * s + kappa**2 * q) / d**2
        return np.sum(laplace + fourth)

    step = 1e-5 * np.eye(5)[0]
    slope = (equation_2_10(point + step) - equation_2_10(point - step)) / 2e-5
    information = -hessian(equation_2_10, point, 2e-4)
    expected = slope * np.sqrt([1 / information[0, 0], np.linalg.inv(information)[0, 0]])
    found = [test_mean_variance(model, method=name).statistic for name in ("mevar2", "mevar2a")]
    assert found == pytest.approx(expected, rel=1e-4)


def test_the_default_is_the_score_with_the_others_projected_out(ragged):
    """Expected information by quadrature over a cluster's mean and its sum of squares."""
    model = gaussian(ragged, "y ~ 1 + (1|g)")
    fit = model.fit_ml()
    point, step = np.array([0.0, fit.coef.iloc[0], fit.sd.iloc[0], fit.aux["sigma"]]), 1e-5

    def scores(y):
        def at(p):
            return dense_loglik(y - p[1], p[2], p[3], p[0], n_points=401)

        return np.array([at(point + h) - at(point - h) for h in step * np.eye(4)]) / (2 * step)

    information = np.zeros((4, 4))
    for n, count in ragged.groupby("g").size().value_counts().items():
        shape = np.r_[1.0, -1.0, np.zeros(n)][:n] * (n > 1)  # its sum of squares is 2
        halves, shares = roots_genlaguerre(2, (n - 3) / 2) if n > 1 else ([0.0], np.ones(1))
        for z, weight in zip(*np.polynomial.hermite_e.hermegauss(4), strict=True):
            for half, share in zip(halves, shares / shares.sum(), strict=True):
                mean = point[1] + z * np.sqrt(point[2] ** 2 + point[3] ** 2 / n)
                one = scores(mean + point[3] * np.sqrt(half) * shape)
                information += count * weight * share / np.sqrt(2 * np.pi) * np.outer(one, one)
    total = sum(scores(cluster.y.to_numpy()) for _, cluster in ragged.groupby("g"))
    expected = total[0] * np.sqrt(np.linalg.inv(information)[0, 0])
    found = test_mean_variance(model)
    assert found.statistic == pytest.approx(expected, rel=1e-5)
    assert found.p_value == pytest.approx(2 * stats.norm.sf(abs(expected)), rel=1e-4)


def test_two_stage_components_equal_reml_in_a_balanced_design():
    data = pmglmm.datasets.load("sleepstudy")
    found = test_mean_variance(gaussian(data, "Reaction ~ Days + (1|Subject)"), method="two_stage")
    # lme4's fit of Reaction ~ Days + (Days|Subject).
    assert found.components["variance"].tolist() == pytest.approx([612.1, 35.07, 654.94], rel=1e-4)
    assert found.components["mean"].iloc[:2].tolist() == pytest.approx([251.405, 10.467], rel=1e-4)
    lines = [np.polyfit(c.Days, c.Reaction, 1, full=True)[1][0] for _, c in data.groupby("Subject")]
    plain = stats.linregress(data.groupby("Subject").Reaction.mean(), np.log(lines))
    assert found.p_value == pytest.approx(plain.pvalue)
    assert "kappa: " in repr(pickle.loads(pickle.dumps(found)))


def test_the_two_stage_slope_is_not_flattened_by_noisy_means():
    data = simulate(0, 6000, [3, 4, 8] * 2000, sd=0.6, sigma=1.5, kappa=-0.5, slope=1.0)
    found = test_mean_variance(gaussian(data), method="two_stage")
    assert abs(found.kappa + 0.5) < 3 * found.kappa_se < 0.1


@pytest.mark.parametrize("method", METHODS)
def test_units_order_and_weights_against_repeats_do_not_matter(ragged, method):
    weights = np.random.default_rng(0).integers(1, 3, len(ragged))
    weights[ragged.groupby("g").y.transform("size") < 3] = 1
    repeated = ragged.loc[ragged.index.repeat(weights)].sample(frac=1, random_state=0)
    changed = repeated.assign(y=7 - 1e3 * repeated.y, x=repeated.x / 50 + 4)
    one = test_mean_variance(gaussian(ragged, weights=weights), method=method)
    other = test_mean_variance(gaussian(changed), method=method)
    assert other.statistic == pytest.approx(-one.statistic, rel=1e-5)


def test_only_hunts_variants_fail_at_an_sd_of_zero():
    data = simulate(0, 10, 5, sd=0.0)
    model = gaussian(data.assign(y=data.y - 0.9 * data.groupby("g").y.transform("mean")))
    assert 0.05 < test_mean_variance(model).p_value < 1
    two_stage = test_mean_variance(model, method="two_stage")
    assert np.isnan(two_stage.kappa)
    assert 0 < two_stage.p_value < 1
    with pytest.warns(pmglmm.DegenerateFitWarning, match="0 / 0"):
        assert np.isnan(test_mean_variance(model, method="mevar2").p_value)


def test_doubts_are_named():
    data = simulate(0, 10, 5)
    data.loc[data.g == 0, "y"] = 1.0
    with pytest.warns(pmglmm.DataWarning, match="1 of the clusters"):
        assert test_mean_variance(gaussian(data, "y ~ (1|g)"), method="two_stage").df == 7
    data = simulate(0, 20, 20, sd=0.0)
    data["y"] = (data.y - 1) * np.where(data.g % 2, 3, 0.3) + data.g % 3
    with pytest.warns(pmglmm.AccuracyWarning, match="negative"):
        test_mean_variance(gaussian(data), method="mevar1")


@pytest.mark.parametrize(
    ("formula", "options", "method", "message"),
    [
        ("y ~ x + (x|g)", {}, "score", "one intercept"),
        ("y ~ x + (1|g)", {"mixing": "cauchy"}, "score", "normal mixing"),
        ("y ~ x + (1|g)", {"link": "log"}, "score", "identity link"),
        ("y ~ x + (1|g)", {"weights": np.full(12, 0.7)}, "score", "whole numbers"),
        ("y ~ x + (1|g)", {}, "mevar3", "Did you mean"),
        ("y ~ x + (1|g)", {}, "two_stage", "2 coefficients in each cluster"),
        ("y ~ x + (1|half)", {}, "score", "at least 3 clusters"),
        ("g ~ 1 + (1|g)", {}, "score", "sigma is zero"),
    ],
)
def test_refusals(formula, options, method, message):
    data = simulate(0, 6, 2).assign(half=np.arange(12) // 6)
    with pytest.raises(ValueError, match=message):
        test_mean_variance(gaussian(data, formula, **options), method=method)


def test_the_plot_shows_each_clusters_mean_and_sd(ragged):
    import matplotlib.pyplot as plt

    data = ragged.assign(y=np.exp(ragged.y))
    axes = plot_mean_variance(gaussian(data), powers=[-1, 0, 1])
    for ax, y in zip(axes, [-1 / data.y, np.log(data.y), data.y], strict=True):
        expected = y.groupby(data.g).agg(["mean", "std"]).dropna()
        np.testing.assert_allclose(ax.lines[0].get_xydata(), expected)
    with pytest.raises(ValueError, match="3 panels for 5 powers"):
        plot_mean_variance(gaussian(data), ax=axes)
    plt.close("all")
    with pytest.raises(ValueError, match="zero or negative"):
        plot_mean_variance(gaussian(ragged))
    with pytest.raises(ValueError, match="powers must be numbers"):
        plot_mean_variance(gaussian(data), powers="log")
    with pytest.raises(ValueError, match=r"needs a pmglmm\.Model"):
        plot_mean_variance(data)


def statistics(seed, n_replicates, n_clusters, size, sd, sigma, kappa):
    """The default statistic for balanced data, whose ML estimates have a closed form."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(n_clusters), size)
    b = sd * rng.normal(size=(n_replicates, n_clusters, 1))
    y = b + sigma * np.exp(kappa * b) * rng.normal(size=(n_replicates, n_clusters, size))
    mean, within = y.mean(axis=2) - y.mean(axis=(1, 2))[:, None], size * y.var(axis=2)
    noise = np.minimum(within.mean(axis=1) / (size - 1), y.var(axis=(1, 2)))[:, None]
    ratio = np.maximum(mean.var(axis=1)[:, None] / noise - 1 / size, 0.0)
    total, information = score(
        Null(ratio, np.bincount(g), mean / np.sqrt(noise), within / noise, *[None] * 3)
    )
    found = total.sum(axis=1) / np.sqrt(information.sum(axis=1))
    for one, expected in zip(y[:10], found, strict=False):
        model = gaussian({"y": one.ravel(), "g": g}, "y ~ (1|g)")
        assert test_mean_variance(model).statistic == pytest.approx(expected, abs=1e-3)
    return found


def rejected(found):
    return np.mean(np.abs(found) > stats.norm.isf(0.025))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.01, 0.1, 0.25, 0.5, 1.0])
def test_the_level_holds_over_hunts_grid(noise):
    """Table 2.2 of Hunt (2003). Each rate has a Monte Carlo error of 0.0015."""
    rates = [
        rejected(statistics([i, int(100 * noise)], 20_000, 20, 20, between**0.5, noise**0.5, 0.0))
        for i, between in enumerate([0.01, 0.05, 0.1, 0.25, 0.5, 1.0])
    ]
    print(noise, np.round(rates, 4))
    assert rates[1:] == pytest.approx([0.05] * 5, abs=0.005)
    assert 0.035 < rates[0] < 0.055  # conservative where the estimate of sd is often zero


@pytest.mark.slow
@pytest.mark.parametrize(("between", "full_at"), [(1.0, 0.2), (0.5, 0.3)])
def test_the_power_curve_is_hunts(between, full_at):
    """Section 2.6 of Hunt (2003): 30 clusters of 10, and a power near 1 from `full_at` on."""
    power = pd.Series(
        {
            kappa: rejected(statistics(1, 5000, 30, 10, between**0.5, 1.0, kappa))
            for kappa in (0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 1.0)
        }
    )
    print(between, power.round(3).to_dict())
    assert power[0.0] == pytest.approx(0.05, abs=0.01)
    assert power.loc[:full_at].is_monotonic_increasing
    assert power[0.1] < 0.6 < 0.9 < power.loc[full_at:].min()


@pytest.mark.slow
@pytest.mark.parametrize(("kappa", "means"), [(0.1, [2.13, 1.78, 1.99]), (0.2, [3.94, 3.69, 3.81])])
def test_the_means_of_hunts_variants_are_those_published(kappa, means):
    """Table 2.3 of Hunt (2003), whose means of 100 statistics err by about 0.11."""
    models = [gaussian(simulate(seed, kappa=kappa), "y ~ (1|g)") for seed in range(400)]
    found = [
        np.mean([test_mean_variance(model, method=method).statistic for model in models])
        for method in ("mevar1", "mevar2", "mevar2a")
    ]
    print(kappa, np.round(found, 2))
    assert found == pytest.approx(means, abs=0.37)
