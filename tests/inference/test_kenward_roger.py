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


def dense_adjustment(x, covariance, values):
    """The first-order covariance of the coefficients and each one's df, from the whole of V."""
    inverse = np.linalg.inv(covariance(values))
    steps = np.diag(1e-5 * np.abs(values))
    moves = [covariance(values + step) - covariance(values - step) for step in steps]
    moves = [move / np.abs(move).max() for move in moves]
    a, plain = inverse @ x, np.linalg.inv(x.T @ inverse @ x)
    residual = inverse - a @ plain @ a.T
    w = np.linalg.inv([[np.trace(residual @ g @ residual @ h) / 2 for g in moves] for h in moves])
    pairs = np.array([[a.T @ g @ residual @ h @ a for g in moves] for h in moves])
    changes = np.array([np.diag(plain @ a.T @ g @ a @ plain) for g in moves])
    df = 2 * np.diag(plain) ** 2 / np.einsum("ia,ij,ja->a", changes, w, changes)
    return plain + 2 * plain @ np.tensordot(w, pairs, 2) @ plain, df


@pytest.mark.parametrize("structure", ["cs", "homcs", "rr", "ar1", "ou", "known", "members"])
def test_every_structure_matches_the_dense_formulas(structure):
    rng = np.random.default_rng(4)
    g, t = np.divmod(np.flatnonzero(rng.random(15 * 12) < 0.75), 12)
    level, other, x = t // 4, (g + 1 + t % 3) % 15, rng.normal(size=len(g))
    y = x + rng.normal(size=len(g)) + rng.normal(size=(15, 3))[g, level]
    y += rng.normal(size=15)[[g, other]].sum(axis=0)
    same, lag = g[:, None] == g, np.abs(t[:, None] - t)
    kinship = 0.5 * np.eye(15) + 0.5 * (np.arange(15)[:, None] // 4 == np.arange(15) // 4)
    shares = (np.eye(15)[g] + np.eye(15)[other]) / 2

    def symmetric(sd, corr):
        return same * np.outer(sd, sd) * np.where(level[:, None] == level, 1, corr)

    term, effects = {
        "cs": ("cs(0 + factor(level)|g)", lambda v: symmetric(v[level], v[3])),
        "homcs": ("homcs(0 + factor(level)|g)", lambda v: symmetric(v[0 * level], v[1])),
        "rr": ("rr(0 + factor(level)|g, d=1)", lambda v: symmetric(v[level], 1)),
        "ar1": ("ar1(0 + factor(t)|g)", lambda v: same * v[0] ** 2 * v[1] ** lag),
        "ou": ("ou(0 + t|g)", lambda v: same * v[0] ** 2 * v[1] ** lag),
        "known": ("(1|g)", lambda v: v[0] ** 2 * kinship[np.ix_(g, g)]),
        "members": ("(1|mm(g, other))", lambda v: v[0] ** 2 * shares @ shares.T),
    }[structure]
    options = {"covariances": {"g": pd.DataFrame(kinship)}} if structure == "known" else {}
    data = {"y": y, "x": x, "g": g, "t": t, "level": level, "other": other}
    fit = fit_ml(f"y ~ x + {term}", data, "gaussian", REML, **options)
    cov, df = dense_adjustment(
        np.c_[np.ones(len(x)), x],
        lambda v: effects(v) + v[-1] ** 2 * np.eye(len(x)),
        fit.table.estimate.to_numpy()[2:],
    )
    adjusted = fit.kenward_roger()
    np.testing.assert_allclose(adjusted.coef_cov - fit.coef_cov, cov - fit.coef_cov, 1e-2, 1e-8)
    np.testing.assert_allclose(adjusted.table.df[:2], df, rtol=1e-3)
