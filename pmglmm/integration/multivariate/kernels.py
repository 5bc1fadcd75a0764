"""The kernels that integrate several effects out of each cluster.

They keep no state and never raise. Where the value or the gradient is not finite, a cluster has
-inf and a gradient of zero. Each returns the number of clusters whose rule is in doubt.
"""

import numpy as np

from pmglmm.compiler import (
    Floats,
    Kernel,
    Known,
    Mask,
    Scratch,
    Vec,
    Vectors,
    any_lane,
    inline,
    lane_dot,
    lane_sum,
    lanes,
    present,
    subroutine,
)
from pmglmm.integration.intercept.nodes import Rule, Shape
from pmglmm.integration.intercept.rules import Line, ceiling_of
from pmglmm.integration.intercept.tile import LARGEST_SD
from pmglmm.integration.modes import EXACT_ASCENT, ROUGH_ASCENT
from pmglmm.integration.multivariate.logit_plane import logit_plane
from pmglmm.integration.multivariate.lone import is_better_alone, walk_each
from pmglmm.integration.multivariate.matrices import make_upper, multiply
from pmglmm.integration.multivariate.peak import add_movement, describe_axes, find_peak
from pmglmm.integration.multivariate.product_rule import Grid, gauss_hermite
from pmglmm.integration.multivariate.task import (
    MOST_EFFECTS,
    MultivariateScratch,
    MultivariateTask,
    Peak,
    multivariate_scratch,
    n_averages,
)
from pmglmm.integration.multivariate.walk import walk
from pmglmm.integration.sums.calls import finish
from pmglmm.integration.tiles.tiles import (
    all_finite,
    clear_dead,
    fill,
    load_clusters,
    read_clusters,
    store_rows,
    write_clusters,
)

# A peak that spans this many of the longest steps would take seconds per tile. It gets a cheap
# rule, in doubt. The bound is a quarter of this if two dimensions are walked.
HOPELESS, HOPELESS_NODES = 80.0, 3
DOUBT_MARGIN = 3.0  # nodes in doubt may hold exp(DOUBT_MARGIN - depth) of an integral
FLOOR_MARGIN = 3.0  # of depth, since negligible lines are many
LARGEST_LOGLIK = 1e9  # beyond which rounding blurs the differences of terms


@inline
def load_factor(
    task: MultivariateTask, t: int, scale: Floats, stride: int, work: MultivariateScratch
) -> Mask:
    """Returns the lanes whose factor can be computed with."""
    factor, q, size = work.peak.factor, work.peak.factor.q, lanes(0.0)
    fill(factor.cells, q * q, 0.0)
    fill(work.rotation.cells, q * q, 0.0)
    for s in range(task.n_scale):
        value = read_clusters(task.tiles, t, scale + s, stride)
        size += np.abs(value)
        for i in range(q * q):
            factor.cells[i] += task.to_factor[s * q * q + i] * value
    clear_dead(size <= LARGEST_SD, factor.cells, q * q)
    for a in range(q):
        work.rotation[a, a] = 1.0
    if q <= MOST_EFFECTS and not task.rule.n_nodes:
        make_upper(factor, work.rotation)
    return size <= LARGEST_SD


@inline
def _rough_integral(peak: Peak) -> Vec:
    """Laplace's approximation, with no width above the normal density's."""
    value = peak.expansion[0] - 0.5 * lane_dot(peak.factor.q, peak.mode, peak.mode)
    for a in range(peak.factor.q):
        value += np.log(np.minimum(peak.root[a, a], 1.0))
    return value


@subroutine
def _integrate_tile(
    task: MultivariateTask, t: int, order: int, eta: Floats, scale: Floats, stride: int,
    aux: Floats, scratch: Vectors, shape: Shape, q: Known,
) -> tuple[Vec, Mask]:  # fmt: skip
    """The log-likelihood and the lanes in doubt. The rest is in the scratch space."""
    tiles, work = task.tiles, multivariate_scratch(Scratch(scratch), task, q)
    clusters, axes = load_clusters(tiles, t, task.sums, eta, None, aux, work.tile), work.axes
    usable, n_nodes = load_factor(task, t, scale, stride, work), task.rule.n_nodes
    doubtful = find_peak(clusters, work, EXACT_ASCENT if n_nodes else ROUGH_ASCENT)
    value = lanes(0.0)
    if q <= MOST_EFFECTS and not n_nodes:
        describe_axes(clusters, work, tiles.max_step[t])
        hopeless = np.abs(work.peak.expansion[0]) > LARGEST_LOGLIK
        for axis in range(1, q):
            hopeless |= axes.limit[axis] * HOPELESS < (q - 1) * (q - 1)
        if any_lane(hopeless):
            n_nodes, doubtful = HOPELESS_NODES, usable
        else:
            sd, size = work.peak.factor[0, 0], clusters.tile.n_rows * task.sums.n_inputs
            max_step = np.minimum(lanes(np.inf), axes.limit[0] * work.peak.root[0, 0] * sd)
            grid = Grid(
                clusters, Line(shape, sd, max_step, ceiling_of(tiles, t)), work.peak, axes,
                task.phase + t * q, task.allowance, task.most, order, n_averages(q, size, order),
                work.nodes, work.factors, task.lane[0], is_better_alone(clusters, work),
                _rough_integral(work.peak) - task.rule.depth - FLOOR_MARGIN,
            )  # fmt: skip
            if grid.lone:
                value = walk_each(grid, task, t, work)
            else:
                value = walk(grid, work.levels, task.rule.depth, (value,) * q, work.averages)
            doubtful |= work.averages.doubt[0] > np.exp(DOUBT_MARGIN - task.rule.depth)
            doubtful |= np.abs(work.averages.error[0]) > task.tolerance
    if n_nodes:
        value = gauss_hermite(clusters, Rule(n_nodes, task.rule.table, 0.0), order, work)
    if order:
        add_movement(clusters, work)
        finish(clusters, work.averages.adjoint, 1.0, work.tile.d_eta, work.tile.d_aux)
    value += tiles.constant[t]
    return np.where(usable & (np.abs(value) < np.inf), value, -np.inf), doubtful


