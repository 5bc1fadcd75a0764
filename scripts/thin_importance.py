"""How far the point estimates of the workload `thin` are from the exact maximum.

That is found by importance sampling of the items' intercepts, with each person's effect on a grid,
in plain NumPy. Run it with `python -m scripts.thin_importance`.
"""

import numpy as np
import pandas as pd
from scipy import optimize, special

import pmglmm
from benchmarks.workloads import WORKLOADS

N_DRAWS = 400
NODES = np.linspace(-6, 6, 31)
WORKLOAD = WORKLOADS["thin"]
FRAME = WORKLOAD.frame()
X, ITEM = FRAME["x1"].to_numpy(), FRAME["h"].to_numpy()
SIGNS = 2.0 * FRAME["y"].to_numpy().reshape(-1, WORKLOAD.size, 1) - 1


def joint(values: np.ndarray, items: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-density of the data and the items' intercepts, and its gradients in both."""
    intercept, slope, sd, item_sd = values
    chance = special.expit(SIGNS * ((slope * X + items[ITEM]).reshape(SIGNS.shape) + sd * NODES))
    weights = chance.prod(axis=1) * special.softmax(-(NODES**2) / 2)
    people = weights.sum(axis=1)
    scores = SIGNS * (1 - chance) * (weights / people[:, None])[:, None]
    by_row, u = scores.sum(axis=2).ravel(), (items - intercept) / item_sd
    value = np.log(people).sum() - u @ u / 2 - len(u) * np.log(item_sd * np.sqrt(2 * np.pi))
    d_values = [u.sum() / item_sd, by_row @ X, (scores @ NODES).sum(), (u @ u - len(u)) / item_sd]
    return value, np.array(d_values), np.bincount(ITEM, by_row) - u / item_sd


def proposals(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mirrored draws from the normal approximation at these values, and their log-densities."""
    size = WORKLOAD.n_items
    mode = optimize.root(lambda items: joint(values, items)[2], np.zeros(size)).x
    falls = [joint(values, mode - step)[2] - joint(values, mode)[2] for step in 1e-5 * np.eye(size)]
    root = np.linalg.cholesky(np.array(falls) / 1e-5)
    noise = np.random.default_rng(0).normal(size=(N_DRAWS // 2, size))
    noise = np.vstack([noise, -noise])
    constant = np.log(root.diagonal() / np.sqrt(2 * np.pi)).sum()
    return mode + noise @ np.linalg.inv(root), constant - (noise**2).sum(axis=1) / 2


def main() -> None:
    model = pmglmm.Model(WORKLOAD.formula, FRAME, family="bernoulli")
    laplace, quadrature = model.fit_ml(n_nodes=1), model.fit_ml(approximation="quadrature")
    exact, covariance = np.r_[quadrature.coef, quadrature.sd], quadrature.cov.to_numpy()
    draws, log_proposals = proposals(exact)
    for _ in range(3):  # Newton's steps on the estimated log-likelihood
        log_densities, gradients, _ = zip(*(joint(exact, items) for items in draws), strict=True)
        log_weights = np.array(log_densities) - log_proposals
        exact = exact + covariance @ (special.softmax(log_weights) @ np.array(gradients))
    table = pd.DataFrame({"exact": exact}, quadrature.table.index)
    for name, fit in {"Laplace": laplace, "quadrature": quadrature}.items():
        table[name] = np.r_[fit.coef, fit.sd]
        table[f"{name}, in se"] = (table[name] - exact) / np.sqrt(covariance.diagonal())
    print(table.round(4).to_string())
    loglik = special.logsumexp(log_weights) - np.log(N_DRAWS)
    print(f"loglik: {loglik:.3f} exact, {laplace.loglik:.3f}, {quadrature.loglik:.3f}")
    print(f"Effective draws: {1 / np.sum(special.softmax(log_weights) ** 2):.0f} of {N_DRAWS}")


if __name__ == "__main__":
    main()
