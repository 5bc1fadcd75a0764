"""Predictions from a posterior."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pmglmm
from pmglmm.bayes.storage.posterior import groups, inference_data
from tests.bayes.posteriors.support import QUIET, counts, sampled

pytestmark = pytest.mark.stack
NEW = pd.DataFrame(
    {"g": ["site 3", "far", "far", "farther"], "x": [0.5, 1.0, 1.0, 1.0], "o": 0.2, "h": 2},
    index=list("abcd"),
)


def parts(idata):
    draws = idata["posterior"]
    coef = draws["coef"].values
    return draws, coef[..., :1] + coef[..., 1:] * NEW.x.values, draws["sd"].values


def test_each_kind_of_cluster_has_its_formula():
    model, idata = sampled("intercept")
    draws, eta, sd = parts(pmglmm.recover_effects(idata, **QUIET))
    typical, own = np.exp(eta + 0.2), draws["y_effect"].sel(y_cluster=["site 3"]).values
    population = typical * np.exp(sd**2 / 2)
    cluster = np.where([True, False, False, False], typical * np.exp(own), population)
    for given, exact in {"typical": typical, "population": population, "cluster": cluster}.items():
        np.testing.assert_allclose(model.predict(idata, NEW, given=given, summary=False), exact)
    frame = model.predict(idata, NEW, given="typical", scale="link")
    assert list(frame) == ["mean", "sd", "lower", "upper"]
    assert list(frame.index) == list("abcd")
    np.testing.assert_allclose(frame["mean"], eta.mean(axis=(0, 1)) + 0.2)


@pytest.mark.one_stack
def test_slopes_and_a_crossed_factor_that_is_partly_known():
    model, idata = sampled("slopes")
    draws, eta, sd = parts(pmglmm.recover_effects(idata, **QUIET))
    found = model.predict(idata, NEW, summary=False).values
    own = draws["y_g_effect"].sel(y_g_cluster="site 3").values @ [1, 0.5]
    variance = (sd**2).sum(axis=-1) + 2 * sd.prod(axis=-1) * draws["corr"].values[..., 0]
    np.testing.assert_allclose(np.log(found[..., 0]), eta[..., 0] + own)
    np.testing.assert_allclose(np.log(found[..., 1]), eta[..., 1] + variance / 2)

    model, idata = sampled("crossed")
    draws, eta, _ = parts(pmglmm.recover_effects(idata, **QUIET))
    known = draws["y_h_effect"].sel(y_h_cluster=2) + draws["sd"].sel(effect="Intercept|g") ** 2 / 2
    found = model.predict(idata, NEW, summary=False).values
    np.testing.assert_allclose(np.log(found[..., 1]), eta[..., 1] + known)


def test_new_observations_share_the_effect_of_their_new_cluster():
    model, idata = sampled("gaussian")
    draws = groups(idata)["posterior"].isel(draw=[0] * 1000).assign_coords(draw=range(1000))
    fixed = inference_data(posterior=draws * 0 + 1)
    y = model.predict(fixed, NEW, scale="observation", summary=False, random_seed=0)
    covariance = np.cov(y.values.reshape(-1, 4).T)[1:, 1:]
    np.testing.assert_allclose(covariance, [[2, 1, 0], [1, 2, 0], [0, 0, 2]], atol=0.2)
    alone = model.predict(fixed, NEW[["x"]], given="population", scale="observation", random_seed=0)
    np.testing.assert_allclose(alone["upper"], stats.norm.ppf(0.975, 1 + NEW.x, 2**0.5), atol=0.3)


def test_categories_have_a_column_each():
    model, idata = sampled("ordered")
    draws = idata["posterior"]
    below = special.expit(draws["threshold"].values[..., :1] - draws["coef"].values * NEW.x.values)
    frame = model.predict(idata, NEW, given="typical")
    np.testing.assert_allclose(frame["mean"]["low"], below.mean(axis=(0, 1)))
    found = model.predict(idata, summary=False, random_seed=0)
    assert list(found["category"].values) == ["low", "mid", "high"]
    np.testing.assert_allclose(found.sum("category"), 1)


def test_many_rows_are_tallied_to_the_same_summary(monkeypatch):
    model, idata = sampled("cbpp", 1000)
    whole = model.predict(idata, random_seed=0)
    monkeypatch.setattr("pmglmm.bayes.formula.prediction.MOST_CELLS", 0)
    np.testing.assert_allclose(model.predict(idata, random_seed=0), whole, rtol=0.06)
    assert "y_effect" not in idata["posterior"]


def test_missing_values_and_bad_requests():
    model, idata = sampled("cbpp")
    new = pmglmm.datasets.load("cbpp").head(3)[["period", "herd"]]
    with pytest.warns(pmglmm.DataWarning, match="missing"):
        frame = model.predict(idata, new.assign(period=["p1", None, "p2"]))
    assert list(frame["mean"].isna()) == [False, True, False]
    for options, message in [
        ({"scale": "observation"}, "needs the trials"),
        ({"given": "new"}, "given='new'"),
        ({"level": 95}, "level"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(idata, new, **options)
    with pytest.raises(ValueError, match="sampled from"):
        model.predict(sampled("intercept")[1])


def test_an_infinite_mean_warns():
    model = pmglmm.Model("y ~ x + offset(o) + (1|g)", counts(), family="poisson", mixing="cauchy")
    idata = inference_data(posterior=groups(sampled("intercept")[1])["posterior"])
    with pytest.warns(pmglmm.DegenerateFitWarning, match="too heavy"):
        assert np.isinf(model.predict(idata, NEW, given="population")["mean"]).all()


@pytest.mark.parametrize(
    ("x", "options"),
    [
        (1e5, {}),
        (1e5, {"given": "typical", "summary": False}),
        (1e5, {"given": "population"}),
        (500.0, {"given": "typical"}),  # the draws are finite, but not their squares
        (60.0, {"scale": "observation"}),  # too large a count to draw
    ],
)
@pytest.mark.parametrize("most_cells", [0, 10**6])
def test_an_overflow_warns_and_names_its_row(x, options, most_cells, monkeypatch):
    monkeypatch.setattr("pmglmm.bayes.formula.prediction.MOST_CELLS", most_cells)
    model, idata = sampled("intercept", 50)
    draws = groups(idata)["posterior"]
    draws["coef"].loc[{"term": "x"}] = np.linspace(0.9, 1.1, 50)
    new = pd.DataFrame({"x": [0.0, x], "o": 0.0, "g": "site 9"}, index=["near", "far"])
    with pytest.warns(pmglmm.DegenerateFitWarning, match="overflows, in 1 of 2 .* far") as caught:
        found = model.predict(inference_data(posterior=draws), new, **options)
    assert len(caught) == 1
    near, far = found.values.T if found.ndim == 3 else found.values
    assert np.isfinite(near).all()
    assert not np.isfinite(far).all()


def test_an_overflow_is_not_blamed_on_heavy_tails():
    model = pmglmm.Model("y ~ x + offset(o) + (1|g)", counts(), family="poisson", mixing="logistic")
    draws = groups(sampled("intercept")[1])["posterior"]
    idata = inference_data(posterior=draws.assign(sd=draws["sd"] * 0 + 0.5))
    with pytest.warns(pmglmm.DegenerateFitWarning, match="overflows") as caught:
        model.predict(idata, pd.DataFrame({"x": [0.0], "o": 1000.0}), given="population")
    assert len(caught) == 1


@pytest.mark.parametrize("summary", [True, False])
def test_too_many_predictions_are_refused(summary, monkeypatch):
    monkeypatch.setattr("pmglmm.bayes.formula.prediction.MOST_CELLS", 0)
    monkeypatch.setattr("pmglmm.bayes.posteriors.tally.MOST_QUANTITIES", 10)
    monkeypatch.setattr("pmglmm.bayes.posteriors.sampled.MOST_BYTES", 1000)
    model, idata = sampled("intercept")
    with pytest.raises(ValueError, match=r"48 predictions .* limit"):
        model.predict(idata, summary=summary)
