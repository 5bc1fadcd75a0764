import numpy as np
import pytest

import pmglmm
from tests.inference.support import (
    cbpp,
    clustered,
    fit_ml,
    quietly,
    sleepstudy,
    unbalanced,
    unbalanced_fit,
)

LAPLACE = {"n_nodes": 1}
QUIET = {"progressbar": False}


@pytest.mark.parametrize(
    ("fit", "mumin"),
    [
        (lambda: unbalanced_fit("a * b + a * Days + (Days|Subject)"), [0.3064394, 0.7998744]),
        (lambda: unbalanced_fit("a * b + (1|Subject) + (1|day)"), [0.05401294, 0.7285386]),
        (lambda: cbpp(1), [0.3538068, 0.7759484]),
    ],
)
def test_r2_matches_mumin(fit, mumin):
    assert fit().r2().to_dict() == pytest.approx(
        {"marginal": mumin[0], "conditional": mumin[1]}, abs=5e-4
    )


@pytest.mark.parametrize(
    ("family", "performance"),
    [("poisson", [0.597564, 0.878115]), ("negativebinomial", [0.551811, 0.777660])],
)
def test_r2_of_counts_matches_performance(family, performance):
    fit = fit_ml("y ~ trt + lbase + (1|subject)", pmglmm.datasets.load("epil"), family, LAPLACE)
    assert fit.r2().tolist() == pytest.approx(performance, abs=2e-4)


def test_r2_counts_an_effect_for_each_row_as_noise():
    data = pmglmm.datasets.load("epil").assign(row=range(236))
    fit, null = (
        fit_ml(f"y ~ {fixed} + (1|subject) + (1|row)", data, "poisson", LAPLACE)
        for fixed in ("lbase", "1")
    )
    mean = np.exp(null.coef.item() + (null.sd**2).sum() / 2)
    parts = np.array([(data.lbase * fit.coef["lbase"]).var(), *fit.sd**2, np.log1p(1 / mean)])
    assert fit.r2().tolist() == pytest.approx(parts.cumsum()[:2] / parts.sum())


def test_r2_without_clusters_is_that_of_least_squares():
    data = unbalanced()
    found = fit_ml("Reaction ~ Days", data, "gaussian").r2()
    assert found.tolist() == pytest.approx([data.Reaction.corr(data.Days) ** 2] * 2, rel=0.01)


def test_influence_matches_lme4():
    """lme4 2.0.6 multiplies Cook's distance by (clusters - coefficients) / clusters."""
    table = sleepstudy().influence(**QUIET)
    assert table.index[:3].tolist() == ["s308", "s309", "s310"]
    np.testing.assert_allclose(table["coef[Days]"][:3], [9.802732, 10.949962, 10.723309], 1e-6)
    lme4 = [0.08214841, 0.13202080, 0.09824074]
    np.testing.assert_allclose(table.cooks_distance[:3] * 16 / 18, lme4, rtol=1e-3)


def test_influence_is_the_fit_without_the_cluster():
    formula = "Reaction ~ a * b + (1|Subject) + (1|day)"
    table = unbalanced_fit(formula.partition("~ ")[2]).influence(factor="Subject", **QUIET)
    without = fit_ml(formula, unbalanced().query("Subject != 's331'"), "gaussian", {"reml": True})
    np.testing.assert_allclose(table.loc["s331"].iloc[2:], without.table.estimate, rtol=1e-4)


def test_a_cluster_that_alone_decides_a_coefficient_is_named():
    data = clustered(0, n_clusters=8, level=1.0).assign(lone=lambda rows: rows.g == 5)
    fit = quietly(fit_ml, "n ~ lone + (1|g)", data, "poisson")
    with pytest.warns(pmglmm.DegenerateFitWarning, match='Without "?5'):
        table = fit.influence(**QUIET)
    assert table.index[table.cooks_distance.isna()].tolist() == [5]
    with pytest.raises(ValueError, match="not known"):
        fit.influence(factor="x")
