import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmglmm
from tests.inference.support import cbpp, fit_ml, quietly, sleepstudy, unbalanced, unbalanced_fit

REML = {"reml": True}
# The second coefficient's se and df, from lmerTest 3.2.1 with pbkrtest 0.5.5.
PBKRTEST = {
    "a * b + a * Days + (Days|Subject)": (21.1124, 19.3617),
    "a * b + (1|Subject) + (1|day)": (25.4199, 20.5088),
    "a / b + Days + (1|Subject/h)": (24.888, 18.737),
    "0 + a * Days + (Days||Subject)": (13.7104, 17.6739),
}


@pytest.mark.parametrize("terms", PBKRTEST)
def test_errors_and_df_match_pbkrtest(terms):
    fit = pickle.loads(pickle.dumps(unbalanced_fit(terms).kenward_roger()))
    row = fit.contrast(fit.coef.index[1]).iloc[0]
    np.testing.assert_allclose([row.se, row.df], PBKRTEST[terms], rtol=1e-4)
    assert fit.se.iloc[1] == fit.kenward_roger().se.iloc[1] == pytest.approx(row.se)
    assert "Kenward and Roger" in repr(fit)


def test_without_clusters_a_joint_test_is_the_analysis_of_variance():
    exact = stats.f_oneway(*(part for _, part in unbalanced().groupby("b").Reaction))
    for fit in (unbalanced_fit("b"), unbalanced_fit("b").kenward_roger()):
        found = fit.contrast(["b[b]", "b[c]", "b[c] - b[b]"], joint=True).iloc[0]
        wanted = [exact.statistic, 2, len(unbalanced()) - 3, exact.pvalue]
        np.testing.assert_allclose(found, wanted, rtol=1e-6)


def test_weights_row_order_and_origin_do_not_matter():
    data = unbalanced().assign(w=np.arange(len(unbalanced())) % 3 + 1)
    formula = "Reaction ~ a + Days + (Days|Subject)"
    weighted = fit_ml(formula, data, "gaussian", REML, weights="w")
    rows = data.loc[data.index.repeat(data.w)].sample(frac=1, random_state=0)
    repeated = fit_ml(formula, rows.assign(Days=rows.Days + 2000), "gaussian", REML)
    a, b = (fit.kenward_roger().contrast(["a[b]", "Days"]) for fit in (weighted, repeated))
    pd.testing.assert_frame_equal(a, b, rtol=1e-4)


def test_a_variance_of_zero_keeps_the_df_of_the_design():
    data = pmglmm.datasets.load("dyestuff2")
    fit = quietly(fit_ml, "Yield ~ 1 + (1|Batch)", data, "gaussian", REML)
    assert fit.kenward_roger().contrast("Intercept").df.item() == pytest.approx(5)


def test_it_refuses_what_it_is_not_derived_for():
    with pytest.raises(ValueError, match="gaussian"):
        cbpp().kenward_roger()
    with pytest.raises(ValueError, match="reml=True"):
        fit_ml("Reaction ~ (1|Subject)", unbalanced(), "gaussian").kenward_roger()
    with pytest.raises(ValueError, match="before robust"):
        quietly(sleepstudy().robust).kenward_roger()
    with pytest.raises(ValueError, match="before kenward_roger"):
        sleepstudy().kenward_roger().robust()


def test_contrasts_take_labels_and_a_joint_test_is_walds():
    fit, names = cbpp(), ["period[p2]", "period[p3]"]
    found = fit.contrast({"late": "period[p3] - period[p2]", "early": {"period[p2]": 1}})
    assert found.index.tolist() == ["late", "early"]
    assert found.estimate.tolist() == pytest.approx([np.diff(fit.coef[names])[0], fit.coef.iloc[1]])
    wald = fit.coef[names] @ np.linalg.solve(fit.coef_cov.loc[names, names], fit.coef[names])
    joint = fit.contrast({"a": names[0], "b": f"{names[1]} - {names[0]}"}, joint=True)
    np.testing.assert_allclose(joint.iloc[0], [wald, 2, np.inf, stats.chi2.sf(wald, 2)])
    with pytest.raises(ValueError, match="one combination"):
        fit.contrast({"both": names})
