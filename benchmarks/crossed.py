"""Crossed factors, from the frame to estimates with standard errors, against R and gpboost.

gpboost needs an environment of its own: the variable GPBOOST_PYTHON names its interpreter.
"""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd

import pmglmm
from benchmarks.harness import Result, best_time, rscript, run_r
from benchmarks.workloads import WORKLOADS

AGREEMENT = 0.05  # of log-likelihoods; glmer stops its search for the effects' mode early
VERBAGG = "r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item)"
INSTEVAL = "y ~ service + (1|s) + (1|d) + (1|dept)"

GPBOOST = """
import time
import gpboost, numpy as np, pandas as pd
d, times = pd.read_csv("d.csv"), []
groups, x = d[["g", "h"]].to_numpy(), np.c_[np.ones(len(d)), d.x1]
for _ in range(4):
    start = time.perf_counter()
    model = gpboost.GPModel(group_data=groups, likelihood="bernoulli_logit", num_parallel_threads=1)
    model.fit(y=d.y.to_numpy(), X=x)
    model.get_coef(std_err=True)
    times.append(time.perf_counter() - start)
print(min(times), -model.get_current_neg_log_likelihood())
"""
GPBOOST_AGREEMENT = 5.0  # for crossed factors it estimates the determinant by Monte Carlo


def _from_lme4(name: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "d.csv")
        run_r(f"write.csv(lme4::{name}, '{path.as_posix()}', row.names = FALSE); cat(0)")
        return pd.read_csv(path)


def _in_r(package: str, call: str, frame: pd.DataFrame) -> list[float]:
    """The time, and the log-likelihood."""
    code = f"""
        suppressMessages(library({package}))
        d[] <- lapply(d, function(v) if (is.character(v)) factor(v) else v)
        fit <- function() {{ found <<- {call}; vcov(found) }}
        cat(timed(fit, 2), logLik(found))
    """
    return run_r(code, frame)


def _gpboost(frame: pd.DataFrame) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(Path(folder, "d.csv"), index=False)
        command = [os.environ["GPBOOST_PYTHON"], "-c", GPBOOST]
        printed = subprocess.check_output(command, cwd=folder, text=True)
    return [float(word) for word in printed.splitlines()[-1].split()]


def _fit(formula: str, frame: pd.DataFrame, family: str) -> tuple[float, pd.Series]:
    fit = pmglmm.Model(formula, frame, family=family).fit_ml(reml=family == "gaussian")
    return fit.loglik, fit.se


def _compare(name: str, formula: str, frame: pd.DataFrame, family: str) -> Iterator[Result]:
    fit, peers = partial(_fit, formula, frame, family), []
    ours, loglik = best_time(fit, 3), fit()[0]
    if rscript() and family == "gaussian":
        peers.append(("lmer", _in_r("lme4", f"lmer({formula}, d)", frame), 3.0))
    elif rscript():
        for package, function in (("lme4", "glmer"), ("glmmTMB", "glmmTMB")):
            call = f"{function}({formula}, d, family = binomial)"
            peers.append((function, _in_r(package, call, frame), 5.0))
    if name == "crossed" and "GPBOOST_PYTHON" in os.environ:
        peers.append(("gpboost", _gpboost(frame), 3.0))
    for peer, (theirs, their_loglik), target in peers:
        if abs(loglik - their_loglik) > (GPBOOST_AGREEMENT if peer == "gpboost" else AGREEMENT):
            raise AssertionError(f"{name}: the log-likelihood is {loglik}, {peer}'s {their_loglik}")
        measure = "REML fit" if family == "gaussian" else "Laplace fit"
        yield Result(measure, name, ours, peer, theirs, target=target)


def run() -> Iterator[Result]:
    workload = WORKLOADS["crossed"]
    yield from _compare("crossed", workload.formula, workload.frame(), workload.family)
    if rscript():
        yield from _compare("VerbAgg", VERBAGG, _from_lme4("VerbAgg"), "bernoulli")
        yield from _compare("InstEval", INSTEVAL, _from_lme4("InstEval"), "gaussian")
