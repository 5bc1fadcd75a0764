import pickle

import numpy as np
import pandas as pd
import pytest

import pmglmm
from tests.inference.support import cbpp, clustered, fit_ml, sleepstudy, unbalanced_fit

QUIET = {"n_replicates": 39, "random_seed": 1, "progressbar": False}


def test_table_and_cov_cover_every_parameter():
    fit = sleepstudy()
    table, limits = fit.table, fit.confint(method="wald")
    assert table.group.tolist() == ["coef", "coef", "sd", "sd", "corr", "aux"]
    assert table.term.tolist()[1:3] == ["Days", "Intercept|Subject"]
    pd.testing.assert_frame_equal(table[["estimate", "lower", "upper"]], limits.iloc[:, :3])
    pd.testing.assert_index_equal(fit.cov.columns, table.index)
    np.testing.assert_allclose(table.se**2, np.diag(fit.cov))
    lmer_test = [6.771481, 17.0, 3.263824e-06]
    found = table.loc["coef[Days]", ["statistic", "df", "p_value"]]
    assert found.tolist() == pytest.approx(lmer_test, rel=1e-3)
    assert table.p_value.iloc[2:].isna().all()


def test_compare_fits_ranks_by_aic():
    large, small = cbpp(), cbpp(fixed="1")
    table = pmglmm.compare_fits({"small": small, "large": large})
    assert table.index.tolist() == ["large", "small"]
    assert table.bic.tolist() == [large.bic, small.bic]
    assert table.aic_weight["small"] == pytest.approx(1 / (1 + np.exp((small.aic - large.aic) / 2)))
    with pytest.warns(pmglmm.AccuracyWarning, match="n_nodes"):
        pmglmm.compare_fits({"exact": large, "Laplace": cbpp(1)})
    with pytest.raises(ValueError, match="by name"):
        pmglmm.compare_fits([large, small])


def test_compare_fits_compares_only_like_likelihoods():
    same = pmglmm.compare_fits({"slopes": sleepstudy(), "plain": sleepstudy("(1|Subject)")})
    assert same.loglik["slopes"] == sleepstudy().loglik
    other = pmglmm.compare_fits({"slopes": sleepstudy(), "bent": sleepstudy("I(Days^2)")})
    assert other.aic["slopes"] == pytest.approx(1763.9393, abs=1e-3)  # lme4's, by ML
    with pytest.raises(ValueError, match="different rows"):
        pmglmm.compare_fits({"all": sleepstudy(), "some": unbalanced_fit("b")})
    fits = {name: fit_ml("n ~ x + (1|g)", clustered(0), name) for name in ("poisson", "gaussian")}
    with pytest.raises(ValueError, match="a density"):
        pmglmm.compare_fits(fits)


def test_too_many_zeros_are_found():
    data = clustered(3, level=0.8, sd=0.5)
    data["inflated"] = data.n * (np.arange(len(data)) % 4 > 0)
    good = fit_ml("n ~ x + (1|g)", data, "poisson").test_zeros(**QUIET)
    assert good.p_value > 0.1
    assert good.ratio == pytest.approx(1, abs=0.2)
    bad = fit_ml("inflated ~ x + (1|g)", data, "poisson").test_zeros(**QUIET)
    assert (bad.statistic, bad.p_value) == ((data.inflated == 0).sum(), 2 / 40)
    assert f"Ratio: {bad.ratio:.3f}" in repr(pickle.loads(pickle.dumps(bad)))
    with pytest.raises(ValueError, match="needs counts"):
        sleepstudy().test_zeros()


def test_a_panel_of_effects_has_a_line_through_their_quartiles():
    import matplotlib.pyplot as plt

    ax = cbpp().plot_diagnostics(random_seed=1)[2]
    plt.close(ax.figure)
    line, modes = ax.lines[-1], cbpp().effects["herd"]["mode"]
    assert line.get_xy2() == pytest.approx((0.6745, modes.quantile(0.75)), abs=1e-4)
