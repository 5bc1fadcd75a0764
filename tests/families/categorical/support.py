"""Simulated categories, and their likelihood on a dense grid, sharing no code with the package.

A `kind` is "categorical", or the link of a cumulative model whose thresholds differ by cluster.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp, ndtr, softmax

from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.design.by_category import term_by_category
from pmglmm.families import get_family
from pmglmm.integration.choice import build_integrator

CDFS = {"logit": expit, "probit": ndtr, "cloglog": lambda x: -np.expm1(-np.exp(np.minimum(x, 9)))}


def options(kind):
    if kind == "categorical":
        return {"family": kind}
    return {"family": "cumulative", "link": kind, "thresholds": "cluster"}


def true_aux(kind, q):
    return np.empty(0) if kind == "categorical" else 1.3 * (np.arange(q) - (q - 1) / 2)


def chances(kind, eta, aux=None):
    if kind == "categorical":
        return softmax(np.concatenate([0 * eta[..., :1], eta], axis=-1), axis=-1)
    aux = true_aux(kind, eta.shape[-1]) if aux is None else aux
    cuts = [aux[0] - eta[..., 0]]
    for k in range(1, len(aux)):
        cuts.append(cuts[-1] + (aux[k] - aux[k - 1]) * np.exp(eta[..., k]))
    return np.diff(CDFS[kind](np.stack(cuts, axis=-1)), prepend=0, append=1)


def choose(rng, kind, eta):
    return rng.multinomial(1, chances(kind, eta)).argmax(axis=1)


def grid(factor, n):
    """Effects on a dense grid, and their probabilities."""
    q = len(factor)
    u = np.stack(np.meshgrid(*[np.linspace(-6.5, 6.5, n)] * q), axis=-1).reshape(-1, q)
    return u @ factor.T, softmax(-0.5 * (u * u).sum(axis=1))


def dense(kind, y, eta, codes, factor, n, weights=None, aux=None):
    """Per cluster, the log-likelihood, and the mean and sd of the effects given the data."""
    effects, prior = grid(factor, n)
    joint = np.tile(np.log(prior), (codes.max() + 1, 1))
    for j, code in enumerate(codes):
        own = np.log(np.maximum(chances(kind, eta[j] + effects, aux)[:, y[j]], 1e-300))
        joint[code] += own if weights is None else weights[j] * own
    loglik = logsumexp(joint, axis=1)
    share = np.exp(joint - loglik[:, None])
    mean = share @ effects
    return loglik, mean, np.sqrt(share @ effects**2 - mean**2)


def arrays(kind, q, sizes, sd=1.0, seed=0):
    """A response, predictors, shuffled clusters of these sizes, and the effects' factor."""
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    units = np.where((np.arange(q) == 0) | (kind == "categorical"), 1.0, 0.4)
    factor = sd * units[:, None] * (np.eye(q) + np.tril(rng.normal(0, 0.5, (q, q)), -1))
    eta = units * rng.normal(size=(len(codes), q))
    y = choose(rng, kind, eta + (rng.normal(size=(len(sizes), q)) @ factor.T)[codes])
    return y, eta, codes, factor


def integrator(kind, y, codes, q, n_nodes="auto", weights=None):
    family = get_family(*options(kind).values()).for_levels(tuple(map(str, range(q + 1))))
    term = ClusterTerm("g", codes, pd.RangeIndex(codes.max() + 1))
    terms = (term_by_category(term, family, "us"),)
    return build_integrator(Response(1.0 * y, None, weights), terms, family, n_nodes)


def lower(factor):
    return factor[np.tril_indices(len(factor))]


def truth(kind, q):
    """The coefficients of `study`, and its sds. Every correlation is 0.4."""
    if kind == "categorical":
        return np.column_stack([np.full(q, 0.3), np.linspace(-0.6, 0.6, q)]).ravel(), np.ones(q)
    return np.array([0.6]), np.where(np.arange(q), 0.5, 1.0)


def predictors(kind, x, coef, q):
    if kind == "categorical":
        return np.column_stack([np.ones(len(x)), x]) @ np.reshape(coef, (q, 2)).T
    return np.outer(x * coef[0], np.arange(q) == 0)


def study(kind, n_clusters=40, size=12, q=2, seed=0):
    rng, (coef, sd) = np.random.default_rng(seed), truth(kind, q)
    g, x = np.repeat(np.arange(n_clusters), size), rng.normal(size=n_clusters * size)
    factor = sd[:, None] * np.linalg.cholesky(0.4 + 0.6 * np.eye(q))
    effects = rng.normal(size=(n_clusters, q)) @ factor.T
    y = choose(rng, kind, predictors(kind, x, coef, q) + effects[g])
    y = pd.Categorical.from_codes(y, list("abcdefgh"[: q + 1]), ordered=kind != "categorical")
    return pd.DataFrame({"y": y, "x": x, "g": g})
