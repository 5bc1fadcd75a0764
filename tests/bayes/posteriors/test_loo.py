"""Pointwise log-likelihoods, the check of a rule, and reweighting."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pmglmm
from pmglmm import check_integration, compute_log_likelihood, reweight
from pmglmm.bayes.storage.posterior import groups, inference_data
from tests import oracles
from tests.bayes.posteriors.support import QUIET, cbpp, counts, kinds, sampled

pytestmark = pytest.mark.stack


def pointwise(idata, **options):
    return compute_log_likelihood(idata, progressbar=False, **options)["log_likelihood"]


def test_both_kinds_match_a_dense_grid():
    _, idata = sampled("intercept")
    pointwise(idata)
    found = pointwise(idata, leave_out="row").isel(chain=1, draw=3)
    (a, b), (sd,) = (idata["posterior"][name].values[1, 3] for name in ("coef", "sd"))

    def loglik(rows):
        eta = (a + b * rows.x + rows.o).values
        return oracles.dense_loglik(oracles.conditional("log", rows.y.values, eta), sd)

    for label, site in counts().groupby("g"):
        assert float(found["y"].sel(y_cluster=label)) == pytest.approx(loglik(site), abs=1e-5)
        exact = loglik(site) - loglik(site[1:])
        assert float(found["y_by_row"].sel(row=site.index[0])) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    "kind", kinds("intercept", "slopes", "nested", "gaussian", "gaussian_slopes", "ordered")
)
def test_pymc_computes_the_same_by_cluster(kind):
    model, idata = sampled(kind)
    options = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    pm.compute_log_likelihood(idata, model=model.to_pymc(), **options)
    ((name, theirs),) = groups(idata)["log_likelihood"].items()
    ours = pointwise(idata)[name]
    assert ours.attrs["leaves_out"] == "one cluster of g"
    assert list(ours[f"{name}_cluster"].values) == sorted(counts().g.unique())
    np.testing.assert_allclose(ours, theirs, atol=1e-8)
    by_row = pointwise(idata, leave_out="row")[f"{name}_by_row"]
    again = pointwise(idata, leave_out="row", model=model.to_pymc())[f"{name}_by_row"]
    xr.testing.assert_allclose(by_row, again)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_refuses_to_compare_the_two_kinds():
    one, other = sampled("cbpp", 50)[1], sampled("cbpp", 50)[1]
    pointwise(one)
    pointwise(other, leave_out="row")
    assert az.loo(one, pointwise=True).n_data_points == 15
    assert len(az.compare({"one": one, "again": one.copy()})) == 2
    with pytest.raises(ValueError, match="number of observations"):
        az.compare({"clusters": one, "rows": other})
    pointwise(other)
    with pytest.raises(TypeError, match="var_name"):
        az.loo(other)


def test_loo_says_what_it_leaves_out_of_crossed_clusters():
    model, idata = sampled("crossed")
    with pytest.raises(ValueError, match=r'ties all rows together.*leave_out="row"'):
        pointwise(idata)
    assert pointwise(idata, leave_out="row")["y_by_row"].attrs["leaves_out"] == "one row"
    split = counts().assign(h=lambda frame: frame.h + 6 * (frame.index >= 24))
    model = pmglmm.Model("y ~ x + (1|g) + (1|h)", split, family="poisson")
    draws = inference_data(posterior=groups(idata)["posterior"])
    with pytest.warns(pmglmm.DataWarning, match="one of 2 independent sets"):
        assert pointwise(draws, model=model)["y"].sizes["y_set"] == 2


def test_the_error_of_a_fit_matches_a_dense_grid():
    fit, exact = sampled("intercept")[0].fit_ml(n_nodes=1), 0.0
    for _, site in counts().groupby("g"):
        eta = (fit.coef["Intercept"] + fit.coef["x"] * site.x + site.o).values
        exact += oracles.dense_loglik(oracles.conditional("log", site.y.values, eta), *fit.sd)
    found = check_integration(fit)
    assert found.error == pytest.approx(fit.loglik - exact, abs=1e-6)
    assert "Laplace" in repr(found)
    assert "Laplace" in found._repr_html_()


@pytest.mark.parametrize("kind", kinds("intercept", "slopes", "nested", "gaussian"))
def test_auto_keeps_its_promise(kind):
    model, idata = sampled(kind)
    checks = [model.fit_map(), idata]
    for found in [*map(check_integration, checks), check_integration(idata, model=model.to_pymc())]:
        assert abs(found.error) < 1e-3
        assert np.isnan(found.pareto_k)


def test_a_broken_promise_warns(monkeypatch):
    model, idata = sampled("cbpp")
    monkeypatch.setattr("pmglmm.integration.intercept.methods.USUAL_DEPTH", 2.0)
    monkeypatch.setattr("pmglmm.integration.intercept.methods.DEPTH_MARGIN", 0.0)
    with model.to_pymc() as context, pytest.warns(pmglmm.AccuracyWarning, match="finer rule"):
        check_integration(idata, model=context)


def test_laplaces_error_on_the_salamanders():
    data = pmglmm.datasets.load("salamander_summer")
    model = pmglmm.Model("mate ~ wsf * wsm + (1|female) + (1|male)", data, family="bernoulli")
    laplace = check_integration(model.fit_ml(), random_seed=0)
    complete = check_integration(model.fit_ml(approximation="complete"), random_seed=0)
    assert laplace.error < -0.1
    # -66.131 against -66.155, by an independent importance sampler.
    assert complete.error == pytest.approx(0.024, abs=0.01 + 3 * complete.se)
    assert "importance sampling" in repr(laplace)


def test_reweighting_laplace_gives_the_exact_posterior():
    data = pmglmm.datasets.load("ohio")
    data = data[data.id.isin(data.id.unique()[::6])]
    priors = {"coef": pm.Normal.dist(-2, 0.3), "sd": pm.HalfNormal.dist(2.5)}
    model = pmglmm.Model("resp ~ 1 + (1|id)", data, family="bernoulli", priors=priors)
    idata = model.sample(method="independence", n_nodes=1, draws=2000, **QUIET)
    before = groups(idata)["posterior"].copy(deep=True)
    better = reweight(idata, **QUIET)
    assert groups(idata)["posterior"].identical(before)
    assert check_integration(idata).spread > 0.1

    coef, sd, u = np.linspace(-4, 0, 61)[:, None], np.arange(0.05, 5, 0.05), np.arange(-8, 8, 0.2)
    total = stats.norm.logpdf(coef, -2, 0.3) + stats.halfnorm.logpdf(sd, 0, 2.5)
    p = special.expit(coef[..., None] + sd[:, None] * u)
    for k, n in data.groupby("id").resp.sum().value_counts().items():
        total += n * np.log(p**k * (1 - p) ** (4 - k) @ stats.norm.pdf(u))
    exact, draws = special.softmax(total).sum(axis=0) @ sd, better["posterior"]["sd"].values[..., 0]
    assert abs(draws.mean() - exact) < 4 * az.mcse(draws) < abs(before["sd"].values.mean() - exact)
    assert better["posterior"].attrs["reweighting_pareto_k"] < 0.7
    assert "log_marginal_likelihood" not in better["sample_stats"].attrs
    assert "log_marginal_likelihood" in idata["sample_stats"].attrs


def test_reweighting_keeps_each_draw_whole(tmp_path):
    _, idata = sampled("crossed", 100)
    pointwise(idata, leave_out="row")
    better = reweight(idata, **QUIET)
    carried = better["log_likelihood"]["y_by_row"]
    assert not carried.equals(idata["log_likelihood"]["y_by_row"])
    xr.testing.assert_allclose(carried, pointwise(better, leave_out="row")["y_by_row"])
    better.to_netcdf(tmp_path / "better.nc")
    with pytest.raises(ValueError, match="already"):
        reweight(better)


def test_reweighting_resamples_log_prior_but_not_the_priors_draws():
    _, idata = sampled("cbpp", 100, n_nodes=1)
    found = groups(idata)
    sd = found["posterior"]["sd"]
    added = {"log_prior": xr.Dataset({"sd": -(sd**2)}), "prior": xr.Dataset({"sd": sd})}
    better = groups(reweight(inference_data(**found, **added), **QUIET))
    assert not better["posterior"]["sd"].equals(sd)
    xr.testing.assert_equal(better["log_prior"]["sd"], -(better["posterior"]["sd"] ** 2))
    xr.testing.assert_equal(better["prior"]["sd"], sd)


@pytest.mark.parametrize("wrap", [lambda _, labels: labels, pm.Data], ids=["constant", "data"])
def test_clusters_of_one_row_keep_their_labels(wrap):
    labels, y = np.array([5, 3, 9, 1, 7, 2]), np.array([0, 1, 2, 30, 4, 6])
    with pm.Model(coords={"row": list("abcdef")}):
        clusters, eta = wrap("g", labels), pm.Normal("b")
        pmglmm.RandomIntercept(
            "y", eta=eta, sd=0.5, groups=clusters, family="poisson", observed=y, dims="row"
        )
        draws = xr.Dataset({"b": (("chain", "draw"), [[0.0]])}, {"chain": [0], "draw": [0]})
        idata = inference_data(posterior=draws)
        pm.compute_log_likelihood(idata, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"})
        theirs = idata["log_likelihood"]["y"].sel(row=list("abcdef")).values.ravel()
        ours = pointwise(idata)["y"].sel(y_cluster=labels).values.ravel()
    exact = [
        oracles.dense_loglik(oracles.conditional("log", k, np.zeros(1)), 0.5) for k in y[:, None]
    ]
    np.testing.assert_allclose([theirs, ours], [exact, exact], atol=1e-5)


def test_poor_weights_warn():
    _, idata = sampled("cbpp", 100, n_nodes=1)
    draws = groups(idata)["posterior"]
    draws["coef"], draws["sd"] = draws["coef"] * 0 - 6, (3 * draws["sd"]) ** 5
    data = pmglmm.datasets.load("cbpp")
    model = cbpp(data.assign(herd=data.index)).to_pymc(n_nodes=1)
    bare = inference_data(posterior=draws)
    with pytest.warns(pmglmm.AccuracyWarning, match="Pareto k"):
        reweight(bare, model=model, **QUIET)


def test_what_has_no_answer_raises():
    model, idata = sampled("cbpp")
    bare = inference_data(posterior=groups(idata)["posterior"].drop_attrs())
    for call, message in [
        (lambda: reweight(idata), "no error to correct"),
        (lambda: check_integration(bare, model=model), "n_nodes"),
        (lambda: check_integration(sampled("intercept")[0].fit_ml(effects="fixed")), "no integral"),
        (lambda: check_integration(idata, n_samples=3), "n_samples"),
        (lambda: compute_log_likelihood(idata, leave_out="rows"), 'Did you mean "row"'),
        (lambda: compute_log_likelihood(idata, n_threads=0), "n_threads"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
