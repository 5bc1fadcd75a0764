import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmglmm
from tests.families.mean_variance.support import dense_loglik, simulate

FORMULA = "y ~ x + (1|g)"


def model_of(data, formula=FORMULA, **options):
    return pmglmm.Model(formula, data, family="mean_variance", **options)


@pytest.fixture(scope="module")
def data():
    return simulate(0, 20, 6, sigma=0.7, kappa=0.6, slope=2.0)


@pytest.fixture(scope="module")
def fit(data):
    return model_of(data).fit_ml()


def test_simulated_parameters_are_recovered():
    found = model_of(simulate(1, 2000, 4, sd=0.8, sigma=1.3, kappa=-0.7, slope=2.0)).fit_ml()
    estimate = found._estimate
    errors = np.sqrt(estimate.covariance.diagonal())
    assert (np.abs(estimate.values - [1.0, 2.0, 0.8, 1.3, -0.7]) < 3 * errors).all()
    assert errors.max() < 0.04


def test_the_fit_has_the_likelihood_of_a_dense_grid(data, fit):
    residuals = (data.y - fit.predict(given="typical")).groupby(data.g)
    exact = sum(dense_loglik(r.to_numpy(), fit.sd.iloc[0], *fit.aux) for _, r in residuals)
    assert fit.loglik == pytest.approx(exact, abs=1e-6)


def test_mirrored_data_give_a_kappa_of_zero_and_the_gaussian_fit():
    half = simulate(2, 10, 5, slope=1.0)
    both = pd.concat([half, half.assign(y=-half.y, x=-half.x, g=half.g + 10)], ignore_index=True)
    found, plain = model_of(both).fit_ml(), pmglmm.Model(FORMULA, both, family="gaussian").fit_ml()
    assert found.aux.tolist() == pytest.approx([plain.aux["sigma"], 0], abs=1e-6)
    assert [found.loglik, *found.coef, *found.sd] == pytest.approx(
        [plain.loglik, *plain.coef, *plain.sd], abs=1e-6
    )


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("method", ["fit_ml", "fit_map"])
def test_the_units_of_the_response_do_not_matter(data, method, unit):
    one, other = (getattr(model_of(d), method)() for d in (data, data.assign(y=data.y * unit)))
    assert other.aux.tolist() == pytest.approx(one.aux * [unit, 1 / unit], rel=1e-5)


def test_anova_tests_kappa_off_the_boundary(data, fit):
    plain = pmglmm.Model(FORMULA, data, family="gaussian").fit_ml()
    expected = stats.chi2.sf(2 * (fit.loglik - plain.loglik), 1)
    assert pmglmm.anova(plain, fit)["p_value"].iloc[1] == pytest.approx(expected, abs=0)
    lower, upper = fit.confint().loc["kappa", ["lower", "upper"]]
    assert 0 < lower < fit.aux["kappa"] < upper


def test_simulation_and_residuals_have_each_clusters_own_sd(data, fit):
    effect = fit.effects["g"]["mode"].to_numpy()[data.g]
    spread = fit.aux["sigma"] * np.exp(fit.aux["kappa"] * effect)
    typical = fit.predict(given="typical").to_numpy()
    np.testing.assert_allclose(fit.predict(), typical + effect)
    for kind in ("pearson", "deviance"):
        expected = (data.y - typical - effect) / spread
        np.testing.assert_allclose(fit.residuals(kind=kind), expected, atol=1e-7)
    known = fit.simulate(given="cluster", n_replicates=2000, random_seed=0)
    np.testing.assert_allclose(known.std(axis=1), spread, rtol=0.08)
    new = fit.simulate(n_replicates=2000, random_seed=0).to_numpy() - typical[:, None]
    assert_follows_the_model(new.T.reshape(-1, 6), fit.sd.iloc[0], *fit.aux)


def assert_follows_the_model(clusters, sd, sigma, kappa):
    """The log of a cluster's sd has the covariance kappa sd² with its mean."""
    variance = clusters.var(axis=1, ddof=1)
    assert variance.mean() == pytest.approx(sigma**2 * np.exp(2 * (kappa * sd) ** 2), rel=0.1)
    covariance = np.cov(clusters.mean(axis=1), np.log(variance) / 2)[0, 1]
    assert covariance == pytest.approx(kappa * sd**2, rel=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: model_of(d, "y ~ x + (x|g)").fit_ml(), "needs one intercept"),
        (lambda d: model_of(d, mixing="cauchy").fit_ml(), 'needs mixing="normal"'),
        (lambda d: model_of(d).fit_ml(effects="fixed"), "does not serve"),
        (lambda d: model_of(d).fit_ml(reml=True), "reml=True needs"),
        (lambda d: model_of(d).fit_ml(approximation="complete"), "does not serve"),
        (lambda d: model_of(d).test_clustering(), "does not serve"),
        (lambda d: model_of(d).fit_ml().icc(), "does not serve"),
    ],
)
def test_refusals(data, call, message):
    with pytest.raises(ValueError, match=message):
        call(data)


def test_unequal_variances_without_unequal_means_are_a_doubtful_fit():
    data = simulate(0, 30, 10, sd=0.0)
    spread = np.exp(np.random.default_rng(1).normal(size=30))[data.g]
    centred = data.y - data.groupby("g").y.transform("mean")
    with pytest.warns(pmglmm.PmglmmWarning):
        model_of(data.assign(y=centred * spread), "y ~ (1|g)").fit_ml()


@pytest.mark.parametrize("seed", range(8))
def test_a_strong_kappa_is_not_lost_on_the_ridge_of_the_other_sign(seed):
    found = model_of(simulate(seed, kappa=1.5)).fit_ml()
    assert found.aux["kappa"] == pytest.approx(1.5, abs=0.4)
