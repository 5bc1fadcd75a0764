"""How a fit's time and memory grow with the rows, and what a second thread gains."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import pmglmm
from benchmarks.harness import Result, best_times
from benchmarks.workloads import WORKLOADS
from pmglmm.integration.choice import build_likelihood
from pmglmm.parallel.threads import share, using_threads

LARGE = WORKLOADS["large"]
ROUNDS = 30  # so that some find both cores of a shared machine free


def _model(frame: pd.DataFrame) -> pmglmm.Model:
    return pmglmm.Model(LARGE.formula, frame, family=LARGE.family)


def _fit(frame: pd.DataFrame, n_threads: int = 1) -> pd.Series:
    return _model(frame).fit_ml(n_threads=n_threads).se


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

    works: dict[str, Callable[[int], object]] = {
        "fit_ml": lambda n: model.fit_ml(n_threads=n),
        "Model and fit_ml": partial(_fit, frame),
        "independent work": apart,
    }
    calls = {(name, n): partial(work, n) for name, work in works.items() for n in (1, 2)}
    best = best_times(calls, ROUNDS)
    for name in works:
        one, two, target = best[name, 1], best[name, 2], 1.7 if name == "fit_ml" else None
        yield Result(f"{name}, two threads", "large x 10", two, "one", one, "s", target)


def run() -> Iterator[Result]:
    base = LARGE.frame()
    for times in (1, 10, 50):
        frame, name = LARGE.frame(times), f"large x {times}"
        if times > 1:
            best = best_times({len(rows): partial(_fit, rows) for rows in (base, frame)}, 5)
            before, ours = (1e9 * seconds / n_rows for n_rows, seconds in best.items())
            yield Result("time per row", name, ours, "large", before, "ns", 1 / 1.3)
        design = 8 * (LARGE.n_covariates + 1) * len(frame) / 1e6
        _fit(base)
        yield Result("peak memory", name, _peak_megabytes(frame), "design", design, "MB", 1 / 3)
        if times == 10:
            yield from _threads(frame)
