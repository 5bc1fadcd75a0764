"""Large crossed designs: beside gpboost and the dense solver, and with more rows or threads."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest.mock import patch

import numpy as np

import pmglmm
from benchmarks.harness import Result, best_times
from benchmarks.peers.races import GPBOOST, LAPLACE, Entrant, Race
from benchmarks.peers.running import measure, missing, written
from benchmarks.workloads import WORKLOADS, Workload
from pmglmm.integration.laplace.solvers import choice

RATINGS, TIMES, TIME_LIMIT = WORKLOADS["ratings"], 10, 900.0


def _in_own_process(workload: Workload, entrant: Entrant) -> tuple[float, float]:
    """The seconds, and the megabytes that the fit adds."""
    race = Race(workload.frame, workload.formula, workload.family, (entrant,))
    with written(workload.frame(), workload.formula) as folder:
        found = measure(race, entrant, folder, TIME_LIMIT)
    return found["seconds"], found.get("bytes", np.nan) / 1e6


def _beside_dense(model: pmglmm.Model) -> Iterator[Result]:
    iterative = model.fit_ml(n_nodes=1)._estimate
    with patch.object(choice, "MOST_WORK", 1e12):
        dense = model.fit_ml(n_nodes=1)._estimate
    gap = np.max(np.abs(iterative.values - dense.values) / np.sqrt(dense.covariance.diagonal()))
    yield Result("gap from the dense solver", "ratings", float(gap), "allowed", 0.05, "se", 1)


def _on_two_threads(model: pmglmm.Model, name: str) -> Iterator[Result]:
    """Two fits at once show what the second core can give, since they share nothing."""

    def fit(n_threads: int) -> None:
        model.fit_ml(n_nodes=1, n_threads=n_threads, progressbar=False)

    def apart() -> None:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(fit, (1, 1)))

    best = best_times({1: partial(fit, 1), 2: partial(fit, 2), "apart": apart}, 2)
    yield Result("fit, two threads", name, best[2], "one", best[1], "s", 1.5)
    yield Result("two fits at once", name, best["apart"], "in turn", 2 * best[1], "s")


def run() -> Iterator[Result]:
    model = pmglmm.Model(RATINGS.formula, RATINGS.frame(), family=RATINGS.family)
    yield from _beside_dense(model)  # which also compiles
    ours = {name: _in_own_process(WORKLOADS[name], LAPLACE) for name in ("ratings", "vast")}
    for name in () if missing(GPBOOST.package) else ours:
        theirs = _in_own_process(WORKLOADS[name], GPBOOST)
        yield Result("fit", name, ours[name][0], "gpboost", theirs[0], "s", 5)
        yield Result("memory", name, ours[name][1], "gpboost", theirs[1], "MB")

    more = RATINGS._replace(n_clusters=TIMES * RATINGS.n_clusters, n_items=TIMES * RATINGS.n_items)
    larger = _in_own_process(more, LAPLACE)
    for i, (name, unit) in enumerate((("fit", "s"), ("memory", "MB"))):
        expected = TIMES * ours["ratings"][i]
        yield Result(
            name, f"ratings x {TIMES}", larger[i], "in proportion", expected, unit, 1 / 1.3
        )

    vast, rng = WORKLOADS["vast"], np.random.default_rng(0)
    binary = vast.frame()
    noisy = binary.assign(y=binary.y + rng.normal(0, 0.3, len(binary)))
    for family, frame in (("bernoulli", binary), ("gaussian", noisy)):
        pmglmm.Model(RATINGS.formula, RATINGS.frame(), family=family).fit_ml(n_nodes=1)  # compiles
        model = pmglmm.Model(vast.formula, frame, family=family)
        yield from _on_two_threads(model, f"vast, {family}")
