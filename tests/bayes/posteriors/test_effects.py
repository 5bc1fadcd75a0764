"""Recovering the effects, by every route and from a saved file."""

import tracemalloc

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import special, stats

import pmglmm
from pmglmm.bayes.given import given_effects
from pmglmm.bayes.storage.posterior import groups, inference_data, set_group, storable
from tests import oracles
from tests.bayes.posteriors.support import FORMULAS, QUIET, cbpp, counts, kinds, sampled

pytestmark = pytest.mark.stack


def test_each_draw_of_an_effect_is_conditional_on_its_own_parameters():
    _, idata = sampled("intercept", 50)
    assert pmglmm.recover_effects(idata, **QUIET) is idata
    draws, uniform = az.extract(idata), []
    for label, site in counts().groupby("g"):
        for i in range(100):
            (a, b), (sd,) = draws["coef"].values[:, i], draws["sd"].values[:, i]
            given = oracles.conditional("log", site.y.values, (a + b * site.x + site.o).values)
            grid = np.linspace(-5, 5, 1001)
            share = special.softmax(given(grid) + stats.norm.logpdf(grid, 0, sd))
            effect = draws["y_effect"].sel(y_cluster=label).values[i]
            uniform.append(np.interp(effect, grid, np.cumsum(share) - share / 2))
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("kind", kinds(*FORMULAS))
def test_every_route_gives_the_same_effects(kind, tmp_path):
    model, idata = sampled(kind)
    idata.to_netcdf(tmp_path / "saved.nc")
    first = groups(pmglmm.recover_effects(idata, n_threads=1, **QUIET))["posterior"]
    names = [name for name in first.data_vars if name.endswith("_effect")]
    assert len(names) == FORMULAS[kind][0].count("|") + (kind == "nested")
    for given in (None, model, model.to_pymc()):
        loaded = pmglmm.recover_effects(az.from_netcdf(tmp_path / "saved.nc"), model=given, **QUIET)
        for name in names:
            xr.testing.assert_allclose(loaded["posterior"][name], first[name], atol=1e-3)
    idata.to_netcdf(tmp_path / "with_effects.nc")


@pytest.mark.parametrize("kind", kinds("slopes", "nested", "crossed"))
def test_joint_effects_have_the_conditional_moments(kind):
    model, idata = sampled(kind)
    fit, draws = model.fit_map(), groups(idata)["posterior"].isel(draw=[0] * 150)
    for name in draws.data_vars:
        draws[name] = draws[name] * 0 + getattr(fit, name).to_numpy()
    set_group(idata, "posterior", draws.assign_coords(draw=range(150)))
    found = pmglmm.recover_effects(idata, summary=True, **QUIET)["y_g_effect"]
    exact = fit.effects["g"]
    for ours, theirs in (
        [(found[k], exact[k]) for k in ("Intercept", "x")] if kind == "slopes" else [(found, exact)]
    ):
        assert ((ours["mean"] - theirs["mean"]).abs() < 4 * theirs["sd"] / 300**0.5).all()
        np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.17)


def test_threads_change_nothing_and_a_summary_describes_the_same_draws():
    _, idata = sampled("cbpp", 1000)
    frame = pmglmm.recover_effects(idata, summary=True, level=0.9, **QUIET)["y_effect"]
    assert "y_effect" not in idata["posterior"]
    one, three = (
        pmglmm.recover_effects(idata, n_threads=n, **QUIET)["posterior"]["y_effect"] for n in (1, 3)
    )
    assert one.equals(three)
    draws = one.values.reshape(2000, -1)
    assert list(frame.index) == sorted(pmglmm.datasets.load("cbpp").herd.unique())
    np.testing.assert_allclose(frame[["mean", "sd"]].T, [draws.mean(0), draws.std(0)], atol=1e-12)
    limits = np.quantile(draws, [0.05, 0.95], axis=0)
    np.testing.assert_allclose(frame[["lower", "upper"]].T, limits, atol=0.04)


