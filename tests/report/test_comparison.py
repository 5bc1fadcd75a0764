import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib import pyplot as plt

import pmglmm
from pmglmm.bayes.compat import get_groups, inference_data
from pmglmm.report.comparison import Comparison

pytestmark = pytest.mark.stack


def results(name, formula, family):
    model = pmglmm.Model(formula, pmglmm.datasets.load(name), family=family)
    idata = model.sample(method="independence", random_seed=0, progressbar=False)
    return {"ML": model.fit_ml(), "MAP": model.fit_map(), "posterior": idata}


@pytest.fixture(scope="module")
def cbpp():
    return results("cbpp", "cbind(cases, healthy) ~ period + (1|herd)", "binomial")


def test_the_table_holds_each_source_s_own_figures(cbpp):
    table = pmglmm.compare_estimates(cbpp, level=0.9).table
    draws = cbpp["posterior"]["posterior"]["coef"].sel(term="Intercept").values.ravel()
    coef, se = cbpp["ML"].coef["Intercept"], cbpp["ML"].se["Intercept"]
    distance = (coef - draws.mean()) / draws.std(ddof=1)
    expected = [coef, se, coef - 1.644854 * se, coef + 1.644854 * se, distance]
    np.testing.assert_allclose(table.loc["coef[Intercept]", "ML"], expected, rtol=1e-6)
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.05, 0.95]), 0]
    np.testing.assert_allclose(table.loc["coef[Intercept]", "posterior"], expected, rtol=1e-6)


def test_a_skewed_sd_with_few_clusters_is_pointed_out(cbpp):
    (note,) = pmglmm.compare_estimates(cbpp).notes
    assert "sd[Intercept|herd]" in note
    assert "skewed" in note


def test_many_clusters_need_no_note():
    found = results("ohio", "resp ~ age + smoke + (1|id)", "bernoulli")
    assert pmglmm.compare_estimates(found).notes == []


def test_a_mode_and_a_fixed_effects_fit_mix_in(cbpp):
    frame = pmglmm.datasets.load("cbpp")
    model = pmglmm.Model("cbind(cases, healthy) ~ period + (1|herd)", frame, family="binomial")
    mode = pmglmm.find_map(model.to_pymc(), compile_kwargs={"mode": "FAST_COMPILE"})
    comparison = pmglmm.compare_estimates(
        cbpp | {"mode": mode, "fixed": model.fit_ml(effects="fixed")}
    )
    table = comparison.table
    np.testing.assert_allclose(table.xs("mode", level=1), table.xs("MAP", level=1), atol=1e-3)
    assert list(table.xs("fixed", level=1).index) == [f"coef[period[p{k}]]" for k in (2, 3, 4)]
    axes = comparison.plot()
    assert [ax.get_title() for ax in axes] == list(table.index.unique("parameter"))
    assert [len(ax.lines) for ax in axes] == [3, 4, 4, 4, 3]
    plt.close("all")


def test_names_stay_text_in_html(cbpp):
    shown = pmglmm.compare_estimates({"<b>": cbpp["ML"], "p": cbpp["posterior"]})._repr_html_()
    assert "<b>" not in shown
    assert "&lt;b&gt;" in shown


@pytest.mark.parametrize("bad", [[], {}, {"prior": pm.Normal.dist()}])
def test_other_things_are_refused(bad):
    with pytest.raises(ValueError, match="results"):
        pmglmm.compare_estimates(bad)


def test_only_recovered_effects_are_left_out():
    draws = np.random.default_rng(0).normal(size=(1, 9, 2))
    variables = {
        "drug_effect": (("chain", "draw", "dose"), draws),
        "y_effect": (("chain", "draw", "y_cluster"), draws),
    }
    table = pmglmm.compare_estimates({"p": inference_data(posterior=xr.Dataset(variables))}).table
    assert list(table.index.unique("parameter")) == ["drug_effect[0]", "drug_effect[1]"]


def test_a_constant_such_as_a_correlation_matrix_s_diagonal_needs_no_note():
    draws = pd.DataFrame({"exact": np.ones(9), "rounded": 1 + 2e-16 * (np.arange(9) == 0)})
    point = pd.DataFrame({"estimate": 1.0, "se": [0.0, 3e-11]}, draws.columns)
    comparison = Comparison({"mode": point}, {"p": draws}, ("mode", "p"), 0.95)
    assert comparison.notes == []
    assert comparison.table["distance"].isna().all()
    comparison.plot()
    plt.close("all")


def test_a_gap_that_the_prior_causes_is_not_blamed_on_the_normal_approximation():
    frame, formula = pmglmm.datasets.load("ohio"), "resp ~ age + smoke + (1|id)"
    weak = pmglmm.Model(formula, frame, family="bernoulli")
    priors = {"coef[smoke]": pm.Normal.dist(0, 0.02)}
    firm = pmglmm.Model(formula, frame, family="bernoulli", priors=priors)
    idata = firm.sample(method="independence", random_seed=0, progressbar=False)
    bare = inference_data(posterior=get_groups(idata)["posterior"].drop_attrs())
    assert pmglmm.compare_estimates({"MAP": firm.fit_map(), "p": idata}).notes == []
    for fit, posterior, cause in [
        (weak.fit_ml(), idata, "uses no prior"),
        (weak.fit_map(), idata, "has other priors"),
        (weak.fit_map(), bare, "Other priors in fit may"),
    ]:
        notes = pmglmm.compare_estimates({"fit": fit, "p": posterior}).notes
        assert any("coef[smoke]" in note and cause in note for note in notes)
        assert not any("normal approximation" in note for note in notes)


def test_the_gap_of_the_posterior_s_own_mode_is_blamed_on_it(cbpp):
    (note,) = pmglmm.compare_estimates({"MAP": cbpp["MAP"], "p": cbpp["posterior"]}).notes
    assert note.startswith("A normal approximation misleads")
    assert "; MAP is" in note
