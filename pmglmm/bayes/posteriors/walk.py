"""Work through a posterior's draws on several threads, with results that do not depend on them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from pmglmm.parallel.workers import Workers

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
        size = min(MOST_DRAWS, BLOCK_CELLS // (n_cells + 1) + 1)
        seed = int(self.rng.integers(2**63))

        def block(draws: range) -> list[T]:
            work = start(np.random.default_rng([seed, draws.start]))
            with np.errstate(all="ignore"):
                return [work(i) for i in draws]

        workers = Workers(self.n_threads, None, self.progressbar)
        for found in workers.map(block, n_draws, size, self.label, n_cells=size * n_cells):
            yield from found
