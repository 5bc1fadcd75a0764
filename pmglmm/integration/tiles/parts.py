"""Cut clusters into parts for threads. The cuts depend on the data alone."""

from itertools import pairwise
from typing import Any

import numpy as np

from pmglmm.compiler import LANES, pack
from pmglmm.integration.tiles.tiles import Tiles

MOST_PARTS = 256  # each costs some microseconds of Python, for which threads must take turns


def cut(start: np.ndarray, least: int) -> list[tuple[int, int]]:
    """Runs of items with about equal rows, and at least `least` each on average.

    `start` has the first row of each item, from 0, and then the number of rows.
    """
    n_parts = min(int(start[-1]) // least, MOST_PARTS)
    if n_parts < 2:
        return [(0, len(start) - 1)]
    ends = np.searchsorted(start, np.arange(n_parts + 1) * start[-1] // n_parts)
    return list(pairwise(np.unique(ends).tolist()))


def cut_tiles(tiles: Tiles, least_rows: int) -> list[Any]:
    """Packed tiles for each run."""
    whole, runs = pack(tiles), cut(tiles.start, max(least_rows // LANES, 1))
    if len(runs) == 1:
        return [whole]
    return [whole.with_integers(first_tile=first, end_tile=end) for first, end in runs]
