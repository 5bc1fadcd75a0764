"""The test of random against fixed effects."""

import numpy as np
import pytest
from scipy import stats

import pmglmm
from pmglmm import Model
from tests.fitting.fixed.support import simulate

FORMULA = "y ~ x + z + offset(o) + (1|g)"


def test_it_compares_the_fit_with_one_that_has_the_clusters_means():
    frame = simulate(1, 150, np.arange(150) % 5 + 1, related=1.0)
    frame[["mx", "mz"]] = frame.groupby("g")[["x", "z"]].transform("mean")
    model = Model(FORMULA, frame, family="bernoulli")
    found, random = model.test_effects(), model.fit_ml()
    wider = Model(f"{FORMULA} + mx + mz", frame, family="bernoulli").fit_ml()
    assert found.statistic == pytest.approx(2 * (wider.loglik - random.loglik), abs=1e-6)
    assert found.p_value == pytest.approx(stats.chi2.sf(found.statistic, 2))
    assert found.table.within.to_numpy() == pytest.approx(wider.coef[["x", "z"]], abs=1e-5)
    assert found.table.random_se.to_numpy() == pytest.approx(random.se[["x", "z"]])
    assert "on 2 df" in repr(found)


def test_in_pairs_the_within_estimate_is_the_conditional_one_and_not_twice_it():
    model = Model(FORMULA, simulate(2, 4000, 2, related=1.0), family="bernoulli")
    found = model.test_effects()
    conditional = model.fit_ml(effects="fixed", bias_correction="conditional")
    assert (abs(found.table.within - conditional.coef) < conditional.se / 2).all()
    assert found.p_value < 1e-6


def test_a_balanced_design_has_nothing_to_test():
    ohio = pmglmm.datasets.load("ohio")
    found = Model("resp ~ age + smoke + (1|id)", ohio, family="bernoulli").test_effects()
    assert (found.statistic, found.df, found.p_value) == (0, 0, 1)
    with pytest.raises(ValueError, match="vary within the clusters"):
        Model("resp ~ smoke + (1|id)", ohio, family="bernoulli").test_effects()


@pytest.mark.slow
@pytest.mark.parametrize(("link", "size"), [("logit", 2), ("probit", 2), ("logit", 5), ("log", 3)])
def test_level_and_power(link, size):
    def rejections(related, n):
        family = "poisson" if link == "log" else "bernoulli"
        frames = (simulate(seed, 300, size, link, related=related) for seed in range(n))
        tests = (Model(FORMULA, f, family=family, link=link).test_effects() for f in frames)
        return np.mean([test.p_value <= 0.05 for test in tests])

    level, power = rejections(0.0, 500), rejections(1.0, 100)
    print(f"{link}, clusters of {size}: level {level:.3f}, power {power:.2f}")
    assert abs(level - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 500)
    assert power > 0.4
