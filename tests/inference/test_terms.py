import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmglmm
from tests.inference.support import cbpp, clustered, fit_ml, quietly, unbalanced, unbalanced_fit

REML, FIXED = {"reml": True}, {"effects": "fixed"}
COLUMNS = ["statistic", "df", "df_denominator"]
# F and its two df for each term, from lmerTest 3.2.1: type 3, type 2, and type 3 by Kenward-Roger.
LMER_TEST = {
    "a * b + a * Days + (Days|Subject)": (
        "0.594158 2 12.251 0.186994 2 88.82 35.0324 1 12.674 0.226238 4 88.5848 0.412173 2 12.66",
        "0.572831 2 12.079 0.216986 2 89.12 35.5842 1 12.611 0.226238 4 88.5848 0.412173 2 12.66",
        "0.588526 2 14.333 0.180071 2 90.25 34.4763 1 13.4696 0.2234 4 90.1611 0.404282 2 13.457",
    ),
    "a * b + (1|Subject) + (1|day)": (
        "1.0873 2 14.7415 0.249944 2 90.563 0.479137 4 90.5467",
        "1.02309 2 14.6938 0.306896 2 90.2908 0.479137 4 90.5467",
        "1.08651 2 14.7239 0.248933 2 90.6145 0.477453 4 90.598",
    ),
    "0 + a * Days + (Days||Subject)": (
        "351.415 3 15.2525 34.3149 1 15.3532 0.39009 2 15.3509",
        "351.415 3 15.2525 35.09 1 15.3365 0.39009 2 15.3509",
        "349.714 3 16.5933 34.1624 1 15.6179 0.38824 2 15.6158",
    ),
    "b + (1|Subject)": ("0.239026 2 104.133", "0.239026 2 104.133", "0.238472 2 103.696"),
}


def assert_matches(table, numbers):
    np.testing.assert_allclose(table[COLUMNS].values.ravel(), np.double(numbers.split()), rtol=3e-4)


@pytest.mark.parametrize("terms", LMER_TEST)
def test_f_tables_match_lmer_test(terms):
    fit = unbalanced_fit(terms)
    tables = fit.test_terms(), fit.test_terms(type=2), fit.kenward_roger().test_terms()
    for table, numbers in zip(tables, LMER_TEST[terms], strict=True):
        assert_matches(table, numbers)
        np.testing.assert_allclose(table.p_value, stats.f.sf(*table[COLUMNS].values.T))


def test_empty_cells_are_tested_as_by_lmer_test_with_a_warning():
    data = unbalanced().query("not (a == 'b' and b == 'c')")
    fit = quietly(fit_ml, "Reaction ~ a * b + (1|Subject)", data, "gaussian", REML)
    with pytest.warns(pmglmm.DegenerateFitWarning, match="cells are empty"):
        table = fit.test_terms()
    assert_matches(table, "1.20999 2 14.3457 0.407557 2 91.9419 0.658007 3 91.6401")


def test_a_factor_is_averaged_over_the_levels_nested_in_it():
    nested, crossed = (unbalanced_fit(f"a {sign} b + (1|Subject/h)") for sign in "/*")
    np.testing.assert_allclose(nested.test_terms().loc["a"], crossed.test_terms().loc["a"], 1e-4)


@pytest.mark.parametrize("method", ["auto", "wald", "lrt"])
@pytest.mark.parametrize("kind", [2, 3])
def test_the_coding_of_factors_does_not_matter(kind, method):
    plain = unbalanced_fit("a * b + (1|Subject)").test_terms(type=kind, method=method)
    coded = unbalanced_fit("C(a, Sum) * C(b, Helmert) + (1|Subject)")
    np.testing.assert_allclose(coded.test_terms(type=kind, method=method), plain, rtol=2e-3)


def test_likelihood_ratios_match_glmmtmb():
    """Type 3 leaves a term's columns out of the design with sum-to-zero contrasts."""
    data = pmglmm.datasets.load("contraception")
    fit = fit_ml("use ~ livch * urban + (1|district)", data, fit={"n_nodes": 1})
    tables = [fit.test_terms(type=kind, method="lrt") for kind in (2, 3)]
    assert tables[0].statistic.tolist() == pytest.approx([77.91364, 36.32911, 1.91051], abs=1e-3)
    assert tables[1].df.tolist() == [3, 1, 3]
    assert tables[1].statistic.tolist() == pytest.approx([62.35205, 32.65446, 1.91051], abs=1e-3)


@pytest.mark.parametrize("family", ["cumulative", "categorical"])
def test_categories_test_a_term_in_every_predictor(family):
    data = clustered(2, n_clusters=30, size=12)
    data = data.assign(k=np.minimum(data.n, 2), high=data.x > 0)
    fits = [
        quietly(fit_ml, f"k ~ {terms} + (1|g)", data, family, {"n_nodes": 1})
        for terms in ("arm * high", "arm + high")
    ]
    wald, ratio = fits[0].test_terms(), fits[0].test_terms(method="lrt")
    assert wald.df.tolist() == [df * (1 + (family == "categorical")) for df in (2, 1, 2)]
    gain = 2 * (fits[0].loglik - fits[1].loglik)
    assert ratio.statistic["arm:high"] == pytest.approx(gain, abs=1e-3)
    np.testing.assert_allclose(wald.statistic, ratio.statistic, rtol=0.2, atol=0.1)


def test_fixed_effects_leave_a_term_between_clusters_untested():
    fit = quietly(fit_ml, "Reaction ~ a * b + (1|Subject)", unbalanced(), "gaussian", FIXED)
    for kind in (2, 3):
        table = fit.test_terms(type=kind)
        assert table.df.tolist() == [0, 2, 4]
        assert table.p_value.isna().tolist() == [True, False, False]


def test_a_small_sample_test_has_the_df_of_the_clusters():
    data = clustered(1, n_clusters=12, size=20).assign(treated=lambda rows: rows.g % 2)
    fit = fit_ml("y ~ treated + x + (1|g)", data)
    table, wald = fit.test_terms(method="small_sample"), (fit.coef / fit.se) ** 2
    expected = [[wald["treated"] * 10 / 12, 1, 10], [wald["x"], 1, np.inf]]
    np.testing.assert_allclose(table[COLUMNS], expected)
    by_level = quietly(fit_ml, "y ~ treated + (0 + C(x > 0)|g)", data, fit={"n_nodes": 1})
    assert by_level.test_terms(method="small_sample").df_denominator.item() == 10
    by_ml = fit_ml("Reaction ~ a + (1|Subject)", unbalanced(), "gaussian")
    by_reml = unbalanced_fit("a + (1|Subject)")
    pd.testing.assert_frame_equal(by_ml.test_terms(method="small_sample"), by_reml.test_terms())


def test_bad_requests_are_refused():
    with pytest.raises(ValueError, match="type must be 2 or 3"):
        cbpp().test_terms(type=1)
    with pytest.raises(ValueError, match="not known"):
        cbpp().test_terms(method="LR")
    with pytest.raises(ValueError, match="robust"):
        quietly(cbpp().robust).test_terms(method="lrt")
    with pytest.raises(ValueError, match="MAP"):
        pmglmm.Model("y ~ x + (1|g)", clustered(0), family="bernoulli").fit_map().test_terms()
    assert cbpp(fixed="1").test_terms().empty
