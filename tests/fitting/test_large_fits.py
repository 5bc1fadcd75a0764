"""What only a large or repetitive data set reaches: parts, samples and identical clusters."""

import numpy as np
import pandas as pd
import pytest

import pmglmm
from pmglmm.integration.base import Likelihood
from pmglmm.integration.choice import build_likelihood
from pmglmm.integration.intercept.totals import likelihood as totals
from pmglmm.integration.intercept.totals import sections
from pmglmm.integration.intercept.totals.subsets import distinct_clusters, sampled_clusters


def simulate(seed, n_clusters, family="bernoulli", digits=8):
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.repeat(np.arange(n_clusters), rng.integers(1, 12, n_clusters)))
    x = rng.normal(0, 0.6, len(g)).round(digits)
    eta = -0.4 + 0.5 * x + 0.8 * rng.normal(size=n_clusters)[g]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.logistic(size=len(g)) < eta
    return pd.DataFrame({"y": y * 1, "x": x, "g": g})


def numbers(fit):
    return np.r_[fit.coef, fit.se, fit.sd, fit.loglik]


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_threads_change_no_bit(family):
    model = pmglmm.Model("y ~ x + (1|g)", simulate(1, 20_000, family), family=family)
    for fit in (model.fit_ml, model.fit_map):
        alone = numbers(fit(n_threads=1))
        for n_threads in (2, 5):
            np.testing.assert_array_equal(numbers(fit(n_threads=n_threads)), alone)


@pytest.mark.parametrize("in_order", [False, True])
@pytest.mark.parametrize("formula", ["y ~ x + (1|g)", "y ~ 0 + x + I(x**2) + offset(x) + (1|g)"])
def test_parts_add_up_to_the_clusters(monkeypatch, formula, in_order):
    monkeypatch.setattr(sections, "SECTION_ROWS", 25_000)
    data = simulate(2, 20_000)
    model = pmglmm.Model(formula, data.sort_values("g") if in_order else data, family="bernoulli")
    likelihood = build_likelihood(model._design.problem, model._family, "auto")
    point = np.array([-0.3, 0.2, 0.9])
    assert len(likelihood._runs_at(0, 1)) > 1
    assert (len(likelihood._sections) > 1) == in_order
    found, by_cluster = likelihood(point, 1, 3), Likelihood.__call__(likelihood, point, 1, 3)
    assert found.value == pytest.approx(by_cluster.value, abs=1e-7)
    np.testing.assert_allclose(found.gradient, by_cluster.gradient, rtol=0, atol=1e-6)


@pytest.mark.parametrize("n_rare", [0, 2, 40])
def test_a_start_from_a_sample_reaches_the_same_fit(monkeypatch, n_rare):
    """A rare level may be missing from the sample, or separated in it."""
    data = simulate(3, 8_000)
    data["rare"] = data.groupby("y").cumcount() < n_rare // 2
    model = pmglmm.Model(f"y ~ x{' + rare' * bool(n_rare)} + (1|g)", data, family="bernoulli")
    assert sampled_clusters(model._design.problem) is not None
    found = numbers(model.fit_ml())
    monkeypatch.setattr(totals, "sampled_clusters", lambda problem: None)
    np.testing.assert_allclose(
        found, numbers(model.fit_ml()), rtol=1e-4 if n_rare else 0, atol=1e-8
    )


def test_ohios_children_are_32_patterns():
    """Two values of smoke, and four yes-or-no answers."""
    ohio = pmglmm.datasets.load("ohio").sample(frac=1, random_state=0)
    problem = pmglmm.Model("resp ~ age + smoke + (1|id)", ohio, family="bernoulli")._design.problem
    copies = distinct_clusters(problem).copies
    assert (len(copies), copies.sum()) == (32, 537)


@pytest.mark.parametrize("n_nodes", [1, "auto"])
def test_identical_clusters_count_as_they_would_apart(monkeypatch, n_nodes):
    """Twins that differ only in an offset or a weight are not identical."""
    one = simulate(4, 30, "poisson", digits=0).assign(o=0.0, w=1.0)
    large = pd.DataFrame({"y": np.arange(250) % 3, "x": 1.0, "g": 30, "o": 0.0, "w": 1.0})
    one = pd.concat([one, large])
    kinds = [one, one.assign(o=0.3), one.assign(w=2.0)] * 3
    data = pd.concat([kind.assign(g=kind.g + 100 * i) for i, kind in enumerate(kinds)])
    model = pmglmm.Model("y ~ x + offset(o) + (1|g)", data, family="poisson", weights="w")
    assert distinct_clusters(model._design.problem).copies.min() == 3
    found = numbers(model.fit_ml(n_nodes=n_nodes))
    monkeypatch.setattr(totals, "distinct_clusters", lambda problem: None)
    np.testing.assert_allclose(found, numbers(model.fit_ml(n_nodes=n_nodes)), rtol=1e-6)


def test_rows_that_a_huge_column_hides_are_not_taken_for_alike():
    data = simulate(5, 400).assign(big=lambda d: 1e20 * (d.g % 2))
    problem = pmglmm.Model("y ~ x + big + (1|g)", data, family="bernoulli")._design.problem
    assert distinct_clusters(problem) is None


@pytest.mark.parametrize(("level", "noise"), [(18, 1.0), (20, 0.0)])
def test_standard_errors_under_counts_in_the_hundred_millions(level, noise):
    """Each cluster's intercept is then known, so the errors are those of two means of ten."""
    rng, g = np.random.default_rng(0), np.arange(20).repeat(12)
    x = rng.normal(size=240)
    y = rng.poisson(np.exp(level + 0.5 * x + rng.normal(size=20)[g] + rng.normal(0, noise, 240)))
    data = {"y": y, "x": x, "arm": g % 2, "g": g}
    fit = pmglmm.Model("y ~ x + arm + (1|g)", data, family="poisson").fit_ml()
    expected = fit.sd.iloc[0] * np.sqrt([1 / 10, 2 / 10])
    np.testing.assert_allclose(fit.se[["Intercept", "arm"]], expected, rtol=1e-4)
