"""Where long work runs: on threads, or on the user's executor. The result is the same."""

import threading
import time
from collections.abc import Callable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pmglmm.core.errors import check_count
from pmglmm.parallel.executors import check_executor, run_on
from pmglmm.parallel.threads import check_threads, share, using_threads

T = TypeVar("T")

# Threads work in rounds. Each makes so many batches in one, or fewer if their results are large.
ROUND, ROUND_CELLS = 16, 2**21
REDRAW_SECONDS = 0.1
MOST_REPLICATES = 1_000_000  # whose Monte Carlo error in a share is at most 0.0005
MOST_CELLS = 1_000_000_000  # replicates times the values that are kept of each: 8 GB


def check_replicates(n_replicates: object, n_kept: int = 1) -> int:
    """The argument, for replicates of which `n_kept` values each are kept."""
    most = min(MOST_REPLICATES, MOST_CELLS // max(n_kept, 1))
    return check_count("n_replicates", n_replicates, most=most)


@dataclass(frozen=True)
class Workers:
    """The arguments `n_threads`, `executor` and `progressbar`, checked."""

    n_threads: int | None = None
    executor: Any = None
    progressbar: bool = False

    def __post_init__(self) -> None:
        check_threads(self.n_threads)
        check_executor(self.executor)

    def map(
        self,
        work: Callable[[range], T],
        n: int,
        size: int,
        label: str,
        side_by_side: bool = True,
        n_cells: int = 1,
    ) -> Iterator[T]:
        """`work` on each batch of `size` numbers below `n`, in order.

        Unless batches go `side_by_side`, the threads serve the inside of one at a time.
        A batch's result has about `n_cells` values.
        """
        batches = [range(first, min(first + size, n)) for first in range(0, n, size)]
        with progress(label, n, self.progressbar) as advance:
            if self.executor is not None:
                yield from run_on(self.executor, work, batches, advance)
                return

            def counted(batch: range) -> T:
                found = work(batch)
                advance(batch)
                return found

            each = min(max(ROUND_CELLS // max(n_cells, 1), 1), ROUND)
            n_threads = check_threads(self.n_threads)
            step = each * n_threads if side_by_side and n_threads > 1 else 1
            for first in range(0, len(batches), step):
                with using_threads(n_threads):
                    found = share(counted, batches[first : first + step])
                yield from found
                found.clear()

    def replicate(
        self,
        draw: Callable[[np.random.Generator, int], T],
        n_replicates: int,
        size: int,
        rng: np.random.Generator,
        label: str,
        side_by_side: bool = True,
        n_cells: int = 1,
    ) -> Iterator[T]:
        """`draw(rng, n)` for each batch. It has a stream of its own, wherever it runs."""
        seeded = _Seeded(draw, rng.integers(2**63, size=4).tolist())
        return self.map(seeded, n_replicates, size, label, side_by_side, n_cells)


@dataclass(frozen=True)
class _Seeded:
    draw: Callable[[np.random.Generator, int], Any]
    entropy: list[int]

    def __call__(self, batch: range) -> Any:
        seed = np.random.SeedSequence(self.entropy, spawn_key=(batch.start,))
        return self.draw(np.random.default_rng(seed), len(batch))


def generator(random_seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise ValueError(
            "random_seed must be a whole number from 0 up, a NumPy Generator or None, "
            f"not {random_seed!r}."
        ) from None


@contextmanager
def progress(
    label: str, total: int, shown: bool, patience: float = 0.0
) -> Iterator[Callable[[Sized], None]]:
    """A bar with no thread of its own and no hold on stdout, since an executor may fork.

    It shows at the first advance after `patience` seconds, or at once without any.
    """
    bar: Any = None
    done, next_draw, lock = 0, time.monotonic() + patience, threading.Lock()

    def advance(batch: Sized) -> None:
        nonlocal bar, done, next_draw
        with lock:
            done += len(batch)
            if shown and (now := time.monotonic()) >= next_draw:
                bar, next_draw = bar or _start_bar(label, total), now + REDRAW_SECONDS
                bar.update(bar.task_ids[0], completed=done, refresh=True)

    try:
        advance(())
        yield advance
    finally:
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)
            bar.stop()


def _start_bar(label: str, total: int) -> Any:
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(
        *columns, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False
    )
    bar.add_task(label, total=total)
    bar.start()
    return bar
