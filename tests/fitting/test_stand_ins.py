"""Fits of three effects without log-concavity, which climb on Gauss-Hermite rules."""

import numpy as np
import pytest

import pmglmm
from pmglmm.integration.multivariate import integrator
from tests.sweep.studies import random_study


def zero_inflated(times):
    rng, g = np.random.default_rng(4), np.arange(64) // 8
    x, effects = rng.normal(size=64), times * rng.normal(size=(8, 3))[g] * [0.6, 0.4, 1.5]
    y = rng.poisson(np.exp(1 + 0.3 * x + effects[:, 0] + effects[:, 1] * x))
    y *= rng.logistic(size=64) < 1 + effects[:, 2]
    formulas = ["y ~ x + (x||g)", "psi ~ (1|g)"]
    return pmglmm.Model(formulas, {"y": y, "x": x, "g": g}, family="zero_inflated_poisson")


@pytest.mark.filterwarnings("ignore::pmglmm.DegenerateFitWarning")
@pytest.mark.parametrize("times", [1.0, pytest.param(2.0, marks=pytest.mark.slow)])
def test_the_fit_is_that_of_the_exact_rule_alone(times, monkeypatch):
    fit = zero_inflated(times).fit_ml()
    monkeypatch.setattr(integrator, "STAND_IN_NODES", ())
    exact = zero_inflated(times).fit_ml()
    assert fit.loglik == pytest.approx(exact.loglik, abs=1e-5)
    assert fit.coef.to_numpy() == pytest.approx(exact.coef.to_numpy(), abs=1e-4)
    assert fit.sd.to_numpy() == pytest.approx(exact.sd.to_numpy(), abs=1e-4)
    assert fit.se.to_numpy() == pytest.approx(exact.se.to_numpy(), rel=2e-3)


def test_a_precision_that_runs_away_is_not_chased():
    """Weights repeat rows of a beta response, which a cluster's effects can then fit exactly."""
    with pytest.warns(pmglmm.PmglmmWarning) as caught:
        fit = random_study(16).model().fit_ml()
    assert not fit.converged
    assert any("did not converge" in str(warning.message) for warning in caught)
