"""Small data sets and fits that the tests of inference share."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import pmglmm


def clustered(seed, n_clusters=40, size=6, sd=1.0, level=-0.3):
    """A binary `y` and a count `n` with the same predictor."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_clusters), size)
    x = rng.normal(size=len(g))
    eta = level + 0.6 * x + sd * rng.normal(size=n_clusters)[g]
    return pd.DataFrame(
        {
            "g": g,
            "x": x,
            "arm": rng.choice(["a", "b", "c"], len(g)),
            "y": rng.binomial(1, expit(eta)),
            "n": rng.poisson(np.exp(np.minimum(eta, 10))),
        }
    )


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmglmm.PmglmmWarning)
        return function(*args, **kwargs)


def fit_ml(formula, data, family="bernoulli", fit=None, **options):
    return pmglmm.Model(formula, data, family=family, **options).fit_ml(**fit or {})


@cache
def cbpp(n_nodes="auto", fixed="period"):
    formula = f"cbind(cases, healthy) ~ {fixed} + (1|herd)"
    return fit_ml(formula, pmglmm.datasets.load("cbpp"), "binomial", {"n_nodes": n_nodes})


@cache
def sleepstudy(effects="(Days|Subject)"):
    data = pmglmm.datasets.load("sleepstudy")
    return fit_ml(f"Reaction ~ Days + {effects}", data, "gaussian", {"reml": True})


@cache
def ohio(n_nodes="auto"):
    data = pmglmm.datasets.load("ohio")
    return fit_ml("resp ~ age + smoke + (1|id)", data, fit={"n_nodes": n_nodes})


@cache
def unbalanced():
    """The sleep study with factors between (`a`) and within (`b`) subjects, less some rows."""
    data, i = pmglmm.datasets.load("sleepstudy"), np.arange(180)
    letters = np.array(["a", "b", "c"])
    data = data.assign(a=letters[i // 10 % 3], b=letters[i * 7 % 11 % 3], h=i // 5, day=i % 10)
    return data[(i * i % 7 != 2) & ~((i // 10 == 4) & (data.Days > 0))]


@cache
def unbalanced_fit(terms):
    return fit_ml(f"Reaction ~ {terms}", unbalanced(), "gaussian", {"reml": True})
