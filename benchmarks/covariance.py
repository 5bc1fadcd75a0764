"""Structures beside glmmTMB and nlme, and how the time of a fit grows with a series' length."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pmglmm
from benchmarks.harness import Result, best_time, best_times, rscript, run_r

SD, CORR = 0.6, 0.7
AR1 = "y ~ x + ar1(0 + factor(t)|g)"
SAME_LOGLIK = 0.005
GLMMTMB = """
suppressMessages(library(glmmTMB))
data <- read.csv("{path}")
fit <- function() glmmTMB({formula}, data, family = poisson)
cat(format(logLik(fit()), digits = 12), min(replicate(2, system.time(fit())[["elapsed"]])))
"""
NLME = """
library(nlme)
data <- read.csv("{path}")
seconds <- system.time(fit <- gls(y ~ factor(visit) * arm, data,
    corSymm(form = ~ visit | id), varIdent(form = ~ 1 | visit)))[["elapsed"]]
cat(format(logLik(fit), digits = 12), seconds)
"""


def trial(n_subjects: int, n_visits: int) -> pd.DataFrame:
    """A tenth of the visits are missed."""
    rng = np.random.default_rng(0)
    subject, visit = np.indices((n_subjects, n_visits)).reshape(2, -1)
    noise = rng.standard_normal((n_subjects, n_visits + 1)).cumsum(axis=1)[:, 1:].ravel()
    frame = pd.DataFrame({"id": subject, "visit": visit + 1, "arm": subject % 2})
    return frame.assign(y=0.1 * visit * frame["arm"] + noise)[rng.random(len(frame)) > 0.1]


def _fit_trial(frame: pd.DataFrame) -> float:
    formula = "y ~ factor(visit) * arm"
    model = pmglmm.Model(formula, frame, family="gaussian", residual="us(visit|id)")
    return model.fit_ml(reml=True, n_threads=1).loglik


def repeated_measures() -> Result:
    frame = trial(1000, 6)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "trial.csv"), index=False)
        loglik, theirs = map(float, run_r(NLME.format(path=path)).split())
    if abs(_fit_trial(frame) - loglik) > SAME_LOGLIK:
        raise RuntimeError("pmglmm and nlme found different maxima.")
    ours = best_time(partial(_fit_trial, frame), 3)
    return Result("Residual us, REML", "1,000 subjects, 6 visits", ours, "nlme", theirs, "s", 5)


def series(n_clusters: int, n_times: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    effects = rng.standard_normal((n_clusters, n_times))
    for j in range(1, n_times):
        effects[:, j] = CORR * effects[:, j - 1] + np.sqrt(1 - CORR**2) * effects[:, j]
    (g, t), x = np.indices(effects.shape).reshape(2, -1), rng.standard_normal(effects.size)
    y = rng.poisson(np.exp(1 + 0.3 * x + SD * effects.ravel()))
    day, level = t + rng.uniform(0, 0.5, len(t)), x + effects.ravel() + g % 3
    return pd.DataFrame({"y": y, "x": x, "g": g, "t": t, "day": day, "level": level})


def _fit(formula: str, frame: pd.DataFrame) -> float:
    return pmglmm.Model(formula, frame, family="poisson").fit_ml(n_threads=1).loglik


def _fit_residual(formula: str, residual: str, frame: pd.DataFrame) -> pmglmm.Fit:
    model = pmglmm.Model(formula, frame, family="gaussian", residual=residual)
    return model.fit_ml(reml=True, n_threads=1).kenward_roger()


def by_length() -> Iterator[Result]:
    """A tenth of the times are missed."""
    frames = {n: series(20, n).sample(frac=0.9, random_state=0) for n in (100, 300, 1000)}
    fits: dict[str, Callable[[pd.DataFrame], object]] = {
        "ar1": partial(_fit, AR1),
        "ou": partial(_fit, "y ~ x + ou(0 + day|g)"),
        "Residual ar1, Kenward-Roger": partial(_fit_residual, "level ~ x", "ar1(t|g)"),
        "Residual ou with an intercept, Kenward-Roger": partial(
            _fit_residual, "level ~ x + (1|g)", "ou(day|g)"
        ),
    }
    for name, fit in fits.items():
        best = best_times({n: partial(fit, frame) for n, frame in frames.items()}, 2)
        short, *longer = (1e6 * seconds / len(frames[n]) for n, seconds in best.items())
        for n, ours in zip(list(frames)[1:], longer, strict=True):
            workload = f"20 series of {n:,}"
            yield Result(f"{name}, time per row", workload, ours, "of 100", short, "µs", 1 / 1.5)


def many_visits() -> Result:
    """Twice the visits make four times the parameters, each of twice the rows."""
    best = best_times({n: partial(_fit_trial, trial(300, n)) for n in (6, 12)}, 2)
    workload = "300 subjects, 12 visits"
    return Result("Residual us, REML", workload, best[12], "6 visits", best[6])


def run() -> Iterator[Result]:
    if rscript():
        yield repeated_measures()
        frame = series(500, 20)
        with tempfile.TemporaryDirectory() as folder:
            frame.to_csv(path := Path(folder, "series.csv"), index=False)
            loglik, theirs = map(float, run_r(GLMMTMB.format(path=path, formula=AR1)).split())
        if abs(_fit(AR1, frame) - loglik) > SAME_LOGLIK:
            raise RuntimeError("pmglmm and glmmTMB found different maxima.")
        ours = best_time(partial(_fit, AR1, frame), 3)
        yield Result("Poisson ar1", "500 series of 20", ours, "glmmTMB", theirs, "s", 5)
    yield many_visits()
    yield from by_length()
