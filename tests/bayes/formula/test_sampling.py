import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pmglmm
from pmglmm.bayes.storage.posterior import flat_draws
from pmglmm.core.pareto import pareto_k
from tests import oracles

pytestmark = pytest.mark.stack
QUIET = {"progressbar": False, "random_seed": 1}

# Mean, sd and the mean's error of each coefficient and then of sd, under Normal(0, 2.5) and
# HalfNormal(2.5) priors, by importance sampling of a dense-grid likelihood.
POSTERIORS = {
    ("cbpp", "cbind(cases, healthy) ~ period + (1|herd)", "binomial"): [
        (-1.4179, 0.25989, 0.0020),
        (-0.98129, 0.30778, 0.0024),
        (-1.125, 0.32671, 0.0026),
        (-1.5762, 0.42304, 0.0034),
        (0.76397, 0.22542, 0.0018),
    ],
    ("epil", "y ~ lbase * trt + lage + V4 + (1|subject)", "poisson"): [
        (1.8269, 0.11453, 0.0009),
        (0.88465, 0.14087, 0.0011),
        (-0.33403, 0.15898, 0.0013),
        (0.46223, 0.37153, 0.0030),
        (-0.16283, 0.05445, 0.0005),
        (0.33624, 0.21848, 0.0018),
        (0.54809, 0.06698, 0.0005),
    ],
    ("ohio", "resp ~ age + smoke + (1|id)", "bernoulli"): [
        (-3.1066, 0.21943, 0.0016),
        (-0.17572, 0.067793, 0.0005),
        (0.38407, 0.27393, 0.0021),
        (2.1885, 0.18689, 0.0014),
    ],
}


def plain_priors():
    return {"coef": pm.Normal.dist(0, 2.5), "sd": pm.HalfNormal.dist(2.5)}


def cbpp(formula="cbind(cases, healthy) ~ period + (1|herd)", **options):
    return pmglmm.Model(formula, pmglmm.datasets.load("cbpp"), family="binomial", **options)


@pytest.mark.parametrize("method", ["nuts", "independence"])
@pytest.mark.parametrize("case", POSTERIORS, ids=lambda case: case[0])
def test_the_posterior_matches_importance_sampling(case, method):
    name, formula, family = case
    model = pmglmm.Model(formula, pmglmm.datasets.load(name), family=family, priors=plain_priors())
    draws = flat_draws(model.sample(method=method, cores=1, **QUIET), model._prior.parameters)
    for series, (mean, sd, error) in zip(np.moveaxis(draws, -1, 0), POSTERIORS[case], strict=True):
        assert abs(series.mean() - mean) < 4 * np.hypot(az.mcse(series), error)
        error_of_sd = az.mcse((series - series.mean()) ** 2) / (2 * sd)
        assert abs(series.std() - sd) < 4 * np.hypot(error_of_sd, error)


@pytest.mark.parametrize("method", ["nuts", "independence"])
def test_a_posterior_is_labelled_and_does_not_depend_on_the_cores(method):
    one, two = (cbpp().sample(method=method, draws=300, cores=n, **QUIET) for n in (1, 2))
    assert one["posterior"]["coef"].equals(two["posterior"]["coef"])
    assert list(az.summary(one).index) == [
        *("coef[Intercept]", "coef[period[p2]]", "coef[period[p3]]", "coef[period[p4]]"),
        "sd[Intercept|herd]",
    ]
    assert one.attrs["pmglmm_format"] == 1


def test_the_marginal_likelihood_matches_a_grid():
    frame = pmglmm.datasets.load("cbpp")
    model = cbpp("cbind(cases, healthy) ~ 1 + (1|herd)", priors=plain_priors())
    found = model.sample(method="independence", **QUIET)["sample_stats"].attrs
    coef, sd = np.linspace(-4, 0, 41), np.arange(0.05, 3, 0.1)
    total = stats.norm.logpdf(coef, 0, 2.5)[:, None] + stats.halfnorm.logpdf(sd, 0, 2.5)
    level = np.arange(-14, 8, 0.02)
    mixing = stats.norm.logpdf(level, coef[:, None, None], sd[:, None]) + np.log(0.02)
    for _, herd in frame.groupby("herd"):
        y, trials = herd.cases.to_numpy(), (herd.cases + herd.healthy).to_numpy()
        given = oracles.conditional("logit", y, np.zeros(len(y)), trials)(level)
        total += special.logsumexp(given + mixing, axis=-1)
    exact = special.logsumexp(total) + np.log(0.1 * 0.1)
    assert found["log_marginal_likelihood_se"] < 0.02
    assert abs(found["log_marginal_likelihood"] - exact) < 4 * found["log_marginal_likelihood_se"]


