"""Ordinary PyMC models with latent effects. Each is built in the model in context, on n clusters.

Data are simulated, except the eight schools (Rubin, 1981).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator
from scipy.special import expit, softmax


def panel(rng: Generator, n: int, size: int) -> tuple[np.ndarray, ...]:
    """Each row's cluster, a covariate, and its cluster's standard normal effect."""
    g = np.repeat(np.arange(n), size)
    return g, rng.normal(size=g.size), rng.normal(size=n)[g]


def eight_schools(rng: Generator, n: int) -> None:
    y, se = [28, 8, -3, 7, -1, 1, 18, 12], np.array([15, 10, 16, 11, 9, 11, 10, 18.0])
    theta = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
    pm.Normal("y", theta, se, observed=y)


def student_t(rng: Generator, n: int) -> None:
    g, x, u = panel(rng, n, 4)
    b = pm.Normal("b", 0, 2, shape=2)
    mu = b[0] + b[1] * x + pm.HalfNormal("sd", 1) * pm.Normal("z", shape=n)[g]
    y = 0.5 * x + 0.7 * u + rng.standard_t(4, g.size)
    pm.StudentT("y", nu=pm.Gamma("nu", 4, 0.8), mu=mu, sigma=pm.HalfNormal("sigma", 1), observed=y)


def two_parameter_items(rng: Generator, n: int) -> None:
    ability, slope, level = rng.normal(size=(n, 1)), rng.lognormal(0, 0.3, 10), rng.normal(size=10)
    y = rng.binomial(1, expit(slope * (ability - level)))
    theta = pm.Normal("theta", shape=n)
    logit = pm.LogNormal("a", 0, 0.5, shape=10) * (theta[:, None] - pm.Normal("b", 0, 2, shape=10))
    pm.Bernoulli("y", logit_p=logit, observed=y)


def weibull_frailty(rng: Generator, n: int) -> None:
    g, x, u = panel(rng, n, 3)
    time, stop = np.exp(0.4 * x + 0.6 * u) * rng.weibull(1.4, g.size), rng.uniform(0.5, 4, g.size)
    b = pm.Normal("b", 0, 2, shape=2)
    scale = pt.exp(b[0] + b[1] * x + pm.HalfNormal("sd", 1) * pm.Normal("z", shape=n)[g])
    weibull = pm.Weibull.dist(pm.Gamma("shape", 4, 3), scale)
    pm.Censored("y", weibull, lower=None, upper=stop, observed=np.minimum(time, stop))


def gamma_frailty(rng: Generator, n: int) -> None:
    g, x, _ = panel(rng, n, 3)
    y = rng.poisson(rng.gamma(2, 0.5, n)[g] * np.exp(0.5 + 0.3 * x))
    k, b = pm.Gamma("k", 4, 2), pm.Normal("b", 0, 2, shape=2)
    pm.Poisson("y", pm.Gamma("w", k, k, shape=n)[g] * pt.exp(b[0] + b[1] * x), observed=y)


def beta_rates(rng: Generator, n: int) -> None:
    trials = rng.integers(5, 60, n)
    y = rng.binomial(trials, rng.beta(2, 8, n))
    mean, size = pm.Beta("mean", 2, 6), pm.Gamma("size", 5, 0.5)
    pm.Binomial("y", trials, pm.Beta("p", mean * size, (1 - mean) * size, shape=n), observed=y)


def beta_regression(rng: Generator, n: int) -> None:
    g, x, u = panel(rng, n, 4)
    mean, size = expit(0.5 * x + 0.6 * u), np.exp(2.5 + 0.3 * x)
    b, c = pm.Normal("b", 0, 2, shape=2), pm.Normal("c", [2.5, 0], 1)
    mu = pm.math.invlogit(b[0] + b[1] * x + pm.Normal("u", 0, pm.HalfNormal("sd", 1), shape=n)[g])
    pm.Beta(
        "y", mu=mu, nu=pt.exp(c[0] + c[1] * x), observed=rng.beta(mean * size, (1 - mean) * size)
    )


def ordered_logistic(rng: Generator, n: int) -> None:
    g, x, u = panel(rng, n, 5)
    y = np.digitize(0.8 * x + u + rng.logistic(size=g.size), [-1.5, 0, 1.5])
    cuts = pm.Normal("cuts", [-1.5, 0, 1.5], 2, transform=pm.distributions.transforms.ordered)
    eta = pm.Normal("b", 0, 2) * x + pm.HalfNormal("sd", 1) * pm.Normal("z", shape=n)[g]
    pm.OrderedLogistic("y", eta=eta, cutpoints=cuts, observed=y)


def zero_inflation_by_row(rng: Generator, n: int) -> None:
    g, x, u = panel(rng, n, 5)
    y = rng.binomial(1, expit(1 + x)) * rng.poisson(np.exp(0.8 + 0.5 * u))
    c = pm.Normal("c", 0, 2, shape=2)
    log_mu = pm.Normal("u", pm.Normal("b", 0, 2), pm.HalfNormal("sd", 1), shape=n)
    pm.ZeroInflatedPoisson(
        "y", psi=pm.math.invlogit(c[0] + c[1] * x), mu=pt.exp(log_mu)[g], observed=y
    )


def marker_and_survival(rng: Generator, n: int) -> None:
    g, x, u = panel(rng, n, 4)
    time = rng.exponential(np.exp(-0.7 * u[::4]))
    effect = pm.Deterministic("effect", pm.HalfNormal("sd", 1) * pm.Normal("z", shape=n))
    b = pm.Normal("b", 0, 2, shape=4)
    marker = 0.3 * x + u + rng.normal(0, 0.6, g.size)
    pm.Normal("marker", b[0] + b[1] * x + effect[g], pm.HalfNormal("sigma", 1), observed=marker)
    hazard = pm.Exponential.dist(pt.exp(b[2] + b[3] * effect))
    pm.Censored("time", hazard, lower=None, upper=2, observed=np.minimum(time, 2))


def growth_curves(rng: Generator, n: int) -> None:
    g, _, u = panel(rng, n, 6)
    age = np.tile(np.linspace(-2.5, 2.5, 6), n)
    y = np.exp(1 + 0.2 * u) * expit(age - rng.normal(0, 0.4, n)[g]) + rng.normal(0, 0.25, g.size)
    sd = pm.HalfNormal("sd", 0.3, shape=2)
    top = pt.exp(pm.Normal("top", 1, 1) + sd[0] * pm.Normal("z_top", shape=n))
    middle = pm.Normal("middle", 0, 1) + sd[1] * pm.Normal("z_middle", shape=n)
    pm.Normal("y", top[g] / (1 + pt.exp(middle[g] - age)), pm.HalfNormal("sigma", 0.4), observed=y)


def location_and_scale(rng: Generator, n: int) -> None:
    g, x, u = panel(rng, n, 6)
    y = 0.5 * x + 0.7 * u + np.exp(rng.normal(0, 0.4, n))[g] * rng.normal(size=g.size)
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(0.5))
    effect, b = pm.Normal("z", shape=(n, 2)) @ chol.T, pm.Normal("b", 0, 2, shape=3)
    pm.Normal("y", b[0] + b[1] * x + effect[g, 0], pt.exp(b[2] + effect[g, 1]), observed=y)


def occupancy(rng: Generator, n: int) -> None:
    seen = rng.binomial(1, 0.6, n) * rng.binomial(6, expit(rng.normal(-0.3, 1, n)))
    psi = pm.Beta("psi", 2, 2)
    p = pm.math.invlogit(pm.Normal("b", 0, 1.5) + pm.HalfNormal("sd", 1) * pm.Normal("z", shape=n))
    present = pt.log(psi) + pm.logp(pm.Binomial.dist(6, p), seen)
    pm.Potential("y", pt.switch(seen > 0, present, pt.logaddexp(present, pt.log1p(-psi))))


def heavy_tailed_effects(rng: Generator, n: int) -> None:
    g, x, _ = panel(rng, n, 6)
    y = rng.binomial(1, expit(0.5 * x + rng.standard_t(4, n)[g]))
    u = pm.StudentT("u", nu=5, sigma=pm.HalfNormal("sd", 1), shape=n)
    pm.Bernoulli("y", logit_p=pm.Normal("b", 0, 2) * x + u[g], observed=y)


def mixed_logit(rng: Generator, n: int) -> None:
    g, _, u = panel(rng, n, 6)
    price = rng.uniform(0, 2, (g.size, 3))
    shares = softmax([0, 0.5, -0.3] - np.exp(0.5 * u)[:, None] * price, axis=1)
    y = (rng.random((g.size, 1)) > shares.cumsum(axis=1)).sum(axis=1)
    taste = pt.exp(pm.Normal("m", 0, 1) + pm.HalfNormal("sd", 0.5) * pm.Normal("z", shape=n))
    brand = pt.concatenate([[0], pm.Normal("brand", 0, 2, shape=2)])
    pm.Categorical("y", p=pm.math.softmax(brand - taste[g, None] * price, axis=-1), observed=y)


def own_density(rng: Generator, n: int) -> None:
    def gompertz(time: Any, log_rate: Any, growth: Any) -> Any:
        return log_rate + growth * time - pt.exp(log_rate) * pt.expm1(growth * time) / growth

    g, x, u = panel(rng, n, 3)
    time = np.log1p(0.5 * rng.exponential(size=g.size) / np.exp(0.3 * x + 0.5 * u)) / 0.5
    b = pm.Normal("b", 0, 2, shape=2)
    log_rate = b[0] + b[1] * pm.Data("x", x) + pm.HalfNormal("sd", 1) * pm.Normal("z", shape=n)[g]
    pm.CustomDist("y", log_rate, pm.HalfNormal("growth", 0.5), logp=gompertz, observed=time)


_ALL = [
    eight_schools, student_t, two_parameter_items, weibull_frailty, gamma_frailty, beta_rates,
    beta_regression, ordered_logistic, zero_inflation_by_row, marker_and_survival, growth_curves,
    location_and_scale, occupancy, heavy_tailed_effects, mixed_logit, own_density,
]  # fmt: skip
MODELS: dict[str, Callable[[Generator, int], None]] = {build.__name__: build for build in _ALL}


def build_model(name: str, n_clusters: int) -> pm.Model:
    with pm.Model() as model:
        MODELS[name](np.random.default_rng(5), n_clusters)
    return model
