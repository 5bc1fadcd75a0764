import numpy as np
import pytest
from matplotlib import pyplot as plt

import pmglmm

FORMULA = "cbind(cases, healthy) ~ period + (1|herd)"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def cbpp():
    return pmglmm.Model(FORMULA, pmglmm.datasets.load("cbpp"), family="binomial")


def shown_effects(ax):
    labels = [label.get_text() for label in ax.get_yticklabels()]
    return dict(zip(labels, ax.lines[-1].get_xdata(), strict=True))


@pytest.mark.stack
def test_a_caterpillar_shows_each_cluster_in_order(cbpp):
    fit = cbpp.fit_ml()
    idata = cbpp.sample(method="independence", draws=300, random_seed=0, progressbar=False)
    for result in (fit, idata):
        shown = shown_effects(pmglmm.plot_effects(result, random_seed=0))
        assert list(shown.values()) == sorted(shown.values())
        assert shown == pytest.approx(fit.effects["herd"]["mean"].to_dict(), abs=0.2)


def test_a_caterpillar_of_a_large_fit_has_the_intervals_of_its_effects():
    rng = np.random.default_rng(0)
    a, b = rng.integers(20, size=12_000), rng.integers(300, size=12_000)
    y = rng.poisson(np.exp(rng.normal(0, 0.5, 20)[a] + rng.normal(0, 0.5, 300)[b]))
    fit = pmglmm.Model("y ~ (1|a) + (1|b)", {"y": y, "a": a, "b": b}, family="poisson").fit_ml()
    ax, effects = pmglmm.plot_effects(fit, random_seed=0), fit.effects["a"].rename(str)
    assert shown_effects(ax) == pytest.approx(effects["mean"].to_dict(), abs=0.03)
    widths = [np.ptp(segment[:, 0]) for segment in ax.collections[0].get_segments()]
    assert np.mean(widths) == pytest.approx(3.92 * effects["sd"].mean(), rel=0.05)


def test_a_caterpillar_of_fixed_effects(cbpp):
    fit = cbpp.fit_ml(effects="fixed")
    assert shown_effects(pmglmm.plot_effects(fit)) == fit.effects["herd"]["estimate"].to_dict()


def test_a_slope_is_chosen_by_its_label():
    sleep = pmglmm.datasets.load("sleepstudy")
    fit = pmglmm.Model("Reaction ~ Days + (Days|Subject)", sleep, family="gaussian").fit_ml()
    shown = shown_effects(pmglmm.plot_effects(fit, effect="Days|Subject", random_seed=0))
    assert shown == pytest.approx(fit.effects["Subject"]["Days", "mean"].to_dict(), abs=0.6)
    with pytest.raises(ValueError, match=r'Did you mean "Days\|Subject"'):
        pmglmm.plot_effect_quantiles(fit, effect="days|subject")
    with pytest.raises(ValueError, match="no quadrature"):
        pmglmm.plot_quadrature(fit)


@pytest.mark.parametrize("two_groups", [False, True])
def test_effects_follow_the_line_only_if_they_are_normal(two_groups):
    rng, g = np.random.default_rng(0), np.arange(3000) // 10
    effect = rng.choice([-1.0, 1.0], 300) if two_groups else rng.normal(size=300)
    data = {"y": rng.poisson(np.exp(2 + effect[g])), "g": g}
    fit = pmglmm.Model("y ~ 1 + (1|g)", data, family="poisson").fit_ml()
    expected, found = pmglmm.plot_effect_quantiles(fit, random_seed=0).lines[0].get_data()
    assert (np.abs(found - expected).mean() > 0.2) == two_groups


def test_the_error_of_laplace_is_that_between_the_two_fits(cbpp):
    exact, laplace = cbpp.fit_ml(), cbpp.fit_ml(n_nodes=1)
    nodes, errors = pmglmm.plot_quadrature(exact).lines[0].get_data()
    assert nodes[0] == 1
    assert errors[0] == pytest.approx(exact.loglik - laplace.loglik, abs=2e-3)
    assert errors[-1] < 1e-8


def test_bad_options_are_named(cbpp):
    fit = cbpp.fit_ml()
    for call, message in [
        (lambda: pmglmm.plot_quadrature(fit, n_nodes=5), "n_nodes must list"),
        (lambda: pmglmm.plot_quadrature(fit, n_nodes=[]), "n_nodes must list"),
        (lambda: pmglmm.plot_effects(fit, random_seed="1"), "random_seed must be"),
        (lambda: pmglmm.plot_quadrature(fit, ax=np.empty(2, object)), "ax must be"),
        (lambda: pmglmm.check_integration(fit, random_seed=-1), "random_seed must be"),
        (lambda: pmglmm.recover_effects(fit), r"not a Fit.*\.effects"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_no_two_series_look_alike():
    wine = pmglmm.datasets.load("wine").assign(panel=lambda rows: np.arange(len(rows)) % 3)
    fit = pmglmm.Model("rating ~ temp + factor(panel)", wine, family="cumulative").fit_ml()
    lines = fit.plot_predictions("temp", by="panel").get_legend().get_lines()
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 15
