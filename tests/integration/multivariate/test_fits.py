"""Whole fits with slopes and nesting, and the accuracy of a total over many clusters."""

import numpy as np
import pandas as pd
import pytest

import pmglmm
from pmglmm.fitting.diagnosis.doubts import IMMENSE_SD
from pmglmm.fitting.optimisation.newton import MAX_ROUGH_FAILURES, maximize
from pmglmm.integration.base import TOTAL_TOLERANCE, Evaluation
from tests.integration.multivariate.support import LOGIT, POISSON, with_nesting, with_slopes


def test_laplace_fit_of_slopes_matches_lme4():
    """The Contraception model of lme4's vignettes, as glmer fits it."""
    formula = "use ~ age + I(age**2) + urban + livch + (urban|district)"
    model = pmglmm.Model(formula, pmglmm.datasets.load("contraception"), family="bernoulli")
    fit = model.fit_ml(n_nodes=1)
    assert fit.loglik == pytest.approx(-1180.305, abs=5e-3)
    assert fit.sd.to_numpy() == pytest.approx([0.6204, 0.7357], abs=2e-3)
    assert model.fit_ml().loglik == pytest.approx(model.fit_ml(n_nodes=15).loglik, abs=1e-4)


def test_nesting_is_found_however_it_is_spelled():
    frame = pmglmm.datasets.load("grouseticks")
    fits = [
        pmglmm.Model(f"ticks ~ year + height + {terms}", frame, family="poisson").fit_ml()
        for terms in ("(1|location/brood)", "(1|brood) + (1|location)")
    ]
    assert all("exact" in fit.integration for fit in fits)
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-5)
    assert np.sort(fits[0].sd) == pytest.approx(np.sort(fits[1].sd), abs=1e-4)


@pytest.mark.parametrize("case", [LOGIT, POISSON], ids=str)
@pytest.mark.parametrize("sd", [0.1, 1.0, 3.0])
def test_the_total_over_many_small_clusters_keeps_its_tolerance(case, sd):
    slopes = with_slopes("correlated", case, (3,) * 600, times=sd)
    for data in (slopes, with_nesting([sd, sd], case, n_outer=150, n_rows=900)):
        usual, fine = (data.integrator().by_cluster(*data.at, order=0, level=k) for k in (0, 2))
        assert abs(usual.loglik.sum() - fine.loglik.sum()) < TOTAL_TOLERANCE / 2
        assert usual.n_doubtful == 0


def test_the_joint_mode_is_found_from_where_the_density_bends_upwards():
    """The values are Nelder and Mead's maximum of Laplace's approximation by dense matrices."""
    rng, g, h = np.random.default_rng(4), np.arange(72) // 9, np.arange(72) // 3
    y = np.exp(2 + rng.normal(size=8)[g] + 0.7 * rng.normal(size=24)[h]) + rng.normal(size=72)
    model = pmglmm.Model("y ~ 1 + (1|g/h)", {"y": y, "g": g, "h": h}, family="gaussian", link="log")
    fit = model.fit_ml(n_nodes=1)
    assert fit.loglik == pytest.approx(-162.41885, abs=1e-4)
    assert fit.sd.to_numpy() == pytest.approx([0.8092, 0.9193], abs=2e-4)


def test_an_sd_that_runs_to_infinity_is_not_chased():
    """The response has no noise of its own, so x and the effects separate it."""
    rng = np.random.default_rng(0)
    g, h, x = np.arange(48) // 4, np.arange(48) // 2, rng.normal(size=48)
    y = x + rng.normal(size=12)[g] + rng.normal(size=24)[h] > 0
    model = pmglmm.Model("y ~ x + (1|g/h)", {"y": y, "x": x, "g": g, "h": h}, family="bernoulli")
    with pytest.warns(pmglmm.DegenerateFitWarning, match="runs to infinity"):
        fit = model.fit_ml()
    assert not fit.converged
    assert fit.sd.max() < 3 * IMMENSE_SD


@pytest.mark.parametrize(("n_doubtful", "gives_up"), [(0, False), (1, True)])
def test_a_search_gives_up_soon_only_where_nodes_have_run_out(n_doubtful, gives_up):
    calls = []

    def cliff(free, order):
        """It rises up to 1, and drops there, short of the peak that its slope promises."""
        calls.append(free)
        gap = free - 1.5
        return Evaluation(-(gap @ gap) / 2 - (free[0] > 1), -gap, -np.eye(1), n_doubtful)

    assert not maximize(cliff, np.array([0.9]), 1e-8).converged
    assert (len(calls) <= 2 * MAX_ROUGH_FAILURES) == gives_up


def test_a_fit_that_runs_out_of_nodes_names_a_remedy_that_works():
    rng = np.random.default_rng(0)
    g, (x, z) = np.arange(320) // 16, rng.normal(size=(2, 320))
    effects = rng.normal(size=(20, 3))[g] * [1, 25, 25]
    y = effects[:, 0] + effects[:, 1] * x + effects[:, 2] * z > rng.logistic(size=320)
    model = pmglmm.Model("y ~ (x + z||g)", {"y": y, "x": x, "z": z, "g": g}, family="bernoulli")
    with pytest.warns(pmglmm.PmglmmWarning) as caught:
        model.fit_ml()
    assert any("n_nodes=9" in str(warning.message) for warning in caught)
    assert model.fit_ml(n_nodes=9).converged


def test_a_level_that_tells_a_hurdle_nothing_leaves_the_other_estimates():
    rng = np.random.default_rng(0)
    g, x, f = np.arange(120) // 8, rng.normal(size=120), rng.choice(list("abc"), 120)
    effects = rng.normal(size=(15, 2))[g] * [0.7, 0.5]
    y = rng.poisson(np.exp(1 + effects[:, 0] + effects[:, 1] * x)) * (f != "c")
    frame = pd.DataFrame({"y": y, "x": x, "f": f, "g": g})
    with pytest.warns(pmglmm.DegenerateFitWarning, match=r'separation by "f\[c\]"'):
        fit = pmglmm.Model("y ~ x + f + (x|g)", frame, family="hurdle_poisson").fit_ml()
    # The counts' part of the likelihood has no zeros in it.
    rest = pmglmm.Model("y ~ x + f + (x|g)", frame[f != "c"], family="hurdle_poisson").fit_ml()
    assert fit.coef.to_numpy()[:3] == pytest.approx(rest.coef.to_numpy(), abs=1e-4)
    assert fit.sd.to_numpy() == pytest.approx(rest.sd.to_numpy(), abs=1e-4)
    assert fit.se.to_numpy()[:3] == pytest.approx(rest.se.to_numpy()[:3], rel=1e-3)
    assert np.isnan(fit.se["f[c]"])
