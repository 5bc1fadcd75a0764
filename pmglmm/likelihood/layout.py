"""Arrange clusters of like size in tiles. Nothing else permutes rows."""

import numpy as np

from pmglmm.basis import Basis
from pmglmm.families import Family
from pmglmm.kernels.tiles import Tiles, place_rows, tile_design
from pmglmm.problem import Response
from pmglmm.simd import LANES, aligned

# A cluster above this size has a tile to itself: its rows fill the lanes, and none is padding.
SPREAD_ROWS = 12 * LANES
LEANS = 16  # grades each way between an even cluster and a one-sided one


def lay_out(response: Response, codes: np.ndarray, n_clusters: int, family: Family) -> Tiles:
    """Tiles for clusters 0 to `n_clusters - 1`, each of which must have a row."""
    sizes = np.bincount(codes, minlength=n_clusters)
    if len(sizes) != n_clusters or not sizes.all() or len(codes) != len(response.y):
        raise ValueError("Every row needs a cluster, and every cluster a row.")
    constant, lean, max_step = _describe_clusters(response, codes, sizes, family)

    # Like sizes need little padding, and like responses need like nodes.
    side = np.trunc(lean)
    key = (2 * LEANS + 1) * np.minimum(sizes, SPREAD_ROWS + 1) + np.trunc(LEANS * lean)
    order = np.argsort((-key).astype(np.int16), kind="stable")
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
    row = np.full((start[-1], LANES), -1)
    place_rows(len(codes), np.ascontiguousarray(codes), first.copy(), stride, row)
    if len(filler):
        last_tile = row[start[-2] :]
        last_tile[:, -len(filler) :] = last_tile[:, -len(filler) - 1, None]

    padding = np.flatnonzero(row < 0)
    tile = np.searchsorted(start, padding // LANES, side="right") - 1
    row.ravel()[padding] = row.ravel()[first[cluster[tile, padding % LANES]]]
    weight = _in_slots(response.weights, row)
    weight.ravel()[padding] = 0.0
    unit = response.weights is None and response.trials is None
    return Tiles(
        n_tiles=len(cluster),
        n_spread=n_spread,
        max_rows=int(lengths.max()),
        unit=int(unit),
        start=start,
        row=row,
        y=_in_slots(response.y, row),
        trials=weight if unit else _in_slots(response.trials, row),
        weight=weight,
        cluster=cluster,
        copies=copies,
        constant=constant[cluster],
        side=side[cluster],
        max_step=max_step[cluster],
    )


def lay_out_design(tiles: Tiles, x: np.ndarray, basis: Basis) -> np.ndarray:
    """The working columns of `x`, as (n_slots * n_coef, LANES)."""
    (n_rows, p), n_slots = x.shape, len(tiles.row)
    out = aligned(n_slots * p)
    columns, transform = np.ascontiguousarray(x.T), np.ascontiguousarray(basis.transform)
    tile_design(n_slots, tiles.row, columns, n_rows, p, basis.center, transform, out)
    return out


def _in_slots(values: np.ndarray | None, row: np.ndarray) -> np.ndarray:
    out = aligned(len(row))
    if values is None:
        out.fill(1.0)
    else:
        values.take(row, out=out, mode="wrap")  # the default mode would copy `out`
    return out


def _describe_clusters(
    response: Response, codes: np.ndarray, sizes: np.ndarray, family: Family
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cluster's constant of the log-likelihood, its rows' mean side, and its longest step."""
    y, weights = response.y, response.weights
    trials = 1.0 if response.trials is None else response.trials

    def total(values: np.ndarray | float) -> np.ndarray:
        if weights is None and np.ndim(values) == 0:
            return values * sizes
        return np.bincount(codes, values if weights is None else weights * values)

    constant = family.constant(y, trials)
    sides, counted = family.side(y, trials), sizes
    if weights is not None or response.trials is not None:
        counts = (trials if weights is None else weights * trials) > 0
        sides, counted = sides * counts, np.bincount(codes, counts)
    lean = np.bincount(codes, sides) / np.maximum(counted, 1)
    return total(constant if constant.any() else 0.0), lean, family.max_step(total(trials))
