"""Run batches on a `concurrent.futures` executor or a Dask client.

The work, which holds the data, is pickled once. A process that has received it keeps it, so later
tasks carry only its name and their batch.
"""

import os
import pickle
import sys
import threading
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from itertools import islice
from typing import Any

from pmglmm.parallel.threads import using_threads

Work = Callable[[range], Any]

BUSY = 2  # tasks given out per worker, so that none waits for the next and few outlast Ctrl-C
AHEAD = 8  # batches per worker whose results may wait for an earlier one
CENSUS_SECONDS = 1.0  # between counts of a cluster's workers, which may come and go
POLL_SECONDS = 0.5  # the longest sleep: a Dask client that closes may wake nobody
MOST_KEPT = 2  # pieces of work in a process, which cannot be told that a call has ended

_kept: dict[str, Work] = {}
_keeping = threading.Lock()


def _is_client(executor: Any) -> bool:
    """Whoever has a Dask client has imported its module."""
    return isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ()))


def check_executor(executor: Any) -> None:
    if _is_client(executor):
        if executor.asynchronous or executor.status != "running":
            raise ValueError(
                "executor is a Dask client that is closed or asynchronous. Give one that is "
                "running, and was made without asynchronous=True."
            )
    elif not isinstance(executor, futures.Executor | None):
        raise ValueError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor(), or a "
            f"dask.distributed Client, not {executor!r}. For a number of threads, use n_threads."
        )


def _run_alone(work: Work, batch: range) -> tuple[Any]:
    with using_threads(1):
        return (work(batch),)


def _run_kept(name: str, pickled: bytes | None, batch: range) -> tuple[Any] | None:
    """The result in a tuple, or None if this process has yet to be sent the work."""
    with _keeping:
        work = _kept.pop(name, None)
        if work is None:
            if pickled is None:
                return None
            work = pickle.loads(pickled)
        _kept[name] = work
        if len(_kept) > MOST_KEPT:
            del _kept[next(iter(_kept))]
    return _run_alone(work, batch)


def _pickled(work: Work) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(work)


class _Threads:
    """They share the caller's memory, so nothing is sent."""

    def __init__(self, executor: Any, work: Work) -> None:
        self.executor, self.work = executor, work

    def n_workers(self) -> int:
        return getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1

    def submit(self, batch: range, with_work: bool) -> Any:
        return self.executor.submit(_run_alone, self.work, batch)


class _Processes(_Threads):
    def __init__(self, executor: Any, work: Work) -> None:
        super().__init__(executor, work)
        self.name, self.pickled = uuid.uuid4().hex, _pickled(work)

    def submit(self, batch: range, with_work: bool) -> Any:
        return self.executor.submit(
            _run_kept, self.name, self.pickled if with_work else None, batch
        )


class _Cluster(_Processes):
    """The scheduler holds the work as a task, so it outlives any worker."""

    def __init__(self, client: Any, work: Work) -> None:
        super().__init__(client, work)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self.held = client.submit(bytes, self.pickled, key=f"pmglmm-data-{self.name}")
        self.threads: dict[str, int] = {}  # by worker
        self.given: dict[Any, str] = {}  # each task's worker
        self.counted = 0.0

    def n_workers(self) -> int:
        if not self.threads or time.monotonic() > self.counted + CENSUS_SECONDS:
            self.threads, self.counted = self.executor.nthreads(), time.monotonic()
        return max(sum(self.threads.values()), 1)

    def submit(self, batch: range, with_work: bool) -> Any:
        """To the least busy worker. Dask would give every task to the first that held the work."""
        self.given = {task: worker for task, worker in self.given.items() if not task.done()}
        busy, key = Counter(self.given.values()), f"pmglmm-{self.name}-{batch.start}"
        worker = min(self.threads, key=lambda one: busy[one] / self.threads[one], default="")
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        task = self.executor.submit(_run_kept, self.name, self.held, batch, key=key, **place)
        self.given[task] = worker
        return task


def run_on(
    executor: Any, work: Work, batches: Sequence[range], advance: Callable[[range], None]
) -> Iterator[Any]:
    """Each batch's result, in order. Whatever ends this early cancels the tasks not yet begun."""
    local = isinstance(executor, futures.ThreadPoolExecutor)
    pool = (_Cluster if _is_client(executor) else _Threads if local else _Processes)(executor, work)
    running: dict[Any, int] = {}
    done: dict[int, Any] = {}
    waiting, n_yielded = iter(range(len(batches))), 0
    woken = threading.Event()

    def submit(i: int, with_work: bool) -> None:
        task = pool.submit(batches[i], with_work)
        running[task] = i
        task.add_done_callback(lambda _: woken.set())

    try:
        while n_yielded < len(batches):
            n = pool.n_workers()
            n_free = min(BUSY * n, AHEAD * n - len(done)) - len(running)
            for i in islice(waiting, max(n_free, 0)):
                submit(i, i < n)
            woken.wait(POLL_SECONDS)
            woken.clear()
            for task in [task for task in running if task.done()]:
                i = running.pop(task)
                if (found := task.result()) is None:
                    submit(i, True)
                else:
                    done[i] = found[0]
                    advance(batches[i])
            while n_yielded in done:
                yield done.pop(n_yielded)
                n_yielded += 1
    finally:
        for task in running:
            task.cancel()
