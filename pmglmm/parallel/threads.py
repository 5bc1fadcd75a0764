"""How many threads a call may use, and the sharing of work among them.

Work is cut into parts by the data alone, and results come back in the parts' order, so no result
depends on the number of threads. Threads last only as long as the call that asked for them, which
makes forking safe, and a part never starts threads of its own.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from threading import Event
from typing import Any, TypeVar

from pmglmm.core.errors import check_count

Part = TypeVar("Part")
Found = TypeVar("Found")
MOST_THREADS = 1024

# The pool, and how many of its threads may work beside the calling one. Other threads see None.
_team: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("team", default=None)
# Within a part, whether the call that shared it out has ended, by an error or Ctrl-C.
_abandoned: ContextVar[Event | None] = ContextVar("abandoned", default=None)


def available_cores() -> int:
    """The cores of this process, or fewer if OMP_NUM_THREADS says so, as it does in workers."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(limit)) if limit.isdecimal() and int(limit) else cores


def check_threads(n_threads: int | None) -> int:
    """The number of threads that the argument asks for."""
    if n_threads is None:
        return available_cores()
    return check_count("n_threads", n_threads, most=MOST_THREADS)


@contextmanager
def using_threads(n_threads: int | None) -> Iterator[None]:
    """Let `share` use this many threads. None starts until there is work for it."""
    n_others = check_threads(n_threads) - 1
    pool = ThreadPoolExecutor(n_others, "pmglmm") if n_others else None
    token = _team.set(None if pool is None else (pool, n_others))
    try:
        yield
    finally:
        _team.reset(token)
        if pool is not None:
            pool.shutdown(cancel_futures=True)


def share(work: Callable[[Part], Found], parts: Sequence[Part]) -> list[Found]:
    """`work` on each part, in the threads of `using_threads` or else in this one alone.

    After Ctrl-C, a long part ends at its own next call of this.
    """
    team, outer = _team.get(), _abandoned.get()
    if outer is not None and outer.is_set():
        raise CancelledError
    if team is None or len(parts) < 2:
        return [work(part) for part in parts]
    found: list[Any] = [None] * len(parts)
    waiting, abandoned = list(range(len(parts)))[::-1], Event()

    def take_parts() -> None:
        _team.set(None)
        _abandoned.set(abandoned)
        try:
            while True:
                try:
                    place = waiting.pop()
                except IndexError:
                    return
                found[place] = work(parts[place])
        finally:
            waiting.clear()  # after an error or Ctrl-C, the others stop too

    # Each has a copy of this thread's context, in which NumPy keeps its `errstate`.
    pool, n_others = team[0], min(team[1], len(parts) - 1)
    try:
        others = [pool.submit(copy_context().run, take_parts) for _ in range(n_others)]
        copy_context().run(take_parts)
        for other in others:
            if not other.cancel():
                other.result()
    finally:
        abandoned.set()
    return found
