"""Data in which every parameter has predictors and effects, and likelihoods on a dense grid."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logsumexp

import pmglmm

N_CLUSTERS = 40
U = np.linspace(-7, 7, 101)
WEIGHTS = stats.norm.pdf(U) / stats.norm.pdf(U).sum()


def simulate(size=8, seed=1):
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.repeat(np.arange(N_CLUSTERS), size))
    x, w = rng.normal(size=(2, len(g)))
    a, b = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], N_CLUSTERS)[g].T
    mean = np.exp(1 + 0.4 * x + 0.5 * a)
    return pd.DataFrame(
        {
            "g": g,
            "h": rng.integers(0, 12, len(g)),
            "x": x,
            "w": w,
            "se": rng.uniform(0.5, 2, len(g)),
            "count": rng.poisson(mean) * (rng.random(len(g)) < expit(0.8 + 0.8 * w + 1.2 * b)),
            "size": rng.normal(100 + 20 * x + 15 * a, np.exp(3 + 0.3 * w + 0.5 * b)),
        }
    )


DATA = simulate()
ZIP = "zero_inflated_poisson"
MODELS = {
    "mean": (["count ~ x + (1|g)", "psi ~ w"], ZIP),
    "other": (["count ~ x", "psi ~ w + (1|g)"], ZIP),
    "independent": (["count ~ x + (1|g)", "psi ~ w + (1|g)"], ZIP),
    "correlated": (["size ~ x + (1|p|g)", "sigma ~ w + offset(0.1 * se) + (1|p|g)"], "gaussian"),
    "none": (["size ~ x", "sigma ~ w + offset(0.1 * se)"], "gaussian"),
}


@cache
def model(name):
    formula, family = MODELS[name]
    return pmglmm.Model(formula, DATA, family=family)


@cache
def fit(name):
    return model(name).fit_ml()


def density(family, y, first, second):
    """At the predictors of the mean and of the other parameter."""
    if family == "gaussian":
        return -0.5 * ((y - first) * np.exp(-second)) ** 2 - second - 0.5 * np.log(2 * np.pi)
    count = stats.poisson.pmf(y, np.exp(first))
    with np.errstate(divide="ignore"):
        return np.log(expit(second) * count + expit(-second) * (y == 0))


def predictors(name, values, rows=DATA):
    """Each row's two, which broadcast to (n_rows, len(U), len(U)), from labelled values."""
    other = "sigma" if MODELS[name][1] == "gaussian" else "psi"
    first = values["coef[Intercept]"] + values["coef[x]"] * rows.x.to_numpy()
    second = values[f"coef[{other}_Intercept]"] + values[f"coef[{other}_w]"] * rows.w.to_numpy()
    second += 0.1 * rows.se.to_numpy() * (other == "sigma")
    r = values.get(f"corr[Intercept,{other}_Intercept|g]", 0.0)
    a = values.get("sd[Intercept|g]", 0.0) * U[:, None]
    b = values.get(f"sd[{other}_Intercept|g]", 0.0) * np.sqrt(1 - r * r) * U
    if r:
        b = b + values[f"sd[{other}_Intercept|g]"] * r * U[:, None]
    return first[:, None, None] + a, second[:, None, None] + b


def joint(name, values, rows=DATA):
    """Per cluster and node, the log of the likelihood times the node's weight."""
    formula, family = MODELS[name]
    y = rows[formula[0].split()[0]].to_numpy()[:, None, None]
    by_row = density(family, y, *predictors(name, values, rows))
    by_cluster = np.array([by_row[rows.g.to_numpy() == k].sum(axis=0) for k in np.unique(rows.g)])
    return by_cluster + np.log(np.outer(WEIGHTS, WEIGHTS))


def by_cluster(name, values, rows=DATA):
    return logsumexp(joint(name, values, rows), axis=(1, 2))


def estimates(found):
    return found.confint(method="wald")["estimate"]
