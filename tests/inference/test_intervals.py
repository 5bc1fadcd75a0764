"""Wald, profile and bootstrap intervals."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from pmglmm.fitting import dispatch
from tests.inference.support import cbpp, clustered, fit_ml, quietly, sleepstudy

CUTOFF = stats.chi2.ppf(0.95, 1)


def test_profile_intervals_match_lme4_on_cbpp():
    """confint(glmer(cbind(incidence, size - incidence) ~ period + (1|herd), cbpp, binomial))."""
    lme4 = [[-1.901, -0.948], [-1.617, -0.408], [-1.801, -0.512], [-2.501, -0.801], [0.346, 1.100]]
    found = cbpp(1).confint(method="profile")
    np.testing.assert_allclose(found[["lower", "upper"]], lme4, atol=3e-3)


def test_profiles_of_correlated_effects_match_lme4():
    """confint(lmer(Reaction ~ Days + (Days|Subject), sleepstudy)), which profiles by ML too."""
    lme4 = [[14.3815, 37.7160], [3.8012, 8.7534], [-0.4815, 0.6850], [22.8983, 28.8580]]
    found = sleepstudy().confint(["sd", "corr", "sigma"], method="profile")
    np.testing.assert_allclose(found[["lower", "upper"]], lme4, rtol=1e-3)
    assert set(found.method) == {"profile (ML)"}


def test_by_default_only_sd_is_profiled():
    fit = cbpp()
    found = fit.confint(level=0.9)
    assert found.method.tolist() == ["wald"] * 4 + ["profile"]
    np.testing.assert_allclose(found.upper[:4], fit.coef + stats.norm.ppf(0.95) * fit.se)
    assert fit.confint("period[p2]").index.tolist() == ["coef[period[p2]]"]
    assert 0 < fit.confint("sd", method="wald").lower.iloc[0] < fit.sd.iloc[0]


def test_wald_intervals_and_the_summary_use_t_under_reml():
    fit = sleepstudy()
    assert fit.confint("Days").upper.iloc[0] == pytest.approx(
        fit.coef["Days"] + stats.t.ppf(0.975, 17) * fit.se["Days"], rel=1e-4
    )
    assert "Pr(>|t|)" in repr(fit)
    assert fit.contrast("Days").df.iloc[0] == pytest.approx(17, abs=0.01)


@pytest.mark.parametrize("mixing", ["normal", "cauchy"])
@pytest.mark.parametrize("successes", [[2, 2, 2, 2, 2, 2], [0, 2, 1, 4, 2, 1, 3]])
def test_profiles_at_and_near_the_boundary(successes, mixing):
    s = np.array(successes)
    data = pd.DataFrame({"s": s, "f": 5 - s + (np.arange(len(s)) == 0), "g": range(len(s))})
    fit = quietly(fit_ml, "cbind(s, f) ~ 1 + (1|g)", data, "binomial", mixing=mixing)
    ((lower, upper),) = fit.confint("sd")[["lower", "upper"]].to_numpy()
    u = (stats.norm if mixing == "normal" else stats.cauchy).ppf((np.arange(8000) + 0.5) / 8000)

    def deviance(level):
        p = special.expit(level + upper * u)[:, None]
        return -2 * np.log(stats.binom.pmf(s, s + data.f, p).mean(axis=0)).sum()

    assert lower == 0
    best = optimize.minimize_scalar(deviance, bounds=(-3, 3)).fun
    assert best + 2 * fit.loglik == pytest.approx(CUTOFF, abs=5e-3)


def test_a_separated_coefficient_has_one_finite_limit():
    data = clustered(1)
    data.loc[data.arm == "c", "n"] = 0
    fit = quietly(fit_ml, "n ~ arm + (1|g)", data, "poisson")
    ((lower, upper),) = fit.confint("arm[c]", method="profile")[["lower", "upper"]].to_numpy()
    data = data.assign(held=upper * (data.arm == "c"), b=data.arm == "b")
    held = fit_ml("n ~ b + offset(held) + (1|g)", data, "poisson")
    assert lower == -np.inf
    assert 2 * (fit.loglik - held.loglik) == pytest.approx(CUTOFF, abs=5e-3)


def test_profiles_follow_a_change_of_units():
    data = clustered(2)
    plain, tiny = (
        fit_ml("y ~ x + (1|g)", d).confint(["x", "sd"], method="profile")[["lower", "upper"]]
        for d in (data, data.assign(x=1e6 * data.x + 1e9))
    )
    np.testing.assert_allclose(tiny.mul([1e6, 1], axis=0), plain, rtol=1e-4)


def test_the_bootstrap_is_near_wald_and_counts_weights_as_rows():
    data = clustered(3).assign(w=4)
    fit = fit_ml("n ~ x + (1|g)", data, "poisson", weights="w")
    options = {"method": "bootstrap", "random_seed": 1, "progressbar": False}
    found, wald = fit.confint("x", n_replicates=150, **options), fit.confint("x")
    np.testing.assert_allclose(
        found.iloc[0, 1:3].tolist(), wald.iloc[0, 1:3].tolist(), atol=0.6 * fit.se["x"]
    )
    assert fit.confint(n_replicates=3, **options).equals(fit.confint(n_replicates=3, **options))
    with pytest.raises(ValueError, match="not whole"):
        fit_ml("n ~ x + (1|g)", data.assign(w=1.5), "poisson", weights="w").confint(**options)


def test_ctrl_c_stops_endless_fitting(monkeypatch):
    fit, estimate, calls = cbpp(), dispatch.estimate, itertools.count()

    def interrupted(*arguments, **options):
        if next(calls) == 2:  # a real signal may land in a finaliser, where Python discards it
            raise KeyboardInterrupt
        return estimate(*arguments, **options)

    monkeypatch.setattr(dispatch, "estimate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.confint(method="bootstrap", n_replicates=100_000, progressbar=False)
    assert next(calls) == 3
    assert fit.confint("Intercept").estimate.iloc[0] == fit.coef["Intercept"]


@pytest.mark.parametrize(
    ("options", "says"),
    [({"level": 95}, "level"), ({"method": "Wald"}, '"wald"'), ({"parameters": "intercpt"}, "Did")],
)
def test_bad_arguments(options, says):
    with pytest.raises(ValueError, match=says):
        cbpp().confint(**options)


def test_labels_stay_text_in_html_and_in_plots():
    import matplotlib.pyplot as plt

    data = clustered(4).replace({"arm": {"b": "b<script>$^$"}})
    fit = fit_ml("y ~ arm + (1|g)", data)
    assert "<script>" not in fit._repr_html_()
    assert "b&lt;script&gt;" in fit._repr_html_()
    (ax,) = fit.plot_profile("arm[b<script>$^$]")
    ax.figure.canvas.draw()
    x, rise = ax.lines[0].get_data()
    assert x[np.argmin(rise)] == pytest.approx(fit.coef.iloc[1], abs=0.1)
    plt.close("all")


def test_contours_and_diagnostics():
    import matplotlib.pyplot as plt

    fit = cbpp()
    ax = fit.plot_contour("Intercept", "sd")
    widest = ax.collections[0].get_paths()[2].vertices[:, 1].max()
    level = stats.chi2.cdf(stats.chi2.ppf(0.95, 2), 1)
    assert widest == pytest.approx(fit.confint("sd", level=level).upper.iloc[0], rel=0.02)
    assert len(fit.plot_diagnostics(random_seed=0)) == 3
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "family", "sd"),
    [("y", "bernoulli", 1.0), ("n", "poisson", 0.5), ("y", "bernoulli", 0.0)],
)
def test_profile_intervals_cover(response, family, sd):
    n, covered = 500, []
    for seed in range(n):
        fit = quietly(fit_ml, f"{response} ~ x + (1|g)", clustered(seed, 60, 6, sd), family)
        found = fit.confint(["x", "sd"], method="profile")
        covered.append((found.lower <= [0.6, sd]) & (found.upper >= [0.6, sd]))
    rates = np.mean(covered, axis=0)
    print(f"\n{family}, sd {sd}: coverage of coef {rates[0]:.3f}, of sd {rates[1]:.3f}")
    # An interval can miss a true sd of zero on one side only.
    nominal = [0.95, 0.95 if sd else 0.975]
    np.testing.assert_allclose(rates, nominal, atol=3 * np.sqrt(0.05 * 0.95 / n))


def test_a_slope_that_may_be_absent_may_have_any_correlation():
    data = clustered(1, 30, 10).assign(v=lambda d: d.g % 3 + np.sin(np.arange(300)))
    found = quietly(fit_ml, "v ~ x + (x|g)", data, "gaussian").confint(["x|g", "corr"])
    assert found.lower.tolist() == [0, -1]
    assert found.upper.iloc[1] == 1
