"""Small posteriors that the tests of what follows sampling share."""

import copy
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import pmglmm

QUIET = {"progressbar": False, "random_seed": 1}
CBPP = "cbind(cases, healthy) ~ period + (1|herd)"
FORMULAS = {
    "intercept": ("y ~ x + offset(o) + (1|g)", "poisson"),
    "slopes": ("y ~ x + (x|g)", "poisson"),
    "two_terms": ("y ~ x + (1|g) + (0 + x|g)", "poisson"),
    "nested": ("y ~ x + (1|g/half)", "poisson"),
    "crossed": ("y ~ x + (1|g) + (1|h)", "poisson"),
    "gaussian": ("y ~ x + (1|g)", "gaussian"),
    "gaussian_slopes": ("y ~ x + (x|g)", "gaussian"),
    "ordered": ("grade ~ x + (1|g)", "cumulative"),
}


def kinds(*names):
    """As a test's cases. To PyMC, these three are like `gaussian_slopes` and `crossed`."""
    alike = ("slopes", "two_terms", "nested")
    return [pytest.param(name, marks=[pytest.mark.one_stack] * (name in alike)) for name in names]


def counts(n_clusters=8):
    rng, row = np.random.default_rng(0), np.arange(6 * n_clusters)
    g, h, x = row // 6, row % 6, rng.normal(size=len(row))
    a, b, c = rng.normal(0, 0.5, (3, len(row)))
    y = rng.poisson(np.exp(1 + a[g] + (0.3 + b[g]) * x + c[row // 3]))
    frame = pd.DataFrame({"g": [f"site {9 - i}" for i in g], "h": h, "half": h // 3, "x": x})
    grade = pd.Categorical.from_codes(np.digitize(y, [2, 5]), ["low", "mid", "high"], ordered=True)
    return frame.assign(y=y, o=0.1 * h, grade=grade)


def cbpp(data=None, formula=CBPP, **options):
    data = pmglmm.datasets.load("cbpp") if data is None else data
    return pmglmm.Model(formula, data, family="binomial", **options)


@cache
def _sampled(kind, draws, n_nodes):
    model = cbpp()
    if kind != "cbpp":
        model = pmglmm.Model(FORMULAS[kind][0], counts(), family=FORMULAS[kind][1])
    with warnings.catch_warnings():  # most tests need so few draws that they are not converged
        warnings.simplefilter("ignore", pmglmm.ConvergenceWarning)
        options = {"draws": draws, "chains": 2, "n_nodes": n_nodes}
        return model, model.sample(method="independence", **options, **QUIET)


def sampled(kind, draws=10, n_nodes="auto"):
    """A model, and a posterior that the caller may change."""
    model, idata = _sampled(kind, draws, n_nodes)
    return model, copy.deepcopy(idata)
