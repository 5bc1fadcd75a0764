"""The exact fit of further families, beside glmmTMB's Laplace fit to the same 20,000 rows.

Ordered categories are set beside a yes/no response, and many of them beside few.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pmglmm
from benchmarks.harness import Result, best_time, best_times, rscript, run_r
from benchmarks.peers.races import RACES

N_CLUSTERS, SIZE = 2000, 10
FORMULA = "y ~ x + w + (1|g)"
# Our formulas, and the further arguments of glmmTMB.
CASES = {
    "beta": ([FORMULA], "family = beta_family()"),
    "t": ([FORMULA], "family = t_family()"),
    "zero_inflated_negativebinomial": ([FORMULA, "psi ~ w"], "family = nbinom2, ziformula = ~ w"),
}
SAME_MODEL = 1e-3  # per row: Laplace's log-likelihood is this near the exact one


def frame(family: str) -> pd.DataFrame:
    rng, g = np.random.default_rng(0), np.arange(N_CLUSTERS).repeat(SIZE)
    x, w = rng.normal(size=(2, len(g)))
    eta = 0.5 + 0.5 * x - 0.3 * w + rng.normal(0, 0.7, N_CLUSTERS)[g]
    if family == "beta":
        mean = 1 / (1 + np.exp(-eta))
        y = np.minimum(rng.beta(12 * mean, 12 * (1 - mean)), 1 - 1e-12)
    elif family == "t":
        y = eta + rng.standard_t(4, len(g))
    else:
        y = rng.poisson(rng.gamma(2, np.exp(eta) / 2)) * (1 + w + rng.logistic(size=len(g)) > 0)
    return pd.DataFrame({"y": y, "x": x, "w": w, "g": g})


def _glmmtmb(data: pd.DataFrame, arguments: str) -> tuple[float, float]:
    """Its seconds, and its log-likelihood."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "rows.csv", index=False)
        printed = run_r(
            f'library(glmmTMB); rows <- read.csv("{path.as_posix()}"); '
            f"taken <- system.time(fit <- glmmTMB({FORMULA}, rows, {arguments})); "
            'cat(taken[["elapsed"]], logLik(fit))'
        )
    seconds, loglik = map(float, printed.split())
    return seconds, loglik


def _race(family: str, formulas: list[str], arguments: str) -> Result:
    data = frame(family)

    def fit() -> pmglmm.Fit:
        return pmglmm.Model(formulas, data, family=family).fit_ml(n_threads=1, progressbar=False)

    ours, (theirs, loglik) = best_time(fit, repeats=3), _glmmtmb(data, arguments)
    if abs(fit().loglik - loglik) > SAME_MODEL * len(data):
        raise RuntimeError(f"The two fits of {family} differ: {fit().loglik} and {loglik}.")
    return Result("fit", family, ours, "glmmTMB", theirs, "s", 10)


def _ratings(n_categories: int) -> pd.DataFrame:
    """5,000 rows, in categories that are equally common."""
    rng, g = np.random.default_rng(1), np.arange(500).repeat(SIZE)
    x, w = rng.normal(size=(2, len(g)))
    latent = rng.logistic(0.5 * x - 0.3 * w + rng.normal(size=500)[g])
    return pd.DataFrame({"y": pd.qcut(latent, n_categories, labels=False), "x": x, "w": w, "g": g})


def _ordered() -> Iterator[Result]:
    def fit(formula: str, data: pd.DataFrame, family: str) -> pmglmm.Fit:
        return pmglmm.Model(formula, data, family=family).fit_ml(n_threads=1, progressbar=False)

    fits: dict = {n: partial(fit, FORMULA, _ratings(n), "cumulative") for n in (10, 30, 100)}
    for race in (RACES["cumulative"], RACES["large"]):
        fits[race.family] = partial(fit, race.formula, race.frame(), race.family)
    took = best_times(fits, rounds=3)
    yield Result(
        "fit", "cumulative, large", took["cumulative"], "bernoulli", took["bernoulli"], "s", 1 / 4
    )
    for n in (30, 100):
        yield Result(
            "fit", f"cumulative, {n} categories", took[n], "10 of them", took[10], "s", 10 / n
        )


def run() -> Iterator[Result]:
    yield from _ordered()
    for family, case in CASES.items() if rscript() else ():
        yield _race(family, *case)
