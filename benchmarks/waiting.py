"""A user's whole wait in a new process: imports, compilation and all."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from benchmarks.harness import Result

OHIO = """
import pmglmm
ohio = pmglmm.datasets.load("ohio")
pmglmm.Model("resp ~ age + smoke + (1|id)", ohio, family="bernoulli").fit_ml()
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
        best = min(_wait(OHIO, ours) for _ in range(5))
        yield Result("import and fit_ml, warm cache", "Ohio", best, "the limit", 2.0, target=1)
