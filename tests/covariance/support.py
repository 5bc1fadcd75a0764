"""Simulated panels, and likelihoods by dense matrices that share no code with the package."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats


def autoregression(times, corr):
    return corr ** np.abs(np.subtract.outer(times, times))


def kinship(n=40, seed=0):
    """The additive relationships of a random pedigree with eight founders."""
    rng, matrix = np.random.default_rng(seed), np.eye(n)
    for i in range(8, n):
        a, b = rng.choice(i, 2, replace=False)
        matrix[i, :i] = matrix[:i, i] = (matrix[a, :i] + matrix[b, :i]) / 2
        matrix[i, i] = 1 + matrix[a, b] / 2
    labels = [f"a{i}" for i in range(n)]
    return pd.DataFrame(matrix, labels, labels)


def panel(n_clusters=30, n_times=6, seed=1, lost=0.15):
    """Two rows for most pairs of a cluster and a time, in no order, with effects of every kind."""
    rng = np.random.default_rng(seed)
    g, t = (x.ravel().repeat(2) for x in np.indices((n_clusters, n_times)))
    n, steps = len(g), np.arange(n_times)
    series = rng.multivariate_normal(0 * steps, 0.5 * autoregression(steps, 0.7), n_clusters)
    animal, (r1, r2), share = rng.integers(30, size=n), rng.integers(12, size=(2, n)), rng.random(n)
    bred = rng.multivariate_normal(np.zeros(40), 0.2 * kinship(), method="cholesky")
    rater, x = rng.normal(0, 0.6, 12), rng.normal(size=n)
    eta = 0.5 + 0.3 * x + series[g, t] + bred[animal] + share * rater[r1] + (1 - share) * rater[r2]
    days = np.cumsum(rng.uniform(0.3, 2.0, (n_clusters, n_times)), axis=1).round(2)
    columns = {"g": g, "t": t, "f": np.array(list("abcdefghij"))[t % 10], "day": days[g, t], "x": x}
    columns |= {
        "animal": [f"a{i}" for i in animal],
        "r1": r1,
        "r2": r2,
        "w1": share,
        "w2": 1 - share,
    }
    columns |= {"y": eta + rng.normal(0, 0.5, n), "count": rng.poisson(np.exp(eta))}
    frame = pd.DataFrame(columns)
    return frame[rng.random(n) > lost].sample(frac=1, random_state=seed).reset_index(drop=True)


def same(values):
    values = np.asarray(values)
    return values[:, None] == values


def memberships(frame, weights=None):
    first = np.full(len(frame), 0.5) if weights is None else frame[weights].to_numpy()
    indicators = np.eye(12)
    return first[:, None] * indicators[frame["r1"]] + (1 - first)[:, None] * indicators[frame["r2"]]


def design(frame):
    return np.c_[np.ones(len(frame)), frame["x"]]


def gaussian_loglik(frame, coef, rows_covariance, sigma):
    total = rows_covariance + sigma**2 * np.eye(len(frame))
    return stats.multivariate_normal.logpdf(frame["y"], design(frame) @ coef, total)


def poisson_laplace(frame, coef, rows_covariance):
    sizes, axes = np.linalg.eigh(rows_covariance)
    kept = sizes > 1e-11 * sizes.max()
    z, y, offset = (
        axes[:, kept] * np.sqrt(sizes[kept]),
        frame["count"].to_numpy(),
        design(frame) @ coef,
    )

    def curvature(u):
        return np.eye(len(u)) + z.T * np.exp(offset + z @ u) @ z

    def score(u):
        return u - z.T @ (y - np.exp(offset + z @ u))

    u = optimize.root(score, np.zeros(kept.sum()), jac=curvature, tol=1e-12).x
    eta = offset + z @ u
    joint = y @ eta - np.exp(eta).sum() - special.gammaln(y + 1).sum() - u @ u / 2
    return joint - np.linalg.slogdet(curvature(u))[1] / 2
