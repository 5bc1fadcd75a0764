"""Simulated frames, and a GLM with a dummy for each cluster that shares no code with pmglmm."""

import numpy as np
import pandas as pd
from scipy import special, stats

# The inverse link F, and F' and F''.
LINKS = {
    "logit": lambda e: (F := special.expit(e), F * (1 - F), F * (1 - F) * (1 - 2 * F)),
    "probit": lambda e: (stats.norm.cdf(e), stats.norm.pdf(e), -e * stats.norm.pdf(e)),
    "cloglog": lambda e: (-np.expm1(-np.exp(e)), f := np.exp(e - np.exp(e)), f * (1 - np.exp(e))),
}


def simulate(seed, n_clusters, size, link="logit", *, sd=1.0, trials=1, related=0.0, slope=0.7):
    """`size` may be an array. `related` is the slope of a cluster's effect on its level of x."""
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.repeat(np.arange(n_clusters), size))
    level = rng.normal(0, 0.6, n_clusters)
    x, z = level[g] + rng.normal(0, 0.8, len(g)), rng.integers(0, 2, len(g))
    offset, n = rng.normal(0, 0.2, len(g)), rng.integers(1, trials + 1, len(g))
    eta = slope * x - 0.4 * z + offset + (related * level + rng.normal(0, sd, n_clusters))[g]
    if link == "log":
        y = rng.poisson(np.exp(eta))
    else:
        y = rng.normal(eta) if link == "identity" else rng.binomial(n, LINKS[link](eta)[0])
    return pd.DataFrame({"y": y, "f": n - y, "n": n, "x": x, "z": z, "o": offset, "g": g})


def glm(x, frame, link, weights=1.0):
    """Coefficients, their covariance from the observed information, and the log-likelihood."""
    y, n, coef = frame.y.to_numpy(), frame.n.to_numpy(), np.zeros(x.shape[1])
    for _ in range(200):
        eta = x @ coef + frame.o.to_numpy()
        if link == "log":
            mean = np.exp(eta)
            density, first, second = stats.poisson.logpmf(y, mean), y - mean, -mean
        else:
            p, d, dd = LINKS[link](eta)
            q = np.maximum(1 - p, 1e-150)
            density, ratio = stats.binom.logpmf(y, n, p), y / p - (n - y) / q
            first, second = ratio * d, ratio * dd - d**2 * (y / p**2 + (n - y) / q**2)
        covariance = np.linalg.inv(-(x.T * weights * second) @ x)
        step = covariance @ x.T @ (weights * first)
        if np.abs(step).max() < 1e-11:
            return coef, covariance, np.sum(weights * density)
        coef += step / max(1, np.abs(step).max())
    raise AssertionError("The oracle did not converge.")


def informative(frame, link):
    totals = frame.groupby("g")[["y", "f"]].transform("sum")
    return frame[(totals.y > 0) & ((totals.f > 0) | (link == "log"))]


def with_dummies(frame, columns=("x", "z")):
    return np.column_stack([frame[list(columns)], pd.get_dummies(frame.g)]).astype(float)
