"""Corrections of the bias of fixed effects in small clusters."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from pmglmm import DegenerateFitWarning, Model
from tests.fitting.fixed.support import LINKS, glm, informative, simulate, with_dummies


def fit(frame, correction, formula="y ~ x + z + offset(o) + (1|g)", family="bernoulli", **options):
    model = Model(formula, frame, family=family, **options)
    return model.fit_ml(effects="fixed", bias_correction=correction)


def test_conditional_logit_matches_enumeration():
    frame = simulate(1, 30, np.arange(30) % 9 + 1)
    found = fit(frame, "conditional")
    coef, loglik, score, information = np.append(found.coef, 1), 0.0, 0.0, 0.0
    for _, rows in frame.groupby("g"):
        x = rows[["x", "z", "o"]].to_numpy()
        subsets = itertools.combinations(range(len(x)), rows.y.sum())
        sums, observed = np.array([x[list(s)].sum(axis=0) for s in subsets]), rows.y @ x
        share = special.softmax(sums @ coef)
        loglik += observed @ coef - special.logsumexp(sums @ coef)
        score += observed - share @ sums
        information += np.cov(sums.T, aweights=share, ddof=0)
    assert score[:2] == pytest.approx([0, 0], abs=1e-8)
    assert found.loglik == pytest.approx(loglik, abs=1e-9)
    assert found.coef_cov.to_numpy() == pytest.approx(np.linalg.inv(information[:2, :2]), abs=1e-9)


@pytest.mark.parametrize("n", [12, 90, 4000])
def test_conditional_logit_of_two_by_two_tables_is_noncentral_hypergeometric(n):
    y = np.rint(n * np.array([[0.3, 0.5], [0.05, 0.2], [0.8, 0.85]])).astype(int)
    frame = pd.DataFrame({"y": y.ravel(), "x": [0, 1] * 3, "g": np.repeat(range(3), 2)})
    found = fit(frame.assign(f=n - frame.y), "conditional", "cbind(y, f) ~ x + (1|g)", "binomial")

    def tables(coef):
        return [stats.nchypergeom_fisher(2 * n, n, k, np.exp(coef)) for k in y.sum(axis=1)]

    coef = optimize.brentq(lambda b: y[:, 1].sum() - sum(t.mean() for t in tables(b)), 0.1, 2)
    assert found.coef["x"] == pytest.approx(coef, abs=1e-6)
    assert found.se["x"] == pytest.approx(sum(t.var() for t in tables(coef)) ** -0.5, rel=1e-5)


def test_matched_pairs_have_exactly_twice_the_conditional_coefficient():
    frame = simulate(2, 200, 2)
    plain, conditional = (fit(frame, c, "y ~ x + z + (1|g)") for c in (None, "conditional"))
    assert plain.coef.to_numpy() == pytest.approx(2 * conditional.coef, abs=1e-8)
    assert "factor of roughly 2.00" in " ".join(repr(plain).split())
    assert "biased away" not in " ".join(repr(conditional).split())


@pytest.mark.parametrize("correction", ["conditional", "analytic"])
def test_weights_equal_repeated_rows(correction):
    frame = simulate(3, 40, 3).assign(w=np.arange(120) % 3 + 1)
    weighted = fit(frame, correction, weights="w")
    repeated = fit(frame.loc[frame.index.repeat(frame.w)], correction)
    assert [*weighted.coef, *weighted.se, weighted.loglik] == pytest.approx(
        [*repeated.coef, *repeated.se, repeated.loglik], abs=1e-8
    )


def test_conditional_gaussian_loses_a_degree_of_freedom_per_cluster():
    frame = simulate(4, 50, 2, "identity")
    found, x = fit(frame, "conditional", family="gaussian"), with_dummies(frame)
    coef, (squares,), *_ = np.linalg.lstsq(x, frame.y - frame.o)
    assert found.aux["sigma"] == pytest.approx(np.sqrt(squares / 50), abs=1e-7)
    assert found.coef.to_numpy() == pytest.approx(coef[:2], abs=1e-7)


@pytest.mark.parametrize("link", LINKS)
def test_analytic_correction_follows_its_formula(link):
    frame = informative(simulate(5, 40, 6, link, sd=0.5, slope=0.3), link)
    x, dummies = with_dummies(frame), with_dummies(frame, ())
    coef = glm(x, frame, link)[0]
    p, d, dd = LINKS[link](x @ coef + frame.o.to_numpy())
    v = d**2 / (p * np.maximum(1 - p, 1e-150))
    total = dummies @ (v @ dummies)
    centred = x[:, :2] - dummies @ ((dummies.T * v) @ x[:, :2]) / total[:, None]
    shift = np.linalg.solve((centred.T * v) @ centred, (v * dd / d / total) @ centred / 2)
    found = fit(frame, "analytic", link=link)
    assert found.coef.to_numpy() == pytest.approx(coef[:2] + shift, abs=1e-7)


@pytest.mark.parametrize("link", LINKS)
def test_analytic_correction_removes_most_of_the_bias(link):
    frame = simulate(6, 6000, 8, link, related=1.0)
    fits = (fit(frame, correction, link=link) for correction in (None, "analytic"))
    plain, corrected = ((found.coef["x"] - 0.7) / found.se["x"] for found in fits)
    assert plain > 4
    assert abs(corrected) < plain / 3


@pytest.mark.parametrize("correction", ["conditional", "analytic"])
def test_separation_still_warns(correction):
    frame = simulate(7, 30, 4).assign(z=lambda d: d.y * d.z)
    with pytest.warns(DegenerateFitWarning, match="separated"):
        fit(frame, correction)


@pytest.mark.parametrize(
    ("correction", "options", "message"),
    [
        ("conditional", {"link": "probit"}, 'Use bias_correction="analytic"'),
        ("analytic", {"family": "poisson"}, "already the conditional"),
        ("conditional", {"weights": np.full(120, 0.5)}, "whole numbers"),
        ("analytical", {}, 'Did you mean "analytic"'),
    ],
)
def test_refusals(correction, options, message):
    with pytest.raises(ValueError, match=message):
        fit(simulate(8, 30, 4), correction, **options)
