import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import pmglmm
from benchmarks.workloads import WORKLOADS
from pmglmm.integration.choice import build_integrator
from pmglmm.integration.crossed import differences, likelihood
from pmglmm.integration.crossed.given import given_smaller_factors
from tests.integration.crossed.support import answers, by_person, normal_approximation

CROSSED = "y ~ x + (1|person) + (1|item)"


def binary(frame, formula=CROSSED):
    return pmglmm.Model(formula, frame, family="bernoulli")


def thin():
    return answers(1500, 3, 8)


def test_quadrature_maximises_laplaces_approximation_over_a_grid():
    frame = answers(60, 5, 4, item_sd=1.0)
    fit = binary(frame).fit_ml(approximation="quadrature")

    def loglik(values):
        eta, design = values[0] + values[1] * frame.x.values, values[3] * np.eye(4)[frame.item]
        log_density, mode, curvature = normal_approximation(frame, eta, values[2], design)
        return log_density(mode) - np.linalg.slogdet(curvature)[1] / 2

    values, se = np.r_[fit.coef, fit.sd], fit.table["se"].to_numpy()
    assert fit.loglik == pytest.approx(loglik(values), abs=2e-4)
    slopes = [(loglik(values + h) - loglik(values - h)) / 0.04 for h in np.diag(0.02 * se)]
    np.testing.assert_allclose(slopes, 0, atol=3e-3)
    assert "quadrature over person" in fit.integration


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x + (1|person) + (x|item) + (1|day)", "bernoulli"),
        ("count ~ x + (x|person) + (x|school)", "negativebinomial"),
        ("grade ~ x + (1|item) + (1|person)", "cumulative"),
    ],
)
def test_the_gradient_is_that_of_the_value(formula, family):
    model = pmglmm.Model(formula, answers(30, 6, 5), family=family)
    problem, family = model._design.problem, model._family
    given = given_smaller_factors(problem.response, problem.terms, family)
    laplace = build_integrator(problem.response, problem.terms, family, 1)
    function, rng = likelihood.CrossedLikelihood(laplace, problem, given), np.random.default_rng(0)
    aux = np.arange(1.0, 1 + len(family.aux_labels))
    point = np.r_[rng.uniform(0.2, 0.7, len(problem.coef_names) + laplace.n_scale), aux]
    moves = 1e-3 * np.eye(len(point))
    slopes = [(function(point + h, 0).value - function(point - h, 0).value) / 2e-3 for h in moves]
    np.testing.assert_allclose(function(point, 1).gradient, slopes, atol=2e-3)


@pytest.mark.parametrize("method", ["fit_ml", "fit_map"])
def test_a_biased_fit_warns_and_its_remedy_is_silent(method):
    fit = getattr(binary(thin()), method)
    warning = r'sd\[Intercept\|person\] roughly .* too low.*approximation="quadrature"'
    with pytest.warns(pmglmm.AccuracyWarning, match=warning) as caught:
        laplace = fit()
    claimed = float(str(caught[0].message).split("roughly ")[1].split()[0])
    moved = (fit(approximation="quadrature").sd - laplace.sd).iloc[0] / laplace.table["se"].iloc[2]
    assert claimed == pytest.approx(moved, rel=0.25)
    assert fit(n_nodes=1).loglik == laplace.loglik  # asked for, so without a warning


def test_a_second_thin_factor_still_warns():
    model = binary(answers(1000, 3, 950, item_sd=1.5))
    with pytest.warns(pmglmm.AccuracyWarning, match=r'\|item\].*only the clusters of "person"'):
        model.fit_ml(approximation="quadrature")


def test_a_factor_beyond_quadrature_warns_and_names_sampling():
    model = binary(answers(800, 4, 2), "y ~ x + (x + a + b||person)")
    with pytest.warns(pmglmm.PmglmmWarning) as caught:
        model.fit_ml()
    assert any("errors too low. Use sample()" in str(one.message) for one in caught)
    with pytest.raises(ValueError, match='"person" has 4 effects'):
        model.fit_ml(approximation="quadrature")


@pytest.mark.parametrize("name", ["salamander", "salamander_summer", "crossed"])
def test_good_fits_are_cleared_without_any_quadrature(name, monkeypatch):
    monkeypatch.setattr("pmglmm.fitting.diagnosis.bias.laplace_error", None)
    if name == "crossed":
        model = binary(WORKLOADS[name].frame(), WORKLOADS[name].formula)
    else:
        model = binary(pmglmm.datasets.load(name), "mate ~ wsf * wsm + (1|female) + (1|male)")
    assert model.fit_ml().converged
    assert model.fit_map().converged


