"""Fixed effects against fixest and pyfixest, and the bootstrap against a stand-in for glmmboot.

pyfixest needs an environment of its own: the variable PYFIXEST_PYTHON names its interpreter.
"""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pmglmm
from benchmarks.harness import Result, best_time, rscript, run_r
from benchmarks.workloads import WORKLOADS, Workload

AGREEMENT = 0.01  # in standard errors; the peers stop at a relative change of 1e-8 in deviance
N_REPLICATES = 2000
# glmmML is in no registry that we use. Its glmmboot was timed at this many fixest fits.
GLMMBOOT_IN_FITS = 2500

PYFIXEST = """
import sys, time, warnings
import pandas as pd, pyfixest as pf
warnings.simplefilter("ignore")
d, (formula, family), times = pd.read_csv("d.csv"), sys.argv[1:], []
for _ in range(4):
    start = time.perf_counter()
    if family == "poisson":
        fit = pf.fepois(formula, d, vcov="iid")
    else:
        fit = pf.feglm(formula, d, family="logit", vcov="iid")
    fit.se()
    times.append(time.perf_counter() - start)
print(min(times), *fit.coef())
"""


def _peer_formula(workload: Workload) -> str:
    return f"y ~ {' + '.join(workload.covariates)} | g"


def _fixest(workload: Workload, frame: pd.DataFrame) -> list[float]:
    """The time, and then the coefficients."""
    family = "poisson" if workload.family == "poisson" else "binomial"
    code = f"""
        library(fixest); setFixest_nthreads(1); setFixest_notes(FALSE)
        fit <- function() summary(feglm({_peer_formula(workload)}, d, {family}), vcov = "iid")
        found <- coef(fit())
        cat(timed(fit, 7), found)
    """
    return run_r(code, frame)


def _pyfixest(workload: Workload, frame: pd.DataFrame) -> list[float]:
    threads = dict.fromkeys(("NUMBA_NUM_THREADS", "RAYON_NUM_THREADS", "OMP_NUM_THREADS"), "1")
    command = [os.environ["PYFIXEST_PYTHON"], "-c", PYFIXEST, _peer_formula(workload)]
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(Path(folder, "d.csv"), index=False)
        printed = subprocess.check_output(
            [*command, workload.family], cwd=folder, env=os.environ | threads, text=True
        )
    return [float(word) for word in printed.splitlines()[-1].split()]


def _fit(workload: Workload, frame: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    fit = pmglmm.Model(workload.formula, frame, family=workload.family).fit_ml(effects="fixed")
    return fit.coef, fit.se


def _bootstrap(workload: Workload, frame: pd.DataFrame) -> None:
    pmglmm.Model(workload.formula, frame, family=workload.family).test_clustering(
        method="bootstrap",
        effects="fixed",
        n_replicates=N_REPLICATES,
        random_seed=1,
        n_threads=1,
        progressbar=False,
    )


def run() -> Iterator[Result]:
    peers = {"fixest": _fixest} if rscript() else {}
    if os.environ.get("PYFIXEST_PYTHON"):
        peers["pyfixest"] = _pyfixest
    for name in ("large", "ragged", "counts") if peers else ():
        workload = WORKLOADS[name]
        frame = workload.frame()
        (coef, se), ours = _fit(workload, frame), best_time(partial(_fit, workload, frame), 7)
        for peer, fit in peers.items():
            seconds, *theirs = fit(workload, frame)
            if not (np.abs(coef - theirs) < AGREEMENT * se).all():
                raise AssertionError(f"On {name}, {peer} gives {theirs} and we {coef.tolist()}.")
            yield Result("fixed-effects fit", name, ours, peer, seconds, target=3)

    if rscript():
        workload = WORKLOADS["small"]
        frame = workload.frame().query("g < 500")
        ours = best_time(partial(_bootstrap, workload, frame), 3)
        seconds = GLMMBOOT_IN_FITS * _fixest(workload, frame)[0]
        measure, peer = f"{N_REPLICATES:,} bootstrap replicates", "glmmboot (stand-in)"
        yield Result(measure, "500 clusters of 5", ours, peer, seconds, target=30)
