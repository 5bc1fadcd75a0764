import numpy as np
import pytest
from scipy import special, stats

import pmglmm
from tests.families.mean_variance.support import dense, dense_loglik, simulate
from tests.families.mean_variance.test_model import model_of

QUIET = {"progressbar": False, "random_seed": 0}
DATA = simulate(0, 25, 6, kappa=0.6)


@pytest.fixture(scope="module")
def model():
    return model_of(DATA, "y ~ 1 + (1|g)")


@pytest.fixture(scope="module")
def idata(model):
    return model.sample(draws=300, tune=200, chains=4, cores=1, **QUIET)


def flat(idata, name, group="posterior"):
    return idata[group][name].values.reshape(1200, -1)


def points(idata):
    return np.hstack([flat(idata, name) for name in ("coef", "sd", "sigma", "kappa")])


def test_the_posterior_surrounds_its_mode(model, idata):
    mode = model.fit_map()._estimate.values
    assert (np.abs(points(idata).mean(axis=0) - mode) < 0.7 * points(idata).std(axis=0)).all()


def test_pointwise_likelihoods_match_a_dense_grid(idata):
    for leave_out in ("cluster", "row"):
        pmglmm.compute_log_likelihood(idata, leave_out=leave_out, progressbar=False)
    level, *values = points(idata)[0]
    residuals = DATA.y.to_numpy()[:6] - level
    whole, rest = dense_loglik(residuals, *values), dense_loglik(residuals[1:], *values)
    assert flat(idata, "y", "log_likelihood")[0, 0] == pytest.approx(whole, abs=1e-7)
    assert flat(idata, "y_by_row", "log_likelihood")[0, 0] == pytest.approx(whole - rest, abs=1e-7)


def test_effects_and_new_rows_follow_the_model(model, idata):
    before = set(idata["posterior"].data_vars)
    pmglmm.recover_effects(idata, **QUIET)
    (name,) = set(idata["posterior"].data_vars) - before
    effects, ranks = flat(idata, name), []
    for (level, *values), drawn in zip(points(idata)[:300], effects[:, 0], strict=False):
        grid, terms = dense(DATA.y.to_numpy()[:6] - level, *values, n_points=1001)
        ranks.append(np.interp(drawn, grid, np.cumsum(special.softmax(terms))))
    assert stats.kstest(ranks, "uniform").pvalue > 0.001

    new = model.predict(idata, scale="observation", summary=False, random_seed=0)
    level, _, sigma, kappa = points(idata).T[:, :, None]
    own = effects[:, DATA.g]
    z = (new.values.reshape(1200, -1) - level - own) / (sigma * np.exp(kappa * own))
    np.testing.assert_allclose(z.std(axis=0), 1, atol=0.1)
