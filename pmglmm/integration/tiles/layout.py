"""Arrange clusters of like size and like response in tiles."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler import (
    LANES,
    Floats,
    Integers,
    Kernel,
    Vectors,
    aligned,
    cast,
    gather,
    lanes,
    pack,
    present,
)
from pmglmm.compiler.expressions import evaluate
from pmglmm.core.basis import Basis
from pmglmm.core.problem import Response
from pmglmm.families import Family
from pmglmm.integration.sums.integrand import Integrand, Loading, integrand_of
from pmglmm.integration.tiles.parts import cut_tiles
from pmglmm.integration.tiles.tiles import Tiles
from pmglmm.parallel.threads import share

# A cluster above this size has a tile to itself: its rows fill the lanes, and none is padding.
SPREAD_ROWS = 12 * LANES
SIDE_GRADES = 16  # each way between an even cluster and a one-sided one
NEIGHBOURS = 2048  # clusters that are sorted together, so that their rows stay in the cache
RUN_ROWS = 32_768  # a thread's least work
CHUNK_ROWS = 2**17  # described at a time, so that no temporary array is large
LARGEST_LISTED = 1000  # counts up to this are described once, and their rows look that up


def integrand_for(family: Family, response: Response, loadings: Sequence[Loading]) -> Integrand:
    names = dict.fromkeys(column.value for density in family.blocks for column in density.columns)
    given = tuple(name for name in names if response.column(name) is not None)
    return integrand_of(family, tuple(loadings), given)


class Members(NamedTuple):
    """The rows of each cluster's part of each block: `size` of them in `rows`, from `first`."""

    rows: Integers  # or None, if they are in that order already
    first: Integers
    size: Integers
    weights: Floats  # or None, if all are one
    columns: Integers  # the addresses of the data


@Kernel
def _sort_rows(n_rows: int, keys: Integers, cursor: Integers, out: Integers) -> None:
    for i in range(n_rows):
        out[cursor[keys[i]]] = i
        cursor[keys[i]] += 1


@Kernel
def _add_by_cluster(n_rows: int, codes: Integers, values: Floats, totals: Floats) -> None:
    """As `np.add.at`, but without the GIL."""
    for i in range(n_rows):
        totals[codes[i]] += values[i]


@Kernel
def _add_listed(
    n_rows: int, codes: Integers, y: Floats, n_listed: int, listed: Floats, totals: Floats
) -> int:
    """Add to each cluster's pair the pairs listed for its counts. 0 if a `y` is not among them."""
    for i in range(n_rows):
        count = int(y[i])
        if (count != y[i]) | (count < 0) | (count >= n_listed):
            return 0
        totals[2 * codes[i]] += listed[2 * count]
        totals[2 * codes[i] + 1] += listed[2 * count + 1]
    return 1


@Kernel
def _fill_tiles(tiles: Tiles, members: Members) -> None:
    """Write `row`, `weight` and `data`."""
    for t in range(tiles.first_tile, tiles.end_tile):
        spread, begin, n = t < tiles.n_spread, 0, tiles.start[t + 1] - tiles.start[t]
        row, weight = tiles.row + tiles.start[t] * LANES, tiles.weight + tiles.weight_start[t]
        for block in range(tiles.n_blocks):
            end = tiles.block_ends[t * tiles.n_blocks + block]
            for lane in range(LANES):
                key = tiles.cluster[t * LANES + lane] * tiles.n_blocks + block
                own, size = members.first[key], members.size[key]
                for j in range(begin, end):
                    i = (j - begin) * LANES + lane if spread else j - begin
                    place = own + (i if i < size else 0)
                    row[j * LANES + lane] = members.rows[place] if present(members.rows) else place
                    if tiles.weight_start[t]:
                        cast(weight + j, Floats)[lane] = i < size
            begin = end
        for j in range(n):
            if present(members.weights):
                weight[j] *= gather(members.weights, row + j * LANES)
            for c in range(tiles.n_columns):
                column = cast(members.columns[c], Floats)
                tiles.data[(tiles.start[t] + j) * tiles.n_columns + c] = gather(
                    column, row + j * LANES
                )


def _starts(counts: np.ndarray) -> np.ndarray:
    starts = np.zeros(len(counts) + 1, dtype=np.int64)
    counts.cumsum(out=starts[1:])
    return starts


