"""Arrange clusters of like size in tiles. Nothing else permutes rows."""

from typing import Any

import numpy as np

from pmglmm.core.basis import Basis
from pmglmm.core.problem import Response
from pmglmm.families import Family
from pmglmm.kernels.tiles import Tiles, add_by_cluster, place_rows, tile_design
from pmglmm.likelihood.parts import cut
from pmglmm.parallel.threads import share
from pmglmm.simd import LANES, aligned

# A cluster above this size has a tile to itself: its rows fill the lanes, and none is padding.
SPREAD_ROWS = 12 * LANES
LEANS = 16  # grades each way between an even cluster and a one-sided one
NEIGHBOURS = 2048  # clusters that are sorted together, so that their rows stay in the cache
RUN_ROWS = 32_768  # a thread's least work
BLOCK_ROWS = 2**17  # described at a time, so that no temporary array is large


def lay_out(response: Response, codes: np.ndarray, n_clusters: int, family: Family) -> Tiles:
    """Tiles for clusters 0 to `n_clusters - 1`, each of which must have a row."""
    codes = np.ascontiguousarray(codes)
    sizes = np.bincount(codes, minlength=n_clusters)
    if len(sizes) != n_clusters or not sizes.all() or len(codes) != len(response.y):
        raise ValueError("Every row needs a cluster, and every cluster a row.")
    constant, lean, max_step = _describe_clusters(response, codes, sizes, family)

    side, order = np.trunc(lean), _order(sizes, lean)
    n_spread = int(np.count_nonzero(sizes > SPREAD_ROWS))
    large, small = order[:n_spread], order[n_spread:]
    filler = np.repeat(small[-1:], -len(small) % LANES)
    cluster = np.concatenate([np.repeat(large, LANES), small, filler]).reshape(-1, LANES)
    copies = np.zeros(cluster.shape)
    copies[:n_spread, 0] = copies.ravel()[n_spread * LANES :][: len(small)] = 1.0

    lengths = sizes[cluster[:, 0]]
    lengths[:n_spread] = -(-lengths[:n_spread] // LANES)
    start = np.concatenate([[0], np.cumsum(lengths)])
    first, stride = np.empty(n_clusters, np.int64), np.full(n_clusters, LANES)
    first[large], stride[large] = start[:n_spread] * LANES, 1
    first[small] = (start[n_spread:-1, None] * LANES + np.arange(LANES)).ravel()[: len(small)]
    row = np.empty((start[-1], LANES), dtype=np.int64)
    cursor = first.copy()
    place_rows(len(codes), codes, cursor, stride, row)
    padding, runs = _pad(row, start, cluster, first, cursor, n_spread), _runs(start)

    unit = response.unit
    weight_start = start
    if unit and not len(padding):
        weight_start, weight = np.zeros_like(start), _in_slots(None, row[: lengths.max()], runs)
    elif unit:  # tiles with no padding share one block of ones
        tile = np.searchsorted(start, padding // LANES, side="right") - 1
        own = np.zeros(len(lengths), dtype=np.int64)
        own[tile] = lengths[tile]
        weight_start = np.where(own, lengths.max() + np.cumsum(own) - own, 0)
        weight = aligned(lengths.max() + own.sum())
        weight.fill(1.0)
        padding = padding + (weight_start - start[:-1])[tile] * LANES
    else:
        weight = _in_slots(response.weights, row, runs)
    weight.ravel()[padding] = 0.0
    return Tiles(
        n_tiles=len(cluster),
        n_spread=n_spread,
        max_rows=int(lengths.max()),
        unit=int(unit),
        start=start,
        weight_start=weight_start,
        row=row,
        y=_in_slots(response.y, row, runs),
        trials=weight if unit else _in_slots(response.trials, row, runs),
        weight=weight,
        cluster=cluster,
        copies=copies,
        constant=constant[cluster],
        side=side[cluster],
        max_step=max_step[cluster],
    )


def _order(sizes: np.ndarray, lean: np.ndarray) -> np.ndarray:
    """Like sizes need little padding, and like responses need like nodes.

    The keys have 16 bits or fewer, which NumPy sorts in linear time.
    """
    n_grades = 2 * LEANS + 1
    block = np.arange(len(sizes)) // max(NEIGHBOURS, len(sizes) // (2**16 // n_grades - 1) + 1)
    key = n_grades * block + LEANS - (LEANS * lean).astype(np.int64)
    order = np.argsort(key.astype(np.uint16), kind="stable")
    shortfall = (SPREAD_ROWS + 1 - np.minimum(sizes, SPREAD_ROWS + 1)).astype(np.uint16)
    return order[np.argsort(shortfall[order], kind="stable")]


def _pad(
    row: np.ndarray,
    start: np.ndarray,
    cluster: np.ndarray,
    first: np.ndarray,
    end: np.ndarray,
    n_spread: int,
) -> np.ndarray:
    """Fill the places in `row` that no cluster's rows reach, and return those that weigh zero.

    A cluster's own places run from `first` to before `end`.
    """
    ends, lane = end[cluster], np.arange(LANES)
    ends[:n_spread] += (lane - ends[:n_spread]) % LANES
    if spare := cluster.size - len(first) - n_spread * (LANES - 1):
        last_tile = row[start[-2] :]
        last_tile[:, -spare:] = last_tile[:, -spare - 1, None]
        ends[-1, -spare:] += np.arange(1, spare + 1)
    missing = (start[1:, None] - ends // LANES).ravel()
    short = np.flatnonzero(missing)
    if not len(short):
        return short
    counts = missing[short]
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    padding = np.repeat(ends.ravel()[short], counts) + LANES * within
    row.ravel()[padding] = np.repeat(row.ravel()[first[cluster.ravel()[short]]], counts)
    return padding


def tile_runs(tiles: Tiles) -> list[tuple[int, int]]:
    """The first tile of each part that a thread may take, and the one after its last."""
    return cut(tiles.start, RUN_ROWS // LANES)


def _runs(start: np.ndarray) -> list[slice]:
    """The slots of those parts."""
    return [slice(start[first], start[end]) for first, end in cut(start, RUN_ROWS // LANES)]


def lay_out_design(tiles: Tiles, x: np.ndarray, basis: Basis, first_row: int = 0) -> np.ndarray:
    """The working columns of `x`, as (n_slots * n_coef, LANES). Rows count from `first_row`."""
    n_rows, p = x.shape
    out = aligned(len(tiles.row) * p)
    columns = np.ascontiguousarray(x.T).ravel()[first_row:]
    transform = np.ascontiguousarray(basis.transform)

    def fill(slots: slice) -> int:
        row, part = tiles.row[slots], out[slots.start * p :]
        return tile_design(len(row), row, columns, n_rows, p, basis.center, transform, part)

    share(fill, _runs(tiles.start))
    return out


def _in_slots(values: np.ndarray | None, row: np.ndarray, runs: list[slice]) -> np.ndarray:
    out = aligned(len(row))
    if values is None:
        out.fill(1.0)
    else:  # the default mode would copy `out`
        share(lambda slots: values.take(row[slots], out=out[slots], mode="wrap"), runs)
    return out


def _describe_clusters(
    response: Response, codes: np.ndarray, sizes: np.ndarray, family: Family
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cluster's constant of the log-likelihood, its rows' mean side, and its longest step."""
    constant, sides = np.zeros(len(sizes)), np.zeros(len(sizes))
    unit = response.unit
    counted, total = (sizes, 1.0 * sizes) if unit else np.zeros((2, len(sizes)))

    def add(totals: np.ndarray, own: np.ndarray, values: Any) -> None:
        values = np.full(len(own), values) if np.ndim(values) == 0 else values
        add_by_cluster(len(own), own, np.ascontiguousarray(values, dtype=float), totals)

    for first in range(0, len(codes), BLOCK_ROWS):
        rows = slice(first, first + BLOCK_ROWS)
        y, own = response.y[rows], codes[rows]
        trials = 1.0 if response.trials is None else response.trials[rows]
        weights = 1.0 if response.weights is None else response.weights[rows]
        side = family.side(y, trials)
        if (constants := family.constant(y, trials)).any():
            add(constant, own, weights * constants)
        if not unit:
            counts = np.sign(weights * trials)
            side = side * counts
            add(counted, own, counts)
            add(total, own, weights * trials)
        add(sides, own, side)
    return constant, sides / np.maximum(counted, 1), family.max_step(total)
