"""Tests of clustering: their statistics, their replicates and their level."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from pmglmm import DataWarning, Model
from pmglmm.core.problem import Response
from pmglmm.fitting.estimate import Options
from pmglmm.inference.hypotheses.ratio import likelihood_ratio
from pmglmm.integration.choice import build_likelihood
from pmglmm.integration.fixed.replicates import Refitter
from tests.fitting.fixed.support import glm, informative, simulate, with_dummies

QUIET = {"progressbar": False, "random_seed": 1}


def model_of(frame, link="logit", **options):
    response, family = ("y", "poisson") if link == "log" else ("cbind(y, f)", "binomial")
    formula = f"{response} ~ x + z + offset(o) + (1|g)"
    return Model(formula, frame, family=family, link=link, **options)


def plain_loglik(frame, link):
    return glm(np.column_stack([np.ones(len(frame)), frame.x, frame.z]), frame, link)[2]


def best_statistic(problem, family, options):
    """Beside one large cluster the likelihood can have two peaks in sd, so SciPy looks too."""
    statistic, null, _ = likelihood_ratio(problem, family, options)
    if options.effects == "fixed" or np.bincount(problem.terms[0].codes).max() < 100:
        return statistic
    likelihood = build_likelihood(problem, family, "auto")

    def loss(point):
        return -likelihood(np.append(point[:-1], abs(point[-1])), 0).value

    peak = optimize.minimize(loss, [*null, 0.4], method="Nelder-Mead")
    return max(statistic, 2 * (loss(np.append(null, 0)) - peak.fun))


@pytest.mark.parametrize("link", ["logit", "log"])
def test_statistics_are_twice_the_gain_over_the_plain_glm(link):
    frame = simulate(1, 40, 5, link, sd=0.8)
    model, null, used = model_of(frame, link), plain_loglik(frame, link), informative(frame, link)
    found = model.test_clustering()
    assert found.statistic == pytest.approx(2 * (model.fit_ml().loglik - null), abs=1e-7)
    assert found.p_value == pytest.approx(stats.chi2.sf(found.statistic, 1) / 2, rel=1e-9)
    assert found.p_value_se == 0
    fixed = model.test_clustering(method="bootstrap", effects="fixed", n_replicates=9, **QUIET)
    gain = glm(with_dummies(used), used, link)[2] - null
    assert fixed.statistic == pytest.approx(2 * gain, abs=1e-7)


@pytest.mark.parametrize("method", ["lrt", "bootstrap", "permutation"])
def test_clusters_that_are_all_alike_give_one_without_a_warning(method):
    frame = pd.DataFrame({"y": [0, 1, 1] * 20, "g": np.repeat(range(20), 3)})
    model = Model("y ~ 1 + (1|g)", frame, family="bernoulli")
    found = model.test_clustering(method=method, n_replicates=19, **QUIET)
    assert (found.statistic, found.p_value) == (0, 1)


@pytest.mark.parametrize("effects", ["random", "fixed"])
@pytest.mark.parametrize(
    ("link", "sizes", "trials", "sd"),
    [
        ("logit", [2] * 12, 1, 0.0),  # often separated, or with aliased columns
        ("logit", [1, 3, 5, 8] * 5 + [200], 3, 0.3),
        ("probit", [4] * 20, 1, 1.0),
        ("log", [3] * 20, 1, 0.2),
    ],
)
def test_compiled_replicates_equal_ordinary_fits(effects, link, sizes, trials, sd):
    frame = simulate(2, len(sizes), sizes, link, trials=trials, sd=sd)
    model = model_of(frame, link)
    problem, family, options = model._design.problem, model._family, Options(effects=effects)
    rng, trials = np.random.default_rng(2), problem.response.column("trials")
    eta = 0.5 * frame.x.to_numpy() + rng.normal(0, sd, (8, len(sizes)))[:, frame.g]
    y = np.array(
        [
            family.sample(rng, row, np.empty(0), **Response(eta, {"trials": trials}).columns)
            for row in eta
        ],
        dtype=float,
    )
    source = np.array([rng.permutation(len(frame)) for _ in range(4)])
    replicates = [replace(problem, response=Response(row, {"trials": trials})) for row in y]
    replicates += [replace(problem.take(rows), terms=problem.terms) for rows in source]

    refitter = Refitter(problem, family, effects == "fixed", np.zeros(3))
    found = np.concatenate([refitter.of_responses(y), refitter.of_permutations(source)])
    expected = np.array([best_statistic(r, family, options) for r in replicates])
    assert np.isfinite(found).sum() >= 11  # the general fit takes over the rest
    assert found[np.isfinite(found)] == pytest.approx(expected[np.isfinite(found)], abs=5e-4)


def test_permutation_p_value_is_that_of_fishers_exact_test():
    """With two clusters of equal size both order tables alike, ties included."""
    frame = pd.DataFrame({"y": [1] * 7 + [0] * 3 + [1] * 3 + [0] * 7, "g": [0] * 10 + [1] * 10})
    model = Model("y ~ 1 + (1|g)", frame, family="bernoulli")
    found = model.test_clustering(method="permutation", effects="fixed", n_replicates=9999, **QUIET)
    exact = stats.fisher_exact([[7, 3], [3, 7]]).pvalue
    assert abs(found.p_value - exact) < 3.5 * found.p_value_se < 0.015


def test_bootstrap_p_value_is_that_of_enumeration():
    counts, n = np.array([2, 7, 4]), 10
    frame = pd.DataFrame({"y": counts, "f": n - counts, "g": range(3)})
    tables = np.indices((n + 1,) * 3).reshape(3, -1).T
    pooled = stats.binom.logpmf(tables, n, tables.mean(axis=1, keepdims=True) / n)
    statistic = 2 * (stats.binom.logpmf(tables, n, tables / n) - pooled).sum(axis=1)
    chance = stats.binom.pmf(tables, n, counts.mean() / n).prod(axis=1)
    exact = chance[statistic >= statistic[(tables == counts).all(axis=1)] - 1e-9].sum()
    model = Model("cbind(y, f) ~ 1 + (1|g)", frame, family="binomial")
    found = model.test_clustering(method="bootstrap", effects="fixed", n_replicates=9999, **QUIET)
    assert abs(found.p_value - exact) < 3.5 * found.p_value_se < 0.012


@pytest.mark.parametrize("effects", ["random", "fixed"])
def test_the_seed_alone_decides_the_result(effects):
    model = model_of(simulate(3, 30, 4, sd=0.7))
    options = {"method": "bootstrap", "effects": effects, "n_replicates": 333, "progressbar": False}
    one, three, other = (
        model.test_clustering(n_threads=n, random_seed=seed, **options)
        for n, seed in [(1, 5), (3, 5), (1, 6)]
    )
    assert one.p_value == three.p_value != other.p_value
    assert repr(pickle.loads(pickle.dumps(one))) == repr(three)


def test_weights_equal_repeated_rows():
    frame = simulate(4, 30, 3, sd=0).assign(w=np.arange(90) % 2 + 1)
    models = model_of(frame, weights="w"), model_of(frame.loc[frame.index.repeat(frame.w)])
    options = {"method": "bootstrap", "effects": "fixed", "n_replicates": 199, **QUIET}
    weighted, repeated = (model.test_clustering(**options) for model in models)
    assert weighted.statistic == pytest.approx(repeated.statistic, abs=1e-7)
    assert weighted.p_value == repeated.p_value


def test_gaussian_bootstrap_agrees_with_the_f_test():
    frame = simulate(5, 8, 4, "identity", sd=0.3, slope=0)
    model = Model("y ~ 1 + (1|g)", frame, family="gaussian")
    found = model.test_clustering(method="bootstrap", effects="fixed", n_replicates=99, **QUIET)
    exact = stats.f_oneway(*(rows.y for _, rows in frame.groupby("g"))).pvalue
    assert abs(found.p_value - exact) < 3.5 * np.sqrt(exact * (1 - exact) / 99) + 0.01


def test_permutation_says_when_it_is_inexact():
    frame = simulate(6, 100, 6).assign(x=lambda d: d.g % 5)
    with pytest.warns(DataWarning, match='inexact here: "?x"? cannot'):
        model_of(frame).test_clustering(method="permutation", n_replicates=9, **QUIET)


def test_the_progress_bar_counts_replicates(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")  # the bar is drawn only on a terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("rich._console", None)  # one made by an earlier test has seen no terminal
    model_of(simulate(7, 20, 4)).test_clustering(method="bootstrap", n_replicates=60)
    assert "60/60" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("built", "options", "message"),
    [
        ({}, {"method": "boot"}, "method='boot' is not known"),
        ({}, {"effects": "fixed"}, 'Use method="bootstrap"'),
        ({}, {"effects": "mixed"}, "effects='mixed' is not known"),
        ({"mixing": "cauchy"}, {}, "finite variance"),
        ({}, {"n_replicates": 0}, "n_replicates must be"),
        ({}, {"n_threads": 0}, "n_threads must be"),
        ({}, {"random_seed": "a"}, "random_seed must be"),
        ({"weights": np.full(80, 0.5)}, {"method": "bootstrap"}, "whole numbers"),
    ],
)
def test_refusals(built, options, message):
    with pytest.raises(ValueError, match=message):
        model_of(simulate(8, 20, 4), **built).test_clustering(**options)


@pytest.mark.slow
@pytest.mark.parametrize("effects", ["random", "fixed"])
def test_the_bootstrap_holds_its_level(effects):
    n, options = 2000, {"method": "bootstrap", "n_replicates": 99, "progressbar": False}
    p_values = [
        model_of(simulate(seed, 40, 5, sd=0))
        .test_clustering(effects=effects, random_seed=n + seed, n_threads=1, **options)
        .p_value
        for seed in range(n)
    ]
    level = np.mean(np.array(p_values) <= 0.05)
    print(f"Level with {effects} effects: {level:.4f}")
    assert abs(level - 0.05) < 3 * np.sqrt(0.05 * 0.95 / n)