def test_quadrature_is_the_same_for_any_threads(monkeypatch):
    model = binary(answers(60, 12, 10))
    alone = model.fit_ml(approximation="quadrature", n_threads=1)
    monkeypatch.setattr(differences, "SHARED_ROWS", 0)
    assert model.fit_ml(approximation="quadrature", n_threads=3).table.equals(alone.table)


def test_quadrature_changes_nothing_that_is_exact_already():
    model = binary(answers(50, 4, 3), "y ~ x + (1|person)")
    assert model.fit_ml(approximation="quadrature").loglik == model.fit_ml().loglik


def test_what_quadrature_refuses(monkeypatch):
    model = binary(answers(40, 5, 6))
    with pytest.raises(ValueError, match="Leave n_nodes out"):
        model.fit_ml(approximation="quadrature", n_nodes=5)
    with pytest.raises(ValueError, match="approximation"):
        model.fit_map(approximation="complete")
    for limit in ("MAX_WORK", "MAX_DENSE"):
        monkeypatch.setattr(likelihood, limit, 5)
        with pytest.raises(ValueError, match=r"limit.*sample\(\)"):
            model.fit_ml(approximation="quadrature")


def test_quadrature_is_at_the_maximum_that_importance_sampling_finds():
    frame = answers(300, 3, 6)
    fit, rng = binary(frame).fit_ml(approximation="quadrature"), np.random.default_rng(0)
    start, se, x = np.r_[fit.coef, fit.sd], fit.table["se"].to_numpy(), frame.x.to_numpy()
    items = np.eye(6)[frame.item]
    _, mode, curvature = normal_approximation(
        frame, start[0] + start[1] * x, start[2], start[3] * items
    )
    noise = rng.normal(size=(20, 6))
    noise = np.vstack([noise, -noise])
    # The same draws of the items' own intercepts serve all values.
    drawn = start[0] + start[3] * (mode + noise @ np.linalg.inv(np.linalg.cholesky(curvature)))

    def loss(moved):
        intercept, slope, sd, item_sd = start + moved * se
        prior = -np.square((drawn - intercept) / item_sd).sum(axis=1) / 2 - 6 * np.log(item_sd)
        loglik = by_person(frame, slope * x + drawn @ items.T, sd).sum(axis=1)
        return -special.logsumexp(loglik + prior + (noise**2).sum(axis=1) / 2)

    assert np.abs(optimize.minimize(loss, np.zeros(4), options={"gtol": 0.01}).x).max() < 0.1


def test_five_categories_warn_of_the_bias_that_more_nodes_show():
    rng, person = np.random.default_rng(0), np.arange(1600) // 4
    utility = rng.normal(0, 1.5, (400, 5))[person] + rng.gumbel(size=(1600, 5))
    frame = pd.DataFrame({"y": np.array(list("abcde"))[utility.argmax(axis=1)], "person": person})
    model = pmglmm.Model("y ~ 1 + (1|person)", frame, family="categorical")
    with pytest.warns(pmglmm.AccuracyWarning, match="too low. Use sample") as caught:
        laplace = model.fit_ml()
    claimed = float(str(caught[0].message).split("roughly ")[1].split()[0])
    moved = (model.fit_ml(n_nodes=4).table["estimate"] - laplace.table["estimate"]).abs()
    assert claimed == pytest.approx((moved / laplace.table["se"]).max(), rel=0.3)
    with pytest.warns(pmglmm.AccuracyWarning, match="This PyMC model rests on Laplace"):
        model.to_pymc()


def test_effects_on_the_mean_and_on_sigma_do_not_depend_on_the_units():
    frame, rng = answers(100, 8, 6), np.random.default_rng(0)
    mean, log_sigma = rng.normal(0, [1.0, 0.5], (100, 2))[frame.person].T
    y = rng.normal(mean + frame.item / 3, np.exp(log_sigma))
    formulas = ["y ~ 1 + (1|person) + (1|item)", "sigma ~ 1 + (1|person)"]
    one, other = (
        pmglmm.Model(formulas, frame.assign(y=unit * y), family="gaussian").fit_ml(n_nodes=1)
        for unit in (1, 1000)
    )
    np.testing.assert_allclose(other.sd, one.sd * [1000, 1000, 1], rtol=1e-4)
