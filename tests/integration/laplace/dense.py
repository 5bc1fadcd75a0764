"""Mixed models by dense matrices of all effects, and small designs of every structure."""

import numpy as np
import pandas as pd
from scipy import linalg

from pmglmm.core.problem import ClusterTerm


def term(name, codes, z=None, correlated=True):
    labels, codes = np.unique(codes, return_inverse=True)
    names = ("Intercept",) if z is None else tuple(f"z{i}" for i in range(z.shape[1]))
    return ClusterTerm(
        name, codes, pd.Index(labels, name=name), z, names, "us" if correlated else "diag"
    )


def designs(rng, n=90):
    """Terms by name. Between them they have sparse and filled panels, and several components."""
    a, b, c = rng.integers(14, size=n), rng.integers(9, size=n), rng.integers(3, size=n)
    z = np.c_[np.ones(n), rng.normal(size=(n, 3))]
    chain, half = rng.permutation(n), rng.random(n) < 0.7
    return {
        "intercept": (term("a", a),),
        "four slopes": (term("b", b, z),),
        "crossed": (term("b", b), term("a", a)),
        "sparse": (term("a", chain // 2), term("b", (chain + 1) // 3), term("c", c)),
        "interaction": (term("b", b), term("c", c), term("bc", 3 * b + c)),
        "crossed slopes": (term("b", b, z[:, :2], False), term("a", a, z[:, :3]), term("c", c)),
        "nested slopes": (term("c", c, z[:, :2]), term("ac", 3 * a + c, z[:, :2])),
        "split term": (term("a", a), term("c", c), term("a", a, z[:, 1:2])),
        "islands": (
            term("a", np.where(half, a % 10, 100 + chain // 2)),
            term("b", np.where(half, b, 100 + (chain + 1) // 3)),
        ),
    }


def cells(t):
    return (np.tril_indices if t.structure == "us" else np.diag_indices)(t.n_effects)


def n_scale(terms):
    return sum(len(cells(t)[0]) for t in terms)


def matrices(terms, scale):
    """Z and Λ, with the effects by term, then by cluster."""
    blocks, factors, scale = [], [], list(scale)
    for t in terms:
        factor = np.zeros((t.n_effects, t.n_effects))
        factor[cells(t)] = [scale.pop(0) for _ in cells(t)[0]]
        z = np.ones((len(t.codes), 1)) if t.z is None else t.z
        blocks += [z * (t.codes == c)[:, None] for c in range(t.n_clusters)]
        factors += [factor] * t.n_clusters
    return np.hstack(blocks), linalg.block_diag(*factors)


def poisson_laplace(y, weights, eta, terms, scale):
    """The log-likelihood without its constant, the effects' mode, and their covariance."""
    z, factor = matrices(terms, scale)
    design = z @ factor
    u = np.linalg.lstsq(design, np.log(y + 0.5) - eta)[0]
    for _ in range(60):
        whole = eta + design @ u
        curvature = np.eye(len(u)) + design.T * (weights * np.exp(whole)) @ design
        step = np.linalg.solve(curvature, design.T @ (weights * (y - np.exp(whole))) - u)
        u += step / max(1.0, np.abs(design @ step).max())
    value = weights @ (y * whole - np.exp(whole)) - u @ u / 2 - np.linalg.slogdet(curvature)[1] / 2
    return value, factor @ u, factor @ np.linalg.solve(curvature, factor.T)


def covariance(terms, scale, sigma):
    z, factor = matrices(terms, scale)
    return z @ factor @ factor.T @ z.T + sigma**2 * np.eye(len(z))


def linear_criterion(x, y, v, reml):
    """The log-likelihood at the best coefficients, those, and their covariance."""
    inverse = np.linalg.inv(v)
    coef_cov = np.linalg.inv(x.T @ inverse @ x)
    coef = coef_cov @ x.T @ inverse @ y
    value = np.linalg.slogdet(v)[1] + (y - x @ coef) @ inverse @ (y - x @ coef)
    value += (len(y) - reml * len(coef)) * np.log(2 * np.pi) - reml * np.linalg.slogdet(coef_cov)[1]
    return -value / 2, coef, coef_cov