def lay_out(
    integrand: Integrand,
    response: Response,
    codes: np.ndarray,
    n_clusters: int,
    z: Sequence[np.ndarray] = (),
) -> Tiles:
    """Tiles for clusters 0 to `n_clusters - 1`, each of which must have a row in every block."""
    n_blocks, codes = len(integrand.blocks), np.ascontiguousarray(codes)
    keys = codes if n_blocks == 1 else codes * n_blocks + _block_codes(response)
    counts = np.bincount(keys, minlength=n_clusters * n_blocks)
    if len(counts) != n_clusters * n_blocks or not counts.all() or len(codes) != len(response.y):
        raise ValueError("Every row needs a cluster, and every cluster a row.")
    by_block = counts.reshape(n_clusters, n_blocks)
    sizes = by_block.sum(axis=1) if n_blocks > 1 else counts
    given = [*map(response.column, integrand.column_names), *z]
    columns = [np.ascontiguousarray(column, dtype=float) for column in given]
    rows_of = (integrand, response, codes, sizes)
    constant, total, mean_side, max_step = _describe_counts(*rows_of) or _describe(*rows_of)

    order, n_spread = _order(sizes, mean_side), int(np.count_nonzero(sizes > SPREAD_ROWS))
    large, small = order[:n_spread], order[n_spread:]
    filler = small[-1:].repeat(-len(small) % LANES)
    cluster = np.concatenate([large.repeat(LANES), small, filler]).reshape(-1, LANES)
    copies = np.zeros(cluster.shape)
    copies[:n_spread, 0] = copies.ravel()[n_spread * LANES :][: len(small)] = 1.0

    in_lanes = by_block.take(cluster.T, axis=0)
    lengths, shortest = in_lanes.max(axis=0), in_lanes.min(axis=0)
    if n_spread:
        lengths[:n_spread], shortest[:n_spread] = -(-lengths[:n_spread] // LANES), 0
    n_slots = lengths.sum(axis=1)
    start, max_rows = _starts(n_slots), int(n_slots.max())
    # Tiles without weights and without padding share one block of ones, at the start.
    own = n_slots * ((lengths != shortest).any(axis=1) | (response.weights is not None))
    own_start = _starts(own)
    weight = aligned(max_rows + int(own_start[-1]))
    weight[:max_rows] = 1.0

    tiles = Tiles(
        first_tile=0,
        end_tile=len(cluster),
        n_spread=n_spread,
        max_rows=max_rows,
        unit=int(response.weights is None and len(integrand.column_names) == 1),
        n_columns=len(columns),
        n_blocks=n_blocks,
        start=start,
        block_ends=lengths.cumsum(axis=1),
        weight_start=(max_rows + own_start[:-1]) * (own > 0),
        row=np.empty((start[-1], LANES), dtype=np.int64),
        data=aligned(start[-1] * len(columns)),
        weight=weight,
        cluster=cluster,
        copies=copies,
        constant=constant[cluster],
        size=total[cluster],
        side=np.trunc(mean_side)[cluster],
        max_step=max_step[cluster],
    )
    first, rows = _starts(counts), None
    if (keys[1:] < keys[:-1]).any():
        rows = np.empty(len(keys), np.int64)
        _sort_rows(len(keys), keys, first.copy(), rows)
    weights = None if response.weights is None else np.ascontiguousarray(response.weights, float)
    addresses = np.array([column.ctypes.data for column in columns], dtype=np.int64)
    members = pack(Members(rows, first, counts, weights, addresses))
    _fill_tiles.address  # noqa: B018  (compile here, where Ctrl-C can stop it)
    share(lambda part: _fill_tiles(part, members), cut_tiles(tiles, RUN_ROWS))
    return tiles


def _block_codes(response: Response) -> np.ndarray:
    return np.asarray(response.column("block"), dtype=np.int64)


def _order(sizes: np.ndarray, mean_side: np.ndarray) -> np.ndarray:
    """Like sizes need little padding, and like responses need like nodes.

    The keys have 16 bits or fewer, which NumPy sorts in linear time.
    """
    n_grades = 2 * SIDE_GRADES + 1
    run = np.arange(len(sizes)) // max(NEIGHBOURS, len(sizes) // (2**16 // n_grades - 1) + 1)
    key = n_grades * run + SIDE_GRADES - (SIDE_GRADES * mean_side).astype(np.int64)
    order = key.astype(np.uint16).argsort(kind="stable")
    shortfall = (SPREAD_ROWS + 1 - np.minimum(sizes, SPREAD_ROWS + 1)).astype(np.uint16)
    return order[shortfall[order].argsort(kind="stable")]


def _constants(integrand: Integrand, response: Response) -> Any:
    """The part of each row's log-density that depends on no parameter."""
    known = {integrand.column(name): response.column(name) for name in integrand.column_names}
    constants = [block.constant for block in integrand.blocks]
    found = evaluate(constants, known) if not all(c.equals(0) for c in constants) else [0.0]
    return found[0] if len(found) == 1 else np.choose(_block_codes(response), found)


@lru_cache(maxsize=256)
def _listed(integrand: Integrand, n_listed: int) -> np.ndarray:
    """The constant and the side of a row with each count from 0."""
    counts, listed = Response(np.arange(float(n_listed))), np.empty((n_listed, 2))
    listed[:, 0], listed[:, 1] = _constants(integrand, counts), integrand.family.side(counts.y)
    return listed


def _describe_counts(
    integrand: Integrand, response: Response, codes: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, ...] | None:
    """As `_describe`, if rows differ by nothing but a small count."""
    family, y = integrand.family, np.ascontiguousarray(response.y, dtype=float)
    if not (family.discrete and response.unit and 0 <= (largest := y.max()) <= LARGEST_LISTED):
        return None
    listed, totals = _listed(integrand, int(largest) + 1), np.zeros((len(sizes), 2))
    if not _add_listed(len(y), codes, y, len(listed), listed, totals):
        return None
    total = sizes.astype(float)
    return totals[:, 0], total, totals[:, 1] / sizes, family.max_step(total)


def _describe(
    integrand: Integrand, response: Response, codes: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each cluster's constant, its total weight, its rows' mean side, and its longest step."""
    family, unit = integrand.family, response.unit
    constant, sides = np.zeros((2, len(sizes)))
    counted, total = (sizes, 1.0 * sizes) if unit else np.zeros((2, len(sizes)))

    def add(totals: np.ndarray, own: np.ndarray, values: Any) -> None:
        values = values if np.shape(values) == own.shape else np.full(len(own), values)
        _add_by_cluster(len(own), own, np.ascontiguousarray(values, dtype=float), totals)

    for first in range(0, len(codes), CHUNK_ROWS):
        rows = slice(first, first + CHUNK_ROWS)
        part, own = response.take(rows), codes[rows]
        size = family.size(**part.columns)
        weights = 1.0 if part.weights is None else part.weights
        side, constants = family.side(part.y, **part.columns), _constants(integrand, part)
        if np.any(constants):
            add(constant, own, constants if unit else weights * np.where(weights, constants, 0.0))
        if not unit:
            counts = np.sign(weights * size)
            side = side * counts
            add(counted, own, counts)
            add(total, own, weights * size)
        add(sides, own, side)
    return constant, total, sides / np.maximum(counted, 1), family.max_step(total)


@Kernel
def _tile_design(
    tiles: Tiles,
    columns: Floats,
    n_rows: int,
    p: int,
    center: Floats,
    transform: Floats,
    out: Vectors,
) -> None:
    """Write `(x - center) @ transform` to `out`, (n_slots, p). `columns` is the transpose of x."""
    for slot in range(tiles.start[tiles.first_tile], tiles.start[tiles.end_tile]):
        here = out + slot * p
        for c in range(p):
            here[c] = gather(columns + c * n_rows, tiles.row + slot * LANES) - center[c]
        for c in range(p - 1, -1, -1):  # in place, since the transform is upper triangular
            total = lanes(0.0)
            for d in range(c + 1):
                total += here[d] * transform[d * p + c]
            here[c] = total


def lay_out_design(tiles: Tiles, x: np.ndarray, basis: Basis, first_row: int = 0) -> np.ndarray:
    """The working columns of `x`, as (n_slots * n_coef, LANES). Rows count from `first_row`."""
    n_rows, p = x.shape
    out, columns = aligned(len(tiles.row) * p), np.ascontiguousarray(x.T).ravel()[first_row:]
    arguments = (columns, n_rows, p, basis.center, np.ascontiguousarray(basis.transform), out)
    _tile_design.address  # noqa: B018
    share(lambda part: _tile_design(part, *arguments), cut_tiles(tiles, RUN_ROWS))
    return out
