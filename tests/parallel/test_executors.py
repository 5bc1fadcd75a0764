"""Every simulation gives the same seeded result on an executor as without one."""

import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest

import pmglmm
from pmglmm.parallel import executors, workers
from pmglmm.parallel.workers import Workers
from tests.inference.support import clustered

MODEL = pmglmm.Model("n ~ x + (1|g)", clustered(0, 20, 5, sd=0.25), family="poisson")
QUIET = {"random_seed": 3, "progressbar": False}


@cache
def fit():
    return MODEL.fit_ml()


def clustering(method, n_replicates, n_nodes="auto", **where):
    options = {"method": method, "n_replicates": n_replicates, "n_nodes": n_nodes}
    return MODEL.test_clustering(**options, **QUIET, **where).p_value


def overdispersion(**where):
    return fit().test_overdispersion(n_replicates=10, **QUIET, **where).expected


# Each has several batches.
SIMULATIONS = {
    "bootstrap test": lambda **where: clustering("bootstrap", 300, **where),
    "permutation test": lambda **where: clustering("permutation", 300, **where),
    "test by general fits": lambda **where: clustering("bootstrap", 6, 3, **where),
    "intervals": lambda **where: fit().confint(
        method="bootstrap", n_replicates=10, **QUIET, **where
    )[["lower", "upper"]],
    "power": lambda **where: fit().power(values={"x": 0.2}, n_replicates=10, **QUIET, **where),
    "overdispersion": overdispersion,
    "simulate": lambda **where: fit().simulate(n_replicates=250, **QUIET, **where),
    "residuals": lambda **where: fit().residuals(
        kind="quantile", n_replicates=250, random_seed=3, **where
    ),
}


@cache
def alone(name):
    return SIMULATIONS[name](n_threads=1)


@contextmanager
def dask_client(processes):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=processes, **options
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def open_executor(kind):
    if kind == "threads":
        return ThreadPoolExecutor(2)
    if kind.startswith("dask"):
        return dask_client(processes=kind == "dask processes")
    if kind not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {kind}")
    return ProcessPoolExecutor(1 if kind == "spawn" else 2, multiprocessing.get_context(kind))


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(
    "kind",
    ["threads", "fork", "spawn", "dask", pytest.param("dask processes", marks=pytest.mark.slow)],
)
def test_the_result_is_that_without_an_executor(kind):
    expected = {name: alone(name) for name in SIMULATIONS}
    with open_executor(kind) as executor:
        for name, simulation in SIMULATIONS.items():
            np.testing.assert_array_equal(simulation(executor=executor), expected[name], name)
        assert executor.submit(abs, -1).result() == 1  # it is left open


@pytest.mark.parametrize("name", SIMULATIONS)
def test_the_result_is_the_same_for_any_threads(name):
    np.testing.assert_array_equal(SIMULATIONS[name](n_threads=3), alone(name))


def test_the_compared_results_vary_with_the_replicates():
    assert 0.05 < alone("bootstrap test") < 0.95
    assert not alone("simulate").T.duplicated().any()


class Pretend(Executor):
    """Three processes in turn, each with a memory of its own. It counts what they are sent."""

    _max_workers = 2  # so the third is a surprise

    def __init__(self, monkeypatch):
        self.monkeypatch, self.memories, self.with_data = monkeypatch, [{}, {}, {}], []

    def submit(self, function, *arguments):
        self.monkeypatch.setattr(executors, "_kept", self.memories[len(self.with_data) % 3])
        self.with_data.append(any(isinstance(one, bytes) for one in arguments))
        task = Future()
        task.set_result(function(*arguments))
        return task


def test_the_data_are_not_sent_with_every_batch(monkeypatch):
    executor = Pretend(monkeypatch)
    for _ in range(3):
        executor.with_data.clear()
        assert list(Workers(1, executor).map(sum, 200, 1, "")) == list(range(200))
        assert sum(executor.with_data) < 10
    assert all(len(memory) <= executors.MOST_KEPT for memory in executor.memories)


def test_an_interrupt_cancels_what_has_not_begun(monkeypatch):
    begun, release = [], threading.Event()

    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(Future, "done", interrupted)
    monkeypatch.setattr(executors, "POLL_SECONDS", 0)
    with ThreadPoolExecutor(1) as executor:
        executor.submit(release.wait)
        with pytest.raises(KeyboardInterrupt):
            list(Workers(1, executor, progressbar=True).map(begun.append, 1000, 1, ""))
        release.set()
    assert begun == []


def test_an_error_in_a_task_reaches_the_caller():
    with ThreadPoolExecutor(2) as executor, pytest.raises(ZeroDivisionError):
        list(Workers(1, executor).map(lambda batch: 1 / (batch.start - 5), 1000, 1, ""))


def test_the_bar_counts_every_replicate(monkeypatch):
    from rich.progress import Progress

    counted = []
    monkeypatch.setattr(workers, "REDRAW_SECONDS", 0.0)
    monkeypatch.setattr(Progress, "update", lambda *_, completed, **__: counted.append(completed))
    with ThreadPoolExecutor(2) as executor:
        fit().simulate(n_replicates=250, executor=executor, progressbar=True)
    assert sorted(np.diff(np.unique([0, *counted]))) == [50, 100, 100]


@pytest.mark.parametrize("name", SIMULATIONS)
@pytest.mark.parametrize("wrong", [4, "dask", ProcessPoolExecutor])
def test_anything_else_is_refused(name, wrong):
    with pytest.raises(ValueError, match=r"executor must be a concurrent\.futures executor"):
        SIMULATIONS[name](executor=wrong)


@pytest.mark.slow
def test_dask_uses_every_worker_and_outlives_one(tmp_path):
    def work(batch):
        if batch.start == 20 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return batch.start, os.getpid()

    with dask_client(processes=True) as client:
        starts, workers = zip(*Workers(1, client).map(work, 40, 1, ""), strict=True)
    assert starts == tuple(range(40))
    assert len(set(workers)) >= 2
    with pytest.raises(ValueError, match="closed"):
        Workers(1, client)


@pytest.mark.slow
def test_dask_is_not_imported_for_another_executor():
    code = """
import sys
from concurrent.futures import ThreadPoolExecutor
from tests.parallel.test_executors import SIMULATIONS
SIMULATIONS["simulate"](executor=ThreadPoolExecutor(2))
assert not {"dask", "distributed"} & set(sys.modules)
"""
    root = os.path.dirname(os.path.dirname(pmglmm.__file__))
    assert subprocess.run([sys.executable, "-c", code], cwd=root).returncode == 0
