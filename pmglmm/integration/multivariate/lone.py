"""The accurate rule for one cluster at a time.

Clusters that walk side by side all take as many nodes as the neediest along every axis, and repeat
whatever any must repeat. Where that would waste most of the work, the lanes share one's nodes.
"""

import numpy as np

from pmglmm.compiler import LANES, Floats, Vec, Vectors, any_lane, cast, helper, inline, lanes
from pmglmm.integration.intercept.rules import Line
from pmglmm.integration.multivariate.product_rule import Grid
from pmglmm.integration.multivariate.task import MOST_EFFECTS, MultivariateScratch, MultivariateTask
from pmglmm.integration.multivariate.walk import walk
from pmglmm.integration.sums.calls import Clusters
from pmglmm.integration.sums.tile import N_TOTALS
from pmglmm.integration.tiles.tiles import fill

BLURS = (1.0, 0.45)  # the second is for a cluster whose error was too large
MANY_STEPS = 7.0  # of the longest, to a unit of u


@inline
def is_better_alone(clusters: Clusters, work: MultivariateScratch) -> bool:
    """With three effects, and with two large ones."""
    q = work.peak.factor.q
    if q == MOST_EFFECTS:
        return not clusters.spread
    if q == 1:
        return False
    steps = [work.axes.limit[a] * work.peak.root[a, a] for a in range(q)]
    return not clusters.spread and any_lane(min(*steps) * MANY_STEPS < 1.0)


@helper
def _repeat(values: Vectors, count: int, lane: int, out: Vectors) -> None:
    """Copy one lane to all."""
    for i in range(count):
        out[i] = cast(values + i, Floats)[lane]


@inline
def _pick(grid: Grid, value: Vec, lane: int) -> Vec:
    grid.spare[0] = value
    return lanes(cast(grid.spare, Floats)[lane])


@inline
def _lone_grid(grid: Grid, n_columns: int, lane: int, work: MultivariateScratch) -> Grid:
    """The grid of one lane's cluster."""
    lone, tile, sums, q = work.lone, grid.clusters.tile, grid.clusters.sums, grid.peak.factor.q
    copies = (
        (tile.data, tile.n_rows * n_columns, lone.data),
        (tile.weight, tile.n_rows, lone.weight),
        (tile.eta, tile.n_rows * sums.n_predictors, lone.tile.eta),
        (tile.kept, tile.n_rows * sums.n_kept, lone.tile.kept),
        (tile.totals, N_TOTALS, lone.tile.totals),
        (grid.peak.mode, q, lone.peak.mode),
        (grid.peak.factor.cells, q * q, lone.peak.factor.cells),
        (grid.peak.root.cells, q * q, lone.peak.root.cells),
        (grid.axes.skew, q, lone.axes.skew),
        (grid.axes.limit, q, lone.axes.limit),
        (grid.axes.shrink, q, lone.axes.shrink),
        (grid.phase, q, lone.phase),
    )
    for values, count, out in copies:
        _repeat(values, count, lane, out)
    own = tile._replace(data=lone.data, weight=lone.weight, eta=lone.tile.eta)
    own = own._replace(kept=lone.tile.kept, totals=lone.tile.totals)
    line = Line(grid.line.shape, *[_pick(grid, part, lane) for part in grid.line[1:]])
    return grid._replace(
        clusters=grid.clusters._replace(tile=own),
        line=line,
        floor=_pick(grid, grid.floor, lane),
        peak=lone.peak,
        axes=lone.axes,
        phase=lone.phase,
    )


@inline
def walk_each(grid: Grid, task: MultivariateTask, t: int, work: MultivariateScratch) -> Vec:
    """As `walk`, for tile t. It writes `work.averages`."""
    value, found, origin = lanes(0.0), work.lone.averages, (lanes(0.0),) * grid.peak.factor.q
    fill(work.averages.doubt, grid.size, 0.0)
    for lane in range(LANES):
        if not cast(task.tiles.copies + t, Floats)[lane] > 0.0:
            continue
        own, here = _lone_grid(grid, task.tiles.n_columns, lane, work), grid.lane == lane
        for blur in BLURS:
            integral = walk(own._replace(blur=blur), work.levels, task.rule.depth, origin, found)
            value = np.where(here, integral, value)
            if not any_lane(np.abs(found.error[0]) > task.tolerance):
                break
        for i in range(grid.size):
            work.averages.doubt[i] = np.where(here, found.doubt[i], work.averages.doubt[i])
    return value
