"""How many threads a call may use, and the sharing of work among them.

Work is cut into parts by the data alone, and results come back in the parts' order, so no result
depends on the number of threads. Threads last only as long as the call that asked for them, which
makes forking safe, and a part never starts threads of its own.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from pmglmm.core.errors import check_count

Part = TypeVar("Part")
Found = TypeVar("Found")
MOST_THREADS = 1024

# The pool, and how many of its threads may work beside the calling one. Other threads see None.
_team: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("team", default=None)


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
    """`work` on each part, in the threads of `using_threads` or else in this one alone."""
    team = _team.get()
    if team is None or len(parts) < 2:
        return [work(part) for part in parts]
    found: list[Any] = [None] * len(parts)
    waiting = list(range(len(parts)))[::-1]

    def take_parts() -> None:
        try:
            while True:
                try:
                    place = waiting.pop()
                except IndexError:
                    return
                found[place] = work(parts[place])
        finally:
            waiting.clear()  # after an error or Ctrl-C, the others stop too

    pool, n_others = team
    others = [pool.submit(take_parts) for _ in range(min(n_others, len(parts) - 1))]
    token = _team.set(None)
    try:
        take_parts()
    finally:
        _team.reset(token)
    for other in others:
        if not other.cancel():
            other.result()
    return found
