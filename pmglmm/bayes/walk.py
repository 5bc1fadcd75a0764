"""Work through a posterior's draws on several threads, with results that do not depend on them."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from rich.progress import Progress

from pmglmm.errors import check_count
from pmglmm.estimation.replicates import available_cores

T = TypeVar("T")

# A block of draws has one generator and one thread. Its size depends on the problem alone.
MOST_DRAWS, BLOCK_CELLS = 32, 2**19


@dataclass(frozen=True)
class Walk:
    label: str
    rng: np.random.Generator
    n_threads: int | None = None
    progressbar: bool = False

    def over(
        self, n_draws: int, n_cells: int, start: Callable[[np.random.Generator], Callable[[int], T]]
    ) -> Iterator[T]:
        """The result at each draw, in order. `start` makes a block's function of the draw's
        number, whose result has about `n_cells` values.
        """
        n_threads = available_cores() if self.n_threads is None else self.n_threads
        size = min(MOST_DRAWS, BLOCK_CELLS // (n_cells + 1) + 1)
        seed = int(self.rng.integers(2**63))

        def block(first: int) -> list[T]:
            work = start(np.random.default_rng([seed, first]))
            with np.errstate(all="ignore"):
                return [work(i) for i in range(first, min(first + size, n_draws))]

        pool = ThreadPoolExecutor(check_count("n_threads", n_threads))
        pending: deque[Future[list[T]]] = deque()
        try:
            with Progress(disable=not self.progressbar, transient=True) as progress:
                task = progress.add_task(self.label, total=n_draws)
                for first in range(0, n_draws, size):
                    pending.append(pool.submit(block, first))
                    while len(pending) > (n_threads if first + size < n_draws else 0):
                        found = pending.popleft().result()
                        progress.advance(task, len(found))
                        yield from found
        finally:
            pool.shutdown(cancel_futures=True)
