"""Plain versions of what the kernels compute. They share no code with the package."""

import numpy as np
from scipy import optimize, special, stats

FAMILY_LINKS = [
    ("bernoulli", "logit"),
    ("bernoulli", "probit"),
    ("bernoulli", "cloglog"),
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("poisson", "log"),
]
MIXINGS = {"normal": stats.norm, "logistic": stats.logistic, "cauchy": stats.cauchy}
LEGENDRE = np.polynomial.legendre.leggauss(8)


def hazard(eta):
    return np.exp(np.clip(eta, -600, 600))


LOG_P = {
    "logit": (special.log_expit, lambda eta: special.log_expit(-eta)),
    "probit": (special.log_ndtr, lambda eta: special.log_ndtr(-eta)),
    "cloglog": (
        lambda eta: np.where(eta < -600, eta, np.log(-np.expm1(-hazard(eta)))),
        lambda eta: -hazard(eta),
    ),
}


def log_probabilities(link, eta):
    """Of a success and of a failure."""
    return tuple(log_p(eta) for log_p in LOG_P[link])


def log_ways(y, trials):
    return special.gammaln(trials + 1) - special.gammaln(y + 1) - special.gammaln(trials - y + 1)


def row_log_density(link, y, trials, eta):
    if link == "log":
        return y * eta - np.exp(np.minimum(eta, 600)) - special.gammaln(y + 1)
    success, failure = log_probabilities(link, eta)
    return log_ways(y, trials) + y * success + (trials - y) * failure


def conditional(link, y, eta, trials=None, weights=None):
    """A cluster's log-likelihood as a function of an array of effects."""
    trials = np.ones(len(y)) if trials is None else trials
    weights = np.ones(len(y)) if weights is None else weights
    if link == "log":
        return lambda effect: row_log_density(link, y, trials, eta + np.c_[effect]) @ weights
    ways = weights @ log_ways(y, trials)
    # Only the outcomes that occurred are evaluated, which halves the work for binary rows.
    sides = [
        (log_p, eta[count > 0, None], count[count > 0])
        for log_p, count in zip(LOG_P[link], (weights * y, weights * (trials - y)), strict=True)
    ]
    return lambda effect: ways + sum(n @ log_p(at + np.ravel(effect)) for log_p, at, n in sides)


def dense_grid(given, sd, mixing="normal", n=4001):
    """A grid of effects and the log of each one's term, dense near zero and near the likelihood.

    Gauss-Legendre panels run between the points of several scales, so that no feature is missed.
    """
    coarse = np.linspace(-60, 60, 1201)
    peak = optimize.minimize_scalar(
        lambda b: -given([b])[0] + 1e-3 * b * b,
        bounds=coarse[np.argmax(given(coarse) - 1e-3 * coarse**2)] + np.array([-0.1, 0.1]),
    ).x
    between = np.linspace(0, peak, 201)
    for _ in range(2):  # to within 1e-4 of the way to the likelihood's peak
        joint = between[np.argmax(given(between) + MIXINGS[mixing].logpdf(between, scale=sd))]
        between = joint + np.linspace(-1, 1, 201) * (between[1] - between[0])
    ladder = np.sinh(np.linspace(-25, 25, n // 20))
    near = 1e-3 * ladder[abs(ladder) < 1e4]
    edges = np.unique(np.r_[sd * ladder, peak + near, joint + near, coarse[::4]])
    x, w = LEGENDRE
    half = np.diff(edges)[:, None] / 2
    effect, weight = (edges[:-1, None] + half * (1 + x)).ravel(), (half * w).ravel()
    return effect, np.log(weight) + MIXINGS[mixing].logpdf(effect, scale=sd) + given(effect)


def dense_loglik(given, sd, mixing="normal"):
    if sd == 0:
        return given([0.0])[0]
    return special.logsumexp(dense_grid(given, sd, mixing)[1])


def hermite_loglik(given, sd, n_nodes, mixing="normal"):
    """Adaptive Gauss-Hermite quadrature, with the mode and the curvature by differences."""

    def g(u):
        return given(sd * np.atleast_1d(u)) + MIXINGS[mixing].logpdf(u)

    h = 2e-3 / (1 + sd)
    stencil = h * np.arange(-2, 3)
    mode = optimize.brentq(lambda u: g(u + stencil) @ [1, -8, 0, 8, -1], -30, 30, xtol=1e-13)
    width = (g(mode + stencil) @ [1, -16, 30, -16, 1] / (12 * h * h)) ** -0.5
    x, w = special.roots_hermitenorm(n_nodes)
    return np.log(width) + special.logsumexp(np.log(w) + x * x / 2 + g(mode + width * x))


def central_difference(function, x, step=1e-5):
    """The derivative of a function of a vector, with the last axis for that vector."""
    x = np.asarray(x, dtype=float)
    columns = [function(x + move) - function(x - move) for move in step * np.eye(len(x))]
    return np.stack(columns, axis=-1) / (2 * step)


def simulate(rng, family, link, sizes, sd, level=-0.3, spread=1.0):
    """Codes, `y`, `trials` and `eta` for shuffled rows in clusters of these sizes."""
    codes = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    eta = rng.normal(level, spread, len(codes))
    whole = eta + sd * rng.normal(size=len(sizes))[codes]
    if family == "poisson":
        return codes, rng.poisson(np.exp(np.minimum(whole, 12))).astype(float), None, eta
    trials = rng.integers(1, 12, len(codes)) if family == "binomial" else 1
    y = rng.binomial(trials, np.exp(log_probabilities(link, whole)[0])).astype(float)
    return codes, y, trials * 1.0 if family == "binomial" else None, eta
