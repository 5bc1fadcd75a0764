"""Linear mixed models beside glmm and lmer: many clusters, few rows, many effects, and profiles."""

import os
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pmglmm
from benchmarks.harness import Result, best_time, run_r
from benchmarks.peers.fit import pmglmm_fit
from benchmarks.peers.races import GLMM, LMER, Entrant, Race
from benchmarks.peers.running import ONE_THREAD, interpreter, measure, missing, written
from pmglmm import datasets
from pmglmm.integration.base import Likelihood

SMALL = {
    "sleepstudy": "Reaction ~ Days + (Days | Subject)",
    "penicillin": "diameter ~ 1 + (1 | plate) + (1 | sample)",
}
SLOPE, LEVELS = "y ~ x + (x | g)", "y ~ f + (f | g)"
MAXIMAL = "y ~ a * b + (a * b | subject) + (a * b | item)"
N_REPLICATES = 200
SAME_LOGLIK = 0.005
GLMM_REFITS = """
import sys, timeit, glmm, pandas as pd
data, responses, formula = pd.read_csv("data.csv"), pd.read_csv("responses.csv"), sys.argv[1]
frames = [data.assign(**{formula.split()[0]: y}) for _, y in responses.items()]
print(min(timeit.repeat(lambda: [glmm.fit(frame, formula) for frame in frames], number=1)))
"""
# The unit for profiles is one fit by lmer for each limit.
LMER_ML = """
suppressMessages(library(lme4))
data <- read.csv("{path}")
fit <- function() suppressMessages(lmer({formula}, data, REML = FALSE))
cat(min(replicate(3, system.time(fit())[["elapsed"]])))
"""


def slopes(n_clusters: int = 20_000, size: int = 10) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    g, effects = np.arange(n_clusters).repeat(size), rng.standard_normal((2, n_clusters))
    x, noise = rng.standard_normal((2, len(g)))
    slope = 0.5 + 0.3 * effects[0] + 0.6 * effects[1]
    return pd.DataFrame({"y": effects[0, g] + slope[g] * x + noise, "x": x, "g": g})


def levels(n_levels: int, n_clusters: int = 100, n_rows: int = 3_000) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    g, f = np.arange(n_rows) * n_clusters // n_rows, np.arange(n_rows) % n_levels
    effects = rng.normal(0, 0.7, (n_clusters, 1)) + rng.normal(0, 0.7, (n_clusters, n_levels))
    y = 0.1 * f + effects[g, f] + rng.standard_normal(len(g))
    return pd.DataFrame({"y": y, "f": [f"f{level}" for level in f], "g": g})


def experiment(n_subjects: int = 32, n_items: int = 24) -> pd.DataFrame:
    """Two factors in a Latin square. Some slopes do not vary, so the maximal fit is singular."""
    rng = np.random.default_rng(0)
    subject, item = np.indices((n_subjects, n_items)).reshape(2, -1)
    a, b = 2 * ((subject + item) % 2) - 1, 2 * ((subject + item) // 2 % 2) - 1
    effects = rng.normal(0, [80, 20, 15, 0], (n_subjects, 4))[subject]
    effects += rng.normal(0, [50, 20, 0, 0], (n_items, 4))[item]
    y = np.sum(np.add([650, 15, -20, 5], effects) * np.c_[a * a, a, b, a * b], axis=1)
    columns = {"a": a, "b": b, "subject": subject, "item": item}
    return pd.DataFrame({"y": rng.normal(y, 100), **columns})


def _fit(formula: str, frame: pd.DataFrame) -> Any:
    fit = pmglmm_fit(frame, formula, "gaussian", 0, "random")
    fit.se.to_numpy()
    return fit


def _time(work: Callable[[], Any]) -> float:
    """The shortest of about a second's runs."""
    return best_time(work, int(np.clip(1 / best_time(work, 1), 3, 300)))


def _against(
    peer: Entrant, workload: str, formula: str, frame: pd.DataFrame, target: float
) -> Result:
    race = Race(lambda: frame, formula, "gaussian", (peer,))
    with written(frame, formula) as folder:
        theirs = measure(race, peer, folder, race.time_limit)
    if _fit(formula, frame).loglik < theirs.get("loglik", -np.inf) - SAME_LOGLIK:
        raise RuntimeError(f"{peer.name} found a higher maximum on {workload}.")
    ours = _time(partial(_fit, formula, frame))
    return Result("Gaussian, REML", workload, ours, peer.name, theirs["seconds"], target=target)


def refits(name: str, formula: str) -> Result:
    """Ours includes drawing each response, and glmm is given them."""
    frame, options = datasets.load(name), {"n_replicates": N_REPLICATES, "random_seed": 1}
    fit = _fit(formula, frame)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(Path(folder, "data.csv"), index=False)
        fit.simulate(**options).to_csv(Path(folder, "responses.csv"), index=False)
        command = [str(interpreter("glmm")), "-W", "ignore", "-c", GLMM_REFITS, formula]
        variables = os.environ | dict.fromkeys(ONE_THREAD, "1")
        theirs = float(subprocess.check_output(command, cwd=folder, env=variables))
    options |= {"n_threads": 1, "progressbar": False}
    ours = best_time(partial(fit.confint, method="bootstrap", **options))
    return Result(f"{N_REPLICATES} refits in a bootstrap", name, ours, "glmm", theirs, target=1)


def gradient(frame: pd.DataFrame) -> Result:
    """What NUTS pays at each step."""
    fitted = _fit(SLOPE, frame)._fitted
    point, own = np.array([0.0, 0.5, 1.0, 0.3, 0.6, 1.0]), (fitted.integrator, fitted.problem)
    both = (fitted.integrator.over(fitted.problem), Likelihood(*own))
    ours, theirs = (_time(partial(likelihood, point, 1)) for likelihood in both)
    return Result("Gaussian gradient", "20,000 clusters, a slope", ours, "from the rows", theirs)


def profiles() -> Result:
    frame = experiment()
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "experiment.csv"), index=False)
        theirs = float(run_r(LMER_ML.format(path=path, formula=MAXIMAL)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmglmm.DegenerateFitWarning)
        fit = pmglmm.Model(MAXIMAL, frame, family="gaussian").fit_ml(n_threads=1)
    ours = best_time(partial(fit.confint, n_threads=1, progressbar=False), 1)
    return Result("confint(), 40 limits", "maximal model", ours, "40 fits by lmer", 40 * theirs)


def run() -> Iterator[Result]:
    peers, frame = [peer for peer in (GLMM, LMER) if not missing(peer.package)], slopes()
    yield gradient(frame)
    if GLMM in peers:
        yield _against(GLMM, "20,000 clusters, a slope", SLOPE, frame, 2)
        for name, formula in SMALL.items():
            yield _against(GLMM, name, formula, datasets.load(name), 1 / 3)
            yield refits(name, formula)
    for n_levels, n_clusters in ((5, 30), (5, 100), (10, 100)):
        workload, frame = (
            f"`(f\\|g)`, {n_levels} levels, {n_clusters} clusters",
            levels(n_levels, n_clusters),
        )
        for peer in peers:
            yield _against(peer, workload, LEVELS, frame, 1)
    if LMER in peers:
        yield profiles()
