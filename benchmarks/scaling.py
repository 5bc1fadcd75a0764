"""How a fit's time and memory grow with the rows, and what a second thread gains."""

import math
import tracemalloc
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import pmglmm
from benchmarks.harness import Result, best_time
from benchmarks.workloads import WORKLOADS
from pmglmm.likelihood import build_likelihood
from pmglmm.threads import share, using_threads

LARGE = WORKLOADS["large"]
ROUNDS = 5


def _model(frame: pd.DataFrame) -> pmglmm.Model:
    return pmglmm.Model(LARGE.formula, frame, family=LARGE.family)


def _fit(frame: pd.DataFrame) -> pd.Series:
    return _model(frame).fit_ml(n_threads=1).se


def _peak_megabytes(frame: pd.DataFrame) -> float:
    """NumPy reports its arrays to tracemalloc, and the kernels allocate nothing."""
    tracemalloc.start()
    _fit(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _threads(frame: pd.DataFrame) -> Iterator[Result]:
    """Also two copies of one pass that share nothing, which shows what the machine allows."""
    model = _model(frame)
    small = [_model(frame[:20_000]) for _ in range(2)]
    copies = [build_likelihood(m._design.problem, m._family, "auto") for m in small]
    point = np.append(np.zeros(LARGE.n_covariates + 1), LARGE.sd)

    def apart(n_threads: int) -> None:
        with using_threads(n_threads):
            share(lambda copy: [copy(point, 1) for _ in range(200)], copies)

    works = {"fit_ml": lambda n: model.fit_ml(n_threads=n), "independent work": apart}
    for measure, work in works.items():
        best = {1: math.inf, 2: math.inf}
        for _ in range(ROUNDS):
            best = {n: min(best[n], best_time(partial(work, n), 1)) for n in best}
        target = 1.7 if measure == "fit_ml" else None
        yield Result(f"{measure}, two threads", "large x 10", best[2], "one", best[1], "s", target)


def run() -> Iterator[Result]:
    base = LARGE.frame()
    for times in (1, 10, 50):
        frame, name = LARGE.frame(times), f"large x {times}"
        if times > 1:
            before = 1e9 * best_time(partial(_fit, base), 10) / len(base)
            ours = 1e9 * best_time(partial(_fit, frame), 3) / len(frame)
            yield Result("time per row", name, ours, "large", before, "ns", 1 / 1.3)
        design = 8 * (LARGE.n_covariates + 1) * len(frame) / 1e6
        _fit(base)
        yield Result("peak memory", name, _peak_megabytes(frame), "design", design, "MB", 1 / 3)
        if times == 10:
            yield from _threads(frame)
