"""The real package on a fit, against the fit's own methods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.inference.support import clustered, fit_ml, quietly

me, pl = pytest.importorskip("marginaleffects"), pytest.importorskip("polars")
varies_text = pytest.mark.skipif(
    not pl.__version__.startswith("1."), reason="the package cannot under polars 2"
)
DATA = clustered(5).assign(k=lambda d: 2 ** (d.index % 3), t=lambda d: 1.0 + d.index % 5)


def same(theirs, ours):
    assert_allclose(theirs["estimate"], ours["estimate"], rtol=1e-4)
    assert_allclose(theirs["std_error"], ours["se"], rtol=5e-3)


@varies_text
def test_predictions_comparisons_and_slopes():
    data = DATA.rename(columns={"g": "group", "x": "the x"})
    fit = fit_ml("y ~ arm * scale(`the x`) + factor(k) + (1|group)", data)
    model = fit.to_marginaleffects()
    same(me.predictions(model), fit.predict(given="population", interval=True))
    same(me.avg_slopes(model), fit.marginal_effects(["arm", "k", "the x"]))
    same(me.avg_slopes(model, variables="the x", by="arm"), fit.marginal_effects("the x", by="arm"))
    means = fit.marginal_means("arm", weights="observed")
    same(me.avg_predictions(model, variables="arm", by="arm"), means.table)
    ratios = me.avg_comparisons(model, variables="arm", comparison="ratioavg")
    same(ratios, means.pairs(reference="a", ratio=True))
    same(me.hypotheses(model), fit.table)


@varies_text
def test_a_grid_with_an_offset_on_the_link():
    fit = fit_ml("n ~ arm + x + offset(log(t)) + (1|g)", DATA, "poisson").robust()
    model = fit.to_marginaleffects(given="typical", scale="link")
    found = me.predictions(model, newdata=me.datagrid(model=model, arm=["a", "b", "c"], t=1))
    same(found, fit.marginal_means("arm", at={"t": 1}, scale="link").table)
    assert set(me.avg_slopes(model)["term"]) == {"arm", "x"}
    with pytest.raises(ValueError, match="robust"):
        me.predictions(model, vcov="HC3")


def test_numbers_booleans_and_coded_levels():
    data = DATA.assign(late=DATA.index % 2 == 0, one=1 * (DATA.arm == "a"))
    fit = fit_ml("y ~ x * late + one + factor(k) + (1|g)", data)
    same(me.avg_slopes(fit.to_marginaleffects()), fit.marginal_effects(["k", "late", "one", "x"]))


def test_categories_are_groups():
    data = DATA.assign(grade=np.minimum(DATA.n, 2))
    fit = fit_ml("grade ~ x + (1|g)", data, "cumulative")
    same(me.avg_slopes(fit.to_marginaleffects()).sort("group"), fit.marginal_effects())


def test_a_value_on_its_boundary_counts_as_known():
    fit = quietly(fit_ml, "y ~ x + (1|k)", DATA.assign(k=DATA.groupby("y").cumcount() % 4))
    assert fit.sd.item() == 0
    same(me.avg_slopes(fit.to_marginaleffects()), fit.marginal_effects())
