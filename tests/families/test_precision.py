"""Responses that vary very little, where the large terms of a density nearly cancel."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import betaln, expit

import pmglmm
from pmglmm.families import FAMILIES


def textbook_beta(y, eta, kappa):
    a, b = kappa * expit(eta), kappa * expit(-eta)
    return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - betaln(a, b)


@pytest.fixture(scope="module", autouse=True)
def registered():
    aux = {"kappa": "positive"}
    pmglmm.register_family("textbook_beta", link="logit", aux=aux, log_density=textbook_beta)
    yield
    del FAMILIES["textbook_beta"]


@pytest.mark.parametrize(("family", "kappa"), [("beta", 1e10), ("textbook_beta", 1e7)])
def test_narrow_proportions_have_the_errors_of_a_normal_response(family, kappa):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(100), 6)
    mean = expit(2 * rng.normal(size=100)[g] / np.sqrt(kappa))
    data = pd.DataFrame({"y": rng.beta(kappa * mean, kappa * (1 - mean)), "g": g})
    fit, normal = (
        pmglmm.Model("y ~ (1|g)", data, family=name).fit_ml() for name in (family, "gaussian")
    )
    ours, theirs = (one.table["se"] / one.table["estimate"] for one in (fit, normal))
    assert fit.loglik == pytest.approx(normal.loglik, abs=1e-3)
    # kappa goes as 1 / sigma².
    np.testing.assert_allclose(ours[1:], theirs[1:] * [1, 2], rtol=1e-3)
