"""The memory layout of clusters in tiles, and how a kernel reads and writes it.

A slot is one `Vec`: the j-th rows of a tile's clusters. A lane that no cluster needs repeats the
one before it and counts zero times. A row that pads a cluster repeats its first and weighs zero.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.compiler import (
    LANES,
    Floats,
    Integers,
    Scratch,
    Vec,
    Vectors,
    gather,
    helper,
    inline,
    lanes,
    present,
    scatter,
    subroutine,
)
from pmglmm.integration.sums.calls import N_CELLS, Clusters, SumCalls, prepare
from pmglmm.integration.sums.tile import N_TOTALS, Tile

LARGEST_ETA = 1e150  # stands for infinity, and can be squared or multiplied by zero


class Tiles(NamedTuple):
    first_tile: int  # a thread's part is the tiles from this one to before the next number
    end_tile: int
    n_spread: int  # the first tiles, which hold one large cluster each
    max_rows: int  # the slots of the longest tile
    unit: int  # as in `Tile`
    n_columns: int
    n_blocks: int
    start: Integers  # (n_tiles + 1,) each tile's first slot
    block_ends: Integers  # (n_tiles, n_blocks), counted from that
    weight_start: Integers  # each tile's first vector in `weight`, which tiles may share
    row: Integers  # (n_slots, LANES) positions in the user's order
    data: Vectors  # (n_slots, n_columns)
    weight: Vectors
    cluster: Integers  # (n_tiles, LANES) codes
    copies: Vectors  # (n_tiles,) how often the lane counts in a total, and so the next four
    constant: Vectors  # of the log-likelihood
    size: Vectors  # the total weight
    side: Vectors  # -1 or 1 if the likelihood rises for ever that way, else 0
    max_step: Vectors  # as `Family.max_step` gives it


class TileScratch(NamedTuple):
    cells: Vectors
    totals: Vectors
    base: Vectors
    eta: Vectors
    kept: Vectors
    adjoint: Vectors
    d_eta: Vectors
    d_aux: Vectors


def tile_scratch(scratch: Scratch, max_rows: int, sums: SumCalls, q: int = 1) -> TileScratch:
    by_row = (sums.n_predictors, sums.n_kept, sums.n_inputs, sums.n_predictors)
    sizes = (N_CELLS, N_TOTALS, q, *(max_rows * n for n in by_row), sums.n_aux)
    return TileScratch(*map(scratch.vectors, sizes))


class TiledDesign(NamedTuple):
    """The columns of the first predictor, and their coefficients."""

    p: int
    ones: int  # 1 if the first column is of ones, and not stored
    x: Vectors  # (n_slots, p - ones)
    coef: Floats


def design_rows(design: TiledDesign, tiles: Tiles, t: int) -> Vectors:
    return design.x + tiles.start[t] * (design.p - design.ones)


@inline
def entry(design: TiledDesign, j: int, c: int) -> Vec:
    p, ones = design.p, design.ones
    return lanes(1.0) if c < ones else design.x[j * (p - ones) + c - ones]


def _bounded(eta: Vec) -> Vec:
    return np.minimum(np.maximum(eta, -LARGEST_ETA), LARGEST_ETA)


@subroutine
def load_clusters(
    tiles: Tiles,
    t: int,
    sums: SumCalls,
    eta: Floats,
    design: TiledDesign | None,
    aux: Floats,
    work: TileScratch,
) -> Clusters:
    """Tile t, prepared. With a design there is one predictor, to which `eta` may add."""
    first, n_rows, k = tiles.start[t], tiles.start[t + 1] - tiles.start[t], sums.n_predictors
    for j in range(n_rows):
        places = tiles.row + (first + j) * LANES
        if design is None:
            for i in range(k):
                work.eta[j * k + i] = _bounded(gather(eta + i, places, k))
            continue
        stored, coef = design.p - design.ones, design.coef + design.ones
        value = gather(eta, places) if present(eta) else lanes(0.0)
        value += design.coef[0] if design.ones else 0.0
        for c in range(stored):
            value += design.x[(first + j) * stored + c] * coef[c]
        work.eta[j] = _bounded(value)
    ends, data = tiles.block_ends + t * tiles.n_blocks, tiles.data + first * tiles.n_columns
    rows = (data, tiles.weight + tiles.weight_start[t], work.eta)
    tile = Tile(n_rows, ends, tiles.unit, *rows, aux, work.base, work.totals, work.kept)
    clusters = Clusters(tile, sums, t < tiles.n_spread, work.cells)
    prepare(clusters)
    return clusters


@subroutine
def store_rows(tiles: Tiles, t: int, k: int, values: Vectors, out: Floats) -> None:
    """Write k values per row to the user's rows: backwards, so that padding is overwritten."""
    first = tiles.start[t]
    for j in range(tiles.start[t + 1] - first - 1, -1, -1):
        for i in range(k):
            scatter(out + i, tiles.row + (first + j) * LANES, k, values[j * k + i])


@helper
def read_clusters(tiles: Tiles, t: int, values: Floats, stride: int) -> Vec:
    """`values[c * stride]` for each cluster c of tile t."""
    return gather(values, tiles.cluster + t * LANES, stride)


@helper
def write_clusters(tiles: Tiles, t: int, out: Floats, stride: int, value: Vec) -> None:
    scatter(out, tiles.cluster + t * LANES, stride, value)


@helper
def fill(values: Vectors, count: int, value: float) -> None:
    for i in range(count):
        values[i] = value


@helper
def clear_dead(alive: Vec, values: Vectors, count: int) -> None:
    """A cluster without a likelihood has a gradient of zero."""
    for i in range(count):
        values[i] = np.where(alive, values[i], 0.0)


@helper
def all_finite(values: Vectors, count: int) -> Vec:
    total = lanes(0.0)
    for i in range(count):
        total += 0.0 * values[i]
    return total == 0.0