@subroutine
def _integrate_plane(
    task: MultivariateTask, t: int, order: int, eta: Floats, scale: Floats, stride: int,
    aux: Floats, scratch: Vectors,
) -> tuple[bool, Vec]:  # fmt: skip
    """The shortcut for binary rows: whether it served, and the log-likelihood."""
    work, depth = multivariate_scratch(Scratch(scratch), task, Known(2)), task.rule.depth
    tile = load_clusters(task.tiles, t, task.sums, eta, None, aux, work.tile).tile
    if any_lane(~load_factor(task, t, scale, stride, work)):
        return False, lanes(0.0)
    rule = (task.phase + 2 * t, depth, depth - task.allowance)
    outputs = (work.tile.d_eta, work.averages.cross)
    served, value = logit_plane(tile, work.peak.factor, *rule, order, work.plane, *outputs)
    return served, value + task.tiles.constant[t]


@Kernel
def by_cluster(
    task: MultivariateTask, eta: Floats, scale: Floats, stride: int, aux: Floats, scratch: Vectors,
    loglik: Floats, d_eta: Floats, d_scale: Floats, d_aux: Floats,
    *, shape: Shape, q: Known, plane: bool,
) -> int:  # fmt: skip
    """The kernel of `TiledIntegrator`."""
    tiles, work, n_doubtful = (
        task.tiles,
        multivariate_scratch(Scratch(scratch), task, q),
        lanes(0.0),
    )
    order, n_aux, d_factor = int(present(d_eta)), task.sums.n_aux, work.matrices[0]
    for t in range(tiles.first_tile, tiles.end_tile):
        given = (task, t, order, eta, scale, stride, aux, scratch)
        served, value, doubtful = False, lanes(0.0), lanes(0.0) > 0.0
        if plane and not task.rule.n_nodes and t >= tiles.n_spread:
            served, value = _integrate_plane(*given)
        if not served:
            value, doubtful = _integrate_tile(*given, shape, q)
        alive = value > -np.inf
        if order:
            n_cells = (tiles.start[t + 1] - tiles.start[t]) * task.sums.n_predictors
            multiply(work.averages.cross, work.rotation.T, d_factor)
            parts = ((d_factor.cells, q * q), (work.tile.d_eta, n_cells), (work.tile.d_aux, n_aux))
            for part in parts:
                alive &= all_finite(*part)
            for part in parts:
                clear_dead(alive, *part)
            store_rows(tiles, t, task.sums.n_predictors, work.tile.d_eta, d_eta)
            for s in range(task.n_scale):
                total = lanes(0.0)
                for i in range(q * q):
                    total += task.to_factor[s * q * q + i] * d_factor.cells[i]
                write_clusters(tiles, t, d_scale + s, task.n_scale, total)
            for i in range(n_aux):
                write_clusters(tiles, t, d_aux + i, n_aux, work.tile.d_aux[i])
        write_clusters(tiles, t, loglik, 1, np.where(alive, value, -np.inf))
        n_doubtful += np.where(doubtful & alive, tiles.copies[t], 0.0)
    return int(lane_sum(n_doubtful))


def n_moments(q: int) -> int:
    return 2 + 3 * q


@Kernel
def moments(
    task: MultivariateTask, eta: Floats, scale: Floats, stride: int, aux: Floats, scratch: Vectors,
    out: Floats, *, shape: Shape, q: Known,
) -> int:  # fmt: skip
    """Write (n_clusters, n_moments, q): the mode of the rotated u, the mean and the mean square of
    u less that mode, the inverse root of the curvature, and the rotation. NaN without a likelihood.
    """
    tiles, work, n_doubtful = (
        task.tiles,
        multivariate_scratch(Scratch(scratch), task, q),
        lanes(0.0),
    )
    squares = (work.averages.square, work.peak.root, work.rotation)
    parts = ((work.peak.mode, q), (work.averages.mean, q), *[(m.cells, q * q) for m in squares])
    for t in range(tiles.first_tile, tiles.end_tile):
        value, doubtful = _integrate_tile(task, t, 0, eta, scale, stride, aux, scratch, shape, q)
        n_doubtful, to = n_doubtful + np.where(doubtful, tiles.copies[t], 0.0), out
        for cells, size in parts:
            for i in range(size):
                known = np.where(value > -np.inf, cells[i], np.nan)
                write_clusters(tiles, t, to + i, n_moments(q) * q, known)
            to += size
    return int(lane_sum(n_doubtful))
