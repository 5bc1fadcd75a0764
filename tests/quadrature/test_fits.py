"""Whole fits with slopes and nesting, and the accuracy of a total over many clusters."""

import numpy as np
import pytest

import pmglmm
from pmglmm.likelihood.base import TOTAL_TOLERANCE
from tests.quadrature.support import LOGIT, POISSON, with_nesting, with_slopes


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
