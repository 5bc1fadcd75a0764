"""Sums that threads share. The parts, and the order of adding, depend on the data alone."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from pmglmm.compiler import LANES, Kernel, aligned
from pmglmm.compiler.builder import is_compiling
from pmglmm.parallel.threads import Found, share

PART_SIZE = 80_000  # the rows or cells that repay waking a thread
MOST_PARTS = 4  # since each has totals of its own


def count_parts(size: int) -> int:
    return min(max(size // PART_SIZE, 1), MOST_PARTS)


def empty(shape: tuple[int, ...]) -> np.ndarray:
    """On a cache line, so that no row of lanes takes a line more than it must."""
    size = math.prod(shape)
    return aligned(-(-size // LANES)).ravel()[:size].reshape(shape)


def zeros(shape: tuple[int, ...]) -> np.ndarray:
    found = empty(shape)
    found.fill(0.0)
    return found


def share_sums(
    work: Callable[..., Found], parts: Sequence[Any], *totals: np.ndarray
) -> list[Found]:
    """As `share`, where `work(part, *totals)` adds to those arrays.

    Each part but the first has zeros of its own, which are then added in order.
    """

    def on_own_totals(place: int) -> tuple[Found, Sequence[np.ndarray]]:
        own = [zeros(total.shape) for total in totals] if place else totals
        return work(parts[place], *own), own

    found = share(on_own_totals, range(len(parts)))
    for _, own in found[1:]:
        for total, values in zip(totals, own, strict=True):
            total += values
    return [result for result, _ in found]


def over_ranges(
    kernel: Kernel, ranges: Sequence[tuple[int, int]], arguments: tuple[Any, ...], *totals: Any
) -> None:
    """`kernel(*arguments, first, end, *totals)` for each range."""
    kernel.address  # noqa: B018  (compile here, where Ctrl-C can stop it)
    share_sums(lambda ends, *own: kernel(*arguments, *ends, *own), ranges, *totals)


def over_rows(kernel: Kernel, n_rows: int, arguments: tuple[Any, ...], *totals: Any) -> None:
    """Likewise for ranges of rows that begin with a whole vector. In a kernel, there is one."""
    if is_compiling() or (n_parts := count_parts(n_rows)) == 1:
        kernel(*arguments, 0, n_rows, *totals)
        return
    cuts = [i * n_rows // n_parts // LANES * LANES for i in range(n_parts)]
    over_ranges(kernel, list(pairwise([*cuts, n_rows])), arguments, *totals)
