"""A user's whole wait in a new process: imports, compilation and all."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from benchmarks.harness import Result

IMPORTS = "import numba, pandas, scipy.stats"
FIRST_FITS = {
    "ohio": ("resp ~ age + smoke + (1|id)", "bernoulli"),
    "toenail": ("severe ~ time + (time|patient)", "bernoulli"),
    "epil": ("y ~ trt + (1|subject)", "zero_inflated_negativebinomial"),
    "salamander": ("mate ~ wsf * wsm + (1|female) + (1|male)", "bernoulli"),
    "sleepstudy": ("Reaction ~ Days + (Days|Subject)", "gaussian"),
}
FIT = """
import pmglmm
pmglmm.Model({1!r}, pmglmm.datasets.load({0!r}), family={2!r}).fit_ml()
"""
DATA = """
from benchmarks.workloads import WORKLOADS
workload = WORKLOADS["small"]
frame, options = workload.frame(), dict(chains=4, cores=1, random_seed=1, progressbar=False)
"""
OURS = f"""{DATA}
import pmglmm
pmglmm.Model(workload.formula, frame, family="bernoulli").sample(**options)
"""
LATENT = f"""{DATA}
import pymc as pm
from benchmarks.latent import latent_model
pm.sample(model=latent_model(workload, frame), nuts_sampler="nutpie", **options)
"""


def _wait(code: str, cache: str) -> float:
    caches = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | caches, check=True, capture_output=True
    )
    return time.perf_counter() - start


def run() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        for state in ("empty", "warm"):
            measure = f"frame to posterior, {state} caches"
            yield Result(
                measure, "small", _wait(OURS, ours), "latent model", _wait(LATENT, theirs), target=1
            )
    imports = min(_wait(IMPORTS, "") for _ in range(3))
    for name, model in FIRST_FITS.items():
        with tempfile.TemporaryDirectory() as cache:
            for state in ("empty", "warm"):
                wait = _wait(FIT.format(name, *model), cache)
                measure = f"import and fit_ml, {state} cache"
                yield Result(measure, name, wait, "imports alone", imports, target=1 / 3)
