"""Simulated data, and a dense-grid integral that shares no code with the package."""

import numpy as np
import pandas as pd
from scipy import special, stats

from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import get_family
from pmglmm.integration.choice import build_integrator


def simulate(seed, n_clusters=30, size=10, *, sd=1.0, sigma=1.0, kappa=0.0, slope=0.0):
    """`size` may have a value per cluster."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_clusters), size)
    effect, x = sd * rng.normal(size=n_clusters)[g], rng.normal(size=len(g))
    y = 1 + slope * x + effect + sigma * np.exp(kappa * effect) * rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "x": x, "g": g})


def integrator(y, codes, weights=None, n_nodes="auto"):
    term = ClusterTerm("g", np.asarray(codes), pd.RangeIndex(np.max(codes) + 1))
    response = Response(np.asarray(y, dtype=float), None, weights)
    return build_integrator(response, (term,), get_family("mean_variance"), n_nodes)


def dense(residuals, sd, sigma, kappa, weights=None, n_points=6001):
    """Effects and the logs of their terms. The grid is finest at the residuals' mean."""
    weights = np.ones(len(residuals)) if weights is None else weights
    center = np.average(residuals, weights=weights)
    if abs(center) > 20 * sd:  # no peak stands there
        center = 0.0
    finest = min(sd, sigma * np.exp(kappa * center)) / 10
    reach = 1.5 * abs(center) + 40 * sd
    t, step = np.linspace(-1, 1, n_points, retstep=True)
    top = np.arcsinh(reach / finest)
    away = finest * np.sinh(top * t)
    effect = center + away
    with np.errstate(all="ignore"):
        spread = sigma * np.exp(np.clip(kappa * effect, -300, 300))
        rows = stats.norm.logpdf((residuals - center)[:, None], away, spread)
    terms = weights @ rows + stats.norm.logpdf(effect, 0, sd)
    return effect, terms + np.log(finest * np.cosh(top * t) * top * step)


def dense_loglik(*arguments, **options):
    return special.logsumexp(dense(*arguments, **options)[1])