def own_model(n_clusters=8):
    frame = counts(n_clusters)
    codes = pd.factorize(frame.g)[0] + 100
    with pm.Model(coords={"arm": ["a", "b"]}) as model:
        x, sd = pm.Data("x", frame.x.values), pm.HalfNormal("sd", dims="arm")
        eta = pm.Deterministic("eta", pm.Normal("a") + 0.3 * x)
        shared = {"eta": eta, "groups": pm.Data("g", codes), "family": "poisson"}
        pmglmm.RandomIntercept("y", sd=sd[codes % 2], observed=frame.y.values, **shared)
    return model, frame


def own_posterior(frame, n_draws=40):
    draws = {
        "a": (("chain", "draw"), np.ones((1, n_draws))),
        "sd": (("chain", "draw", "arm"), np.tile([1e-9, 1.0], (1, n_draws, 1))),
    }
    return inference_data(
        posterior=xr.Dataset(draws, {"chain": [0], "draw": range(n_draws), "arm": ["a", "b"]}),
        observed_data=xr.Dataset({"y": ("i", frame.y.values)}),
        constant_data=xr.Dataset({"x": ("i", frame.x.values)}),
    )


def test_a_pymc_model_in_context_with_an_sd_per_cluster():
    model, frame = own_model()
    with model:
        effects = pmglmm.recover_effects(own_posterior(frame), **QUIET)["posterior"]["y_effect"]
    assert list(effects["y_cluster"]) == list(range(100, 108))
    assert abs(effects[..., ::2]).max() < 1e-8
    assert effects[..., 1::2].std("draw").min() > 0.05


def test_effects_do_not_overwrite_a_variable_of_the_model():
    model, frame = own_model()
    with model:
        pm.Normal("y_effect")
        with pytest.raises(ValueError, match='has a variable "y_effect"'):
            pmglmm.recover_effects(own_posterior(frame), **QUIET)


@pytest.mark.filterwarnings("ignore::pmglmm.ConvergenceWarning")
def test_a_factor_with_a_slash_in_its_name(tmp_path):
    frame = counts().rename(columns={"g": "a/b"})
    model = pmglmm.Model("y ~ x + (x|`a/b`)", frame, family="gaussian")
    idata = model.sample(method="independence", draws=5, tune=0, **QUIET)
    pmglmm.recover_effects(idata, **QUIET).to_netcdf(tmp_path / "a.nc")
    assert "y_a_b_effect" in given_effects(idata, model=model.to_pymc()).named_vars
    term = pmglmm.Term("a/b", groups=[1, 2], sd=1.0)
    with pm.Model(), pytest.raises(ValueError, match='without "/"'):
        pmglmm.MixedEffects("y", eta=0.0, terms=[term], family="poisson")


def test_the_memory_of_a_summary_does_not_grow_with_the_draws():
    model, frame = own_model(1000)
    peaks = []
    for n_draws in (8, 100, 400):  # the first loads the kernels
        idata = own_posterior(frame, n_draws)
        tracemalloc.start()
        pmglmm.recover_effects(idata, model=model, summary=True, n_threads=1, **QUIET)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.3 * 300 * 1000 * 8


def test_a_selection_without_chains_or_draws_is_refused():
    model, idata = sampled("cbpp")
    for part in (idata.sel(chain=0), idata.sel(draw=slice(99, None))):
        with pytest.raises(ValueError, match="no posterior with chains and draws"):
            pmglmm.recover_effects(part)
        with pytest.raises(ValueError, match="no posterior with chains and draws"):
            pmglmm.compare_estimates({"part": part})
    with pytest.raises(ValueError, match="no posterior with chains and draws"):
        given_effects(None, model=model.to_pymc())


