"""The memory layout of clusters in tiles, and the kernels that fill and read it.

A slot is one `Vec`: the j-th rows of a tile's clusters. A lane that no cluster needs repeats the
one before it and counts zero times. A row that pads a cluster repeats its first and weighs zero.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.families.tile_sums import EXTRA_WORK, Tile
from pmglmm.kernels.family_calls import Clusters, FamilyCalls, prepare
from pmglmm.simd import (
    LANES,
    Floats,
    Integers,
    Kernel,
    Vec,
    Vectors,
    gather,
    helper,
    inline,
    lanes,
    present,
    scatter,
)

LARGEST_ETA = 1e150  # stands for infinity, and can be squared or multiplied by zero


class Tiles(NamedTuple):
    n_tiles: int
    n_spread: int  # the first tiles, which hold one large cluster each
    max_rows: int  # the slots of the longest tile
    unit: int  # as in `Tile`
    start: Integers  # (n_tiles + 1,) each tile's first slot
    weight_start: Integers  # each tile's first vector in `trials` and `weight`, which may be shared
    row: Integers  # (n_slots, LANES) positions in the user's order
    y: Vectors  # (n_slots,), and so the next two unless `unit`
    trials: Vectors
    weight: Vectors
    cluster: Integers  # (n_tiles, LANES) codes
    copies: Vectors  # (n_tiles,) how often the lane counts in a total, and so the next three
    constant: Vectors  # of the log-likelihood
    side: Vectors
    max_step: Vectors


class Columns(NamedTuple):
    """A tile's rows of a design with `p` columns."""

    x: Vectors  # (n_rows, p - ones)
    p: int
    ones: int  # 1 if the first column is of ones, and not stored


@inline
def entry(columns: Columns, j: int, c: int) -> Vec:
    x, p, ones = columns
    return lanes(1.0) if c < ones else x[j * (p - ones) + c - ones]


@inline
def cluster_room(max_rows: int) -> int:
    """The vectors that `load_clusters` needs."""
    return 4 + EXTRA_WORK + 3 * max_rows


@inline
def responses(tiles: Tiles, t: int) -> tuple[Vectors, Vectors, Vectors]:
    """Tile t's `y`, `trials` and `weight`."""
    first = tiles.weight_start[t]
    return tiles.y + tiles.start[t], tiles.trials + first, tiles.weight + first


@helper
def load_clusters(
    tiles: Tiles,
    t: int,
    calls: FamilyCalls,
    eta: Floats,
    x: Vectors,
    coef: Floats,
    p: int,
    aux: Floats,
    room: Vectors,
    intercept: float = 0.0,
) -> Clusters:
    """Tile t, ready to be summed. Its predictor is `eta`, if given, `x @ coef` and `intercept`."""
    first, n_rows = tiles.start[t], tiles.start[t + 1] - tiles.start[t]
    predictor = room + 4
    for j in range(n_rows):
        value = gather(eta, tiles.row + (first + j) * LANES, 1) if present(eta) else lanes(0.0)
        value += intercept
        for c in range(p):
            value += x[(first + j) * p + c] * coef[c]
        predictor[j] = np.minimum(np.maximum(value, -LARGEST_ETA), LARGEST_ETA)
    y, trials, weight = responses(tiles, t)
    tile = Tile(n_rows, y, trials, weight, predictor, predictor + n_rows, aux, tiles.unit)
    clusters = Clusters(tile, calls, t < tiles.n_spread, room)
    prepare(clusters)
    return clusters


@helper
def store_rows(tiles: Tiles, t: int, values: Vectors, out: Floats) -> None:
    """Write tile t's values to the user's rows: backwards, so that padding is overwritten."""
    first = tiles.start[t]
    for j in range(tiles.start[t + 1] - first - 1, -1, -1):
        scatter(out, tiles.row + (first + j) * LANES, 1, values[j])


@Kernel
def add_by_cluster(n_rows: int, codes: Integers, values: Floats, totals: Floats) -> int:
    """As `np.add.at`, but without the GIL."""
    for i in range(n_rows):
        totals[codes[i]] += values[i]
    return 0


@Kernel
def place_rows(
    n_rows: int, codes: Integers, cursor: Integers, stride: Integers, row: Integers
) -> int:
    """Put each row at its cluster's `cursor` in `row`, and move that cursor by its `stride`."""
    for i in range(n_rows):
        code = codes[i]
        row[cursor[code]] = i
        cursor[code] += stride[code]
    return 0


@Kernel
def tile_design(
    n_slots: int,
    row: Integers,
    columns: Floats,
    n_rows: int,
    p: int,
    center: Floats,
    transform: Floats,
    out: Vectors,
) -> int:
    """Write `(x - center) @ transform` to `out`, (n_slots, p). `columns` is the transpose of x."""
    for slot in range(n_slots):
        here = out + slot * p
        for c in range(p):
            here[c] = gather(columns + c * n_rows, row + slot * LANES, 1) - center[c]
        for c in range(p - 1, -1, -1):  # in place, since the transform is upper triangular
            total = lanes(0.0)
            for d in range(c + 1):
                total += here[d] * transform[d * p + c]
            here[c] = total
    return 0
