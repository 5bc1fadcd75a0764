"""Small crossed designs, and their exact answers by plain NumPy."""

import numpy as np
import pandas as pd
from scipy import optimize, special

NODES = np.linspace(-7, 7, 71)
LOG_WEIGHTS = -(NODES**2) / 2 - special.logsumexp(-(NODES**2) / 2)


def answers(n_people, n_each, n_items, sd=1.5, item_sd=0.7, seed=0):
    """A binary `y`, a `count` and a `grade`. A person's rows are together."""
    rng, n = np.random.default_rng(seed), n_people * n_each
    person, item = np.arange(n) // n_each, rng.integers(n_items, size=n)
    x, a, b = rng.normal(size=(3, n))
    eta = -0.3 + 0.5 * x + rng.normal(0, sd, n_people)[person]
    eta += rng.normal(0, item_sd, n_items)[item]
    latent = eta + rng.logistic(size=n)
    frame = pd.DataFrame({"person": person, "item": item, "x": x, "a": a, "b": b})
    return frame.assign(
        y=(latent > 0).astype(int),
        count=rng.poisson(np.exp(eta / 2 + 1) * rng.gamma(3, 1 / 3, n)),
        grade=pd.Categorical.from_codes(np.digitize(latent, [-1, 1]), list("abc"), ordered=True),
        day=rng.integers(4, size=n),
        school=person // 5,
        kind=np.array(list("abcde"))[rng.integers(5, size=n)],
    )


def by_person(frame, eta, sd):
    """Each person's log-likelihood of `y` on a grid, for any leading axes of `eta`."""
    signs = 2 * frame.y.to_numpy()[:, None] - 1
    rows = -np.logaddexp(0, -signs * (eta[..., None] + sd * NODES))
    people = np.add.reduceat(rows, np.flatnonzero(np.diff(frame.person, prepend=-1)), axis=-2)
    return special.logsumexp(people + LOG_WEIGHTS, axis=-1)


def normal_approximation(frame, eta, sd, design):
    """The log-density of standard effects with this `design`, its mode and its curvature there."""
    size = design.shape[1]

    def log_density(u):
        return by_person(frame, eta + u @ design.T, sd).sum(axis=-1) - (u * u).sum(axis=-1) / 2

    def gradient(u, step=1e-4):
        moves = step * np.eye(size)
        return (log_density(u + moves) - log_density(u - moves)) / (2 * step)

    mode = optimize.root(gradient, np.zeros(size)).x
    falls = [gradient(mode - move) - gradient(mode + move) for move in 1e-2 * np.eye(size)]
    return log_density, mode, np.array(falls) / 2e-2