def test_an_absurd_array_is_refused(monkeypatch):
    monkeypatch.setattr("pmglmm.bayes.posteriors.sampled.MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="summary=True"):
        pmglmm.recover_effects(sampled("cbpp")[1])
    monkeypatch.setattr("pmglmm.bayes.posteriors.tally.MOST_QUANTITIES", 10)
    with pytest.raises(ValueError, match="15 effects is past the limit"):
        pmglmm.recover_effects(sampled("cbpp")[1], summary=True)


def test_another_model_raises():
    _, idata = sampled("cbpp")
    data = pmglmm.datasets.load("cbpp")
    for model, message in [
        (cbpp(link="probit"), "link"),
        (cbpp(mixing="cauchy"), "terms"),
        (cbpp(data.assign(healthy=data.healthy + 1)), "trials"),
        (cbpp(data.assign(herd=np.roll(data.herd, 1))), "clusters"),
        (cbpp(formula="cbind(cases, healthy) ~ 1 + (1|herd)"), '"coef"'),
        (cbpp(link="probit").to_pymc(), "link"),
        (cbpp(data.assign(cases=data.cases + 1)).to_pymc(), "observed_data"),
        (pm.Model(), "RandomIntercept"),
        ("cbpp", "not a str"),
    ]:
        with pytest.raises(ValueError, match=message):
            pmglmm.recover_effects(idata, model=model)


def test_a_changed_pymc_model_or_posterior_raises():
    model, frame = own_model()
    idata = own_posterior(frame)
    draws = groups(idata)["posterior"]
    with pytest.raises(ValueError, match="with model:"):
        pmglmm.recover_effects(idata)
    with pytest.raises(ValueError, match="no posterior"):
        pmglmm.recover_effects(draws, model=model)
    for changed, message in [
        (draws.drop_vars("a"), 'no "a"'),
        (draws.isel(arm=[0]), "shape"),
        (draws.isel(arm=[1, 0]), "other labels"),
    ]:
        with pytest.raises(ValueError, match=message):
            pmglmm.recover_effects(inference_data(posterior=changed), model=model)
    pm.set_data({"x": frame.x.values + 1}, model=model)
    with pytest.raises(ValueError, match='"x" has other values'):
        pmglmm.recover_effects(idata, model=model)


def test_a_later_format_or_a_damaged_one_is_refused():
    _, idata = sampled("cbpp")
    set_group(idata, "pmglmm_model", groups(idata)["pmglmm_model"].drop_vars("x"))
    with pytest.raises(ValueError, match="damaged"):
        pmglmm.recover_effects(idata)
    idata["posterior"].attrs["pmglmm_format"] = 3
    with pytest.raises(ValueError, match="Upgrade pmglmm"):
        pmglmm.recover_effects(idata)


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index([1, "1", (2, 3)], tupleize_cols=False),
        pd.Index(["é", "b"], dtype="string"),
        pd.Index([2**62 + 1, 3], dtype="Int64"),
        pd.Index([False, True]),
        pd.date_range("2020", periods=2),
        pd.date_range("2020", periods=2, tz="UTC"),
    ],
)
def test_labels_of_any_type_survive_a_file(labels, tmp_path):
    xr.Dataset(coords={"c": storable(labels)}).to_netcdf(tmp_path / "c.nc", engine="h5netcdf")
    loaded = xr.load_dataset(tmp_path / "c.nc")["c"].values
    assert np.array_equal(loaded, storable(labels))
    assert len(set(loaded)) == len(labels)


@pytest.mark.filterwarnings("ignore:groups .* already exist")
def test_pymcs_predictions_and_arvizs_plots(tmp_path):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    model, idata = sampled("cbpp", 50)
    pmglmm.recover_effects(idata, **QUIET)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        known = given_effects(idata, model=model.to_pymc())
        pm.sample_posterior_predictive(idata, model=known, extend_inferencedata=True, **QUIET)
    trials = pmglmm.datasets.load("cbpp").eval("cases + healthy")
    expected = model.predict(idata)["mean"] * trials
    drawn = idata["posterior_predictive"]["y"].mean(["chain", "draw"])
    np.testing.assert_allclose(drawn, expected, atol=0.8)
    pmglmm.recover_effects(idata, **QUIET)  # the stored model has survived

    plot_ppc = az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_rootogram
    for plot, options in [
        (az.plot_trace, {"var_names": ["sd"]}),
        (az.plot_forest, {"var_names": ["y_effect"], "combined": True}),
        (plot_ppc, {}),
    ]:
        plot(idata, **options)
        assert any(axes.has_data() for axes in plt.gcf().axes)
        plt.savefig(tmp_path / f"{plot.__name__}.png", dpi=50)
        plt.close("all")