@pytest.mark.parametrize("key", ["coef", "sd"])
@pytest.mark.filterwarnings("ignore::pmglmm.ConvergenceWarning")
def test_an_improper_prior_has_no_marginal_likelihood(key):
    model = cbpp(priors={key: pm.Flat.dist()})
    found = model.sample(method="independence", draws=5, tune=0, **QUIET)["sample_stats"].attrs
    assert np.isnan([found["log_marginal_likelihood"], found["log_marginal_likelihood_se"]]).all()


def test_a_poor_proposal_warns_and_names_nuts():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(48, 30))).add_prefix("x")
    formula = f"y ~ {' + '.join(frame)} + (1|g)"
    frame = frame.assign(g=np.arange(48) // 4, y=rng.integers(0, 2, 48))
    model = pmglmm.Model(formula, frame, family="bernoulli", priors={"coef": pm.Normal.dist(0, 30)})
    with pytest.warns(pmglmm.ConvergenceWarning) as caught:
        model.sample(method="independence", draws=300, **QUIET)
    assert any("NUTS" in str(warning.message) for warning in caught)


def test_a_high_pareto_k_of_nearly_even_weights_is_no_alarm(monkeypatch):
    monkeypatch.setattr("pmglmm.sampling.independence.pareto_k", lambda _: 0.8)
    cbpp().sample(method="independence", draws=250, **QUIET)
    monkeypatch.setattr("pmglmm.sampling.independence.LEAST_EVENNESS", 0.99)
    with pytest.warns(pmglmm.ConvergenceWarning, match="Pareto k of 0.80"):
        cbpp().sample(method="independence", draws=250, **QUIET)


def test_too_few_draws_warn():
    with pytest.warns(pmglmm.ConvergenceWarning, match="ESS"):
        cbpp().sample(draws=10, **QUIET)


def test_a_rule_that_is_too_coarse_for_the_draws_warns(monkeypatch):
    monkeypatch.setattr("pmglmm.integration.intercept.methods.USUAL_DEPTH", 2.0)
    monkeypatch.setattr("pmglmm.integration.intercept.methods.DEPTH_MARGIN", 4.0)
    with pytest.warns(pmglmm.AccuracyWarning, match="finer rule"):
        cbpp().sample(method="independence", **QUIET)


def test_other_keywords_go_to_pymc():
    idata = cbpp().sample(draws=200, tune=300, chains=2, cores=1, nuts_sampler="pymc", **QUIET)
    assert "perf_counter_diff" in idata["sample_stats"]
    assert float(idata["posterior"]["sd"].mean()) == pytest.approx(0.76, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibbs"}, "method='gibbs'"),
        ({"draws": 0}, "draws must be"),
        ({"method": "independence", "target_accept": 0.9}, "target_accept"),
        ({"n_nodes": 10**6}, "n_nodes"),
        ({"random_seed": 1.5}, "random_seed must be"),
        ({"target_accept": None}, "target_accept must lie"),
        ({"var_names": ["coef"]}, r"takes no var_names.*to_pymc"),
        ({"return_inferencedata": False}, "takes no return_inferencedata"),
    ],
)
def test_bad_settings_raise(options, message):
    with pytest.raises(ValueError, match=message):
        cbpp().sample(**options)


def test_pareto_k_recovers_the_shape_of_a_known_tail():
    for shape in (0.1, 0.5, 1.0):
        weights = stats.genpareto.rvs(shape, size=200_000, random_state=0)
        assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=0.15)


@pytest.mark.parametrize(
    "size",
    [
        {"draws": 10**9},
        {"tune": 10**9},
        {"chains": 10**6},
        {"chains": 1000, "draws": 10**5},
        {"chains": np.int32(4), "draws": np.int32(2**30)},
        {"draws": 10**30, "method": "independence"},
        {"draws": 10**9, "nuts_sampler": "pymc"},
    ],
)
def test_too_many_draws_are_refused(size):
    data = {"y": [0, 1, 3, 2], "g": [0, 0, 1, 1]}
    with pytest.raises(ValueError, match=r"chains.*(limit|to 1,000)"):
        pmglmm.Model("y ~ 1 + (1|g)", data, family="poisson").sample(**size)


def test_the_limit_on_draws_falls_with_the_parameters():
    row = np.arange(400)
    data = {"y": row % 3, "level": row % 100, "g": row // 10}
    with pytest.raises(ValueError, match="limit for 101 parameters"):
        pmglmm.Model("y ~ factor(level) + (1|g)", data, family="poisson").sample(draws=10**6)
