"""One tile's integrals, by a shortcut or by the general path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler import (
    Floats,
    Known,
    Mask,
    Scratch,
    Vec,
    Vectors,
    any_lane,
    inline,
    lanes,
    subroutine,
)
from pmglmm.integration.intercept.derivatives.edge import edge_flux, move_edge
from pmglmm.integration.intercept.derivatives.gradient import gradient
from pmglmm.integration.intercept.nodes import (
    Nodes,
    Rule,
    Shape,
    from_node,
    node_scratch,
    normalize,
)
from pmglmm.integration.intercept.rules import Line, ceiling_of, place_nodes
from pmglmm.integration.intercept.shortcuts import polynomial
from pmglmm.integration.intercept.shortcuts.logit_trapezoid import logit_rule
from pmglmm.integration.intercept.shortcuts.shared import ROW_VECTORS, ShortcutScratch
from pmglmm.integration.modes import LineMode
from pmglmm.integration.sums.calls import Clusters, SumCalls, finish, move
from pmglmm.integration.tiles.tiles import (
    TiledDesign,
    Tiles,
    TileScratch,
    all_finite,
    clear_dead,
    load_clusters,
    tile_scratch,
)

LARGEST_SD = 1e50  # whose cube, times a cluster's third derivative, is still finite


class InterceptTask(NamedTuple):
    """What stays the same from one call to the next."""

    tiles: Tiles
    sums: SumCalls
    rule: Rule


class Method(NamedTuple):
    """What a kernel is compiled for."""

    shape: Shape
    shortcut: Callable[..., Any] | None = None  # one that serves the rule
    by_products: bool = False  # whether `logit_rule` may stand in for the accurate rule
    has_aux: bool = False
    edge: int = 0  # as `Integrand.edge`, under an accurate rule


class InterceptScratch(NamedTuple):
    tile: TileScratch
    nodes: Nodes
    polynomial: Vectors
    by_row: Vectors


def intercept_scratch(scratch: Scratch, task: InterceptTask) -> InterceptScratch:
    n = task.tiles.max_rows
    return InterceptScratch(
        tile_scratch(scratch, n, task.sums),
        node_scratch(scratch),
        scratch.vectors(polynomial.N_VECTORS),
        scratch.vectors(ROW_VECTORS * n),
    )


def load_line(
    task: InterceptTask, t: int, shape: Shape, eta: Floats, design: TiledDesign | None, sd: Vec,
    aux: Floats, work: InterceptScratch,
) -> tuple[Clusters, Line, Mask]:  # fmt: skip
    """Tile t, its integrand, and the lanes whose `sd` can be computed with."""
    clusters = load_clusters(task.tiles, t, task.sums, eta, design, aux, work.tile)
    move(clusters)
    usable = (sd >= 0.0) & (sd <= LARGEST_SD)
    sd = np.where(usable, sd, 0.0)
    return clusters, Line(shape, sd, task.tiles.max_step[t], ceiling_of(task.tiles, t)), usable


class Posterior(NamedTuple):
    """Nodes whose terms are shares of the integral."""

    mode: LineMode
    nodes: Nodes
    size: int
    loglik: Vec  # less its constant
    doubtful: Mask


@inline
def posterior(
    clusters: Clusters, line: Line, rule: Rule, by_products: bool, work: InterceptScratch
) -> Posterior:
    if by_products and not clusters.spread and not rule.n_nodes:
        first, size, total, loglik = logit_rule(
            clusters.tile, line.sd, rule.depth, work.nodes, work.polynomial
        )
        if size:
            nodes, inverse, zero = from_node(work.nodes, first), 1.0 / total, lanes(0.0)
            for k in range(size):
                nodes.term[k], nodes.effect[k] = nodes.term[k] * inverse, line.sd * nodes.u[k]
            return Posterior(LineMode(zero, zero, zero, zero), nodes, size, loglik, zero < 0.0)
    mode, span = place_nodes(clusters, line, rule, work.nodes)
    loglik = normalize(work.nodes, span)
    return Posterior(mode, from_node(work.nodes, span.first), span.size, loglik, span.doubtful)


@subroutine
def _general(
    clusters: Clusters,
    line: Line,
    rule: Rule,
    by_products: bool,
    edge: int,
    order: int,
    work: InterceptScratch,
) -> tuple[Vec, Vec, Mask]:
    mode, nodes, size, loglik, doubtful = posterior(clusters, line, rule, by_products, work)
    if not order:
        return loglik, lanes(0.0), doubtful
    mixing, adjoint = line.shape.mixing, work.tile.adjoint
    flux = edge_flux(clusters, mixing, line.sd, edge, loglik) if edge else lanes(0.0)
    d_sd = gradient(clusters, mixing, line.sd, mode, nodes, size, rule.n_nodes > 0, flux, adjoint)
    finish(clusters, adjoint, 1.0, work.tile.d_eta, work.tile.d_aux)
    if edge:
        d_sd += move_edge(clusters, line.sd, edge, flux, work.tile.d_eta)
    return loglik, d_sd, doubtful


@inline
def integrate_tile(
    task: InterceptTask, t: int, method: Method, order: int, loaded: tuple[Clusters, Line, Mask],
    work: InterceptScratch,
) -> tuple[Vec, Vec, Vec]:  # fmt: skip
    """The log-likelihood, `d_sd`, and how often each lane counts as in doubt.

    At order 1 it also writes the tile's `d_eta` and `d_aux`. Where the value or the gradient is
    not finite, a cluster has -inf and a gradient of zero.
    """
    (clusters, line, alive), tile, done = loaded, work.tile, False
    loglik = d_sd = lanes(0.0)
    doubtful = d_sd < 0.0
    if method.shortcut is not None and not clusters.spread:
        own = ShortcutScratch(work.nodes, work.polynomial, work.by_row, tile.d_eta)
        done, loglik, d_sd = method.shortcut(
            clusters.tile, line.sd, line.max_step, task.rule, order, own
        )
    n_cells, n_aux = clusters.tile.n_rows * task.sums.n_predictors, task.sums.n_aux
    if not done:
        loglik, d_sd, doubtful = _general(
            clusters, line, task.rule, method.by_products, Known(method.edge), order, work
        )
        if order:
            alive &= all_finite(tile.d_aux, n_aux) & all_finite(tile.d_eta, n_cells)
        loglik += task.tiles.constant[t]
    alive &= (np.abs(loglik) < np.inf) & (np.abs(d_sd) < np.inf)
    if order and any_lane(~alive):
        clear_dead(alive, tile.d_eta, n_cells)
        clear_dead(alive, tile.d_aux, n_aux)
    in_doubt = np.where(doubtful & alive, task.tiles.copies[t], 0.0)
    return np.where(alive, loglik, -np.inf), np.where(alive, d_sd, 0.0), in_doubt
