"""How a kernel reaches a density: through the addresses of its compiled sums."""

from functools import lru_cache
from typing import Any, NamedTuple

from pmglmm.compiler import (
    Kernel,
    Vec,
    Vectors,
    by_address,
    helper,
    inline,
    lane_max,
    lane_sum,
    lanes,
)
from pmglmm.integration.sums import aux_rows, derived, logit, poisson
from pmglmm.integration.sums.integrand import Integrand
from pmglmm.integration.sums.tile import Tile

TUNED = {"logit": logit, "logistic": logit, "poisson": poisson}
N_CELLS = 4


class SumCalls(NamedTuple):
    """The sizes of a row's arrays, and the address of each sum, or 0."""

    n_predictors: int
    n_aux: int
    n_row_aux: int  # the values of `aux` that one row reads
    n_kept: int
    n_inputs: int
    prepare: int = 0
    move: int = 0  # for whenever `base` has changed
    values: int = 0
    derivatives: int = 0
    rows: int = 0
    begin_aux: int = 0
    rows_with_aux: int = 0
    scores: int = 0
    expand: int = 0
    movement: int = 0
    finish: int = 0
    speed: int = 0


@lru_cache(maxsize=256)
def compile_sums(integrand: Integrand, *names: str) -> SumCalls:
    """With these, and those that every kernel needs."""
    tuned: Any = TUNED.get(integrand.tuned or "")
    first = ["prepare"] * integrand.needs_preparing + ["move"] * integrand.needs_moving
    addresses = {
        name: getattr(tuned, name, _derived(name)).given(integrand=integrand).address
        for name in (*first, "values", "derivatives", *names)
    }
    sizes = len(integrand.predictors), len(integrand.aux), len(integrand.row_aux)
    return SumCalls(*sizes, integrand.n_kept, integrand.n_inputs, **addresses)


def _derived(name: str) -> Kernel:
    return getattr(aux_rows, name, None) or getattr(derived, name)


class Clusters(NamedTuple):
    """A tile and its sums. If `spread`, the lanes share the rows of one large cluster."""

    tile: Tile
    sums: SumCalls
    spread: bool
    cells: Vectors  # for passing arguments and results


def _call(name: str, clusters: Clusters, *arguments: Any) -> None:
    by_address(_derived(name).function)(getattr(clusters.sums, name), clusters.tile, *arguments)


@inline
def whole(spread: bool, value: Vec) -> Vec:
    """A sum over each lane's rows, as the sum over its whole cluster."""
    return lanes(lane_sum(value)) if spread else value


@helper
def _add_lanes(values: Vectors, count: int) -> None:
    for k in range(count):
        values[k] = lane_sum(values[k])


@inline
def make_whole(spread: bool, values: Vectors, count: int) -> None:
    if spread:
        _add_lanes(values, count)


@inline
def prepare(clusters: Clusters) -> None:
    if clusters.sums.prepare:
        _call("prepare", clusters)


@inline
def move(clusters: Clusters) -> None:
    if clusters.sums.move:
        _call("move", clusters)


def values(
    clusters: Clusters, n_nodes: int, effect: Vectors, exp_effect: Vectors, out: Vectors
) -> None:
    """Within a lane, the nodes must be in order, rising or falling."""
    _call("values", clusters, n_nodes, effect, exp_effect, out)
    make_whole(clusters.spread, out, n_nodes)


def derivatives(clusters: Clusters, effect: Vec) -> tuple[Vec, Vec, Vec]:
    clusters.cells[0], out = effect, clusters.cells + 1
    _call("derivatives", clusters, clusters.cells, out)
    make_whole(clusters.spread, out, 3)
    return out[0], out[1], out[2]


def rows(
    clusters: Clusters, n_nodes: int, effect: Vectors, exp_effect: Vectors, out: Vectors
) -> None:
    _call("rows", clusters, n_nodes, effect, exp_effect, out)


def begin_aux(clusters: Clusters, by_row: Vectors) -> None:
    _call("begin_aux", clusters, by_row)


def rows_with_aux(clusters: Clusters, *arguments: Any) -> None:
    _call("rows_with_aux", clusters, *arguments)


def one_node(clusters: Clusters, effect: Vec, exp_effect: Vec) -> tuple[int, Vectors, Vectors]:
    """The first arguments of `values`, `rows` or `scores`. They take the first two cells."""
    clusters.cells[0], clusters.cells[1] = effect, exp_effect
    return 1, clusters.cells, clusters.cells + 1


def value_at(clusters: Clusters, effect: Vec, exp_effect: Vec) -> Vec:
    values(clusters, *one_node(clusters, effect, exp_effect), clusters.cells + 2)
    return clusters.cells[2]


def scores(clusters: Clusters, q: int, *arguments: Any) -> None:
    _call("scores", clusters, *arguments)
    make_whole(clusters.spread, arguments[-1], 2 * q)


def scores_at(
    clusters: Clusters, q: int, effect: Vec, exp_effect: Vec, adjoint: Vectors, out: Vectors
) -> None:
    clusters.cells[2] = 1.0
    node, one = one_node(clusters, effect, exp_effect), clusters.cells + 2
    scores(clusters, q, *node, one, one, adjoint, out)


def expand(clusters: Clusters, q: int, out: Vectors) -> None:
    _call("expand", clusters, out)
    make_whole(clusters.spread, out, 1 + q + q * (q + 1) // 2)


def movement(
    clusters: Clusters, q: int, effect: Vec, factors: Vectors, adjoint: Vectors, out: Vectors
) -> None:
    clusters.cells[0] = effect
    _call("movement", clusters, clusters.cells, factors, adjoint, out)
    make_whole(clusters.spread, out, q)


def movement_on_line(clusters: Clusters, effect: Vec, a: Vec, b: Vec, adjoint: Vectors) -> Vec:
    """For a lone effect: add to `adjoint` that of a l' + b l'', and return its derivative."""
    cells = clusters.cells
    cells[1], cells[2] = a, b
    movement(clusters, 1, effect, cells + 1, adjoint, cells + 3)
    return cells[3]


def finish(
    clusters: Clusters, adjoint: Vectors, invariant: float, d_eta: Vectors, d_aux: Vectors
) -> None:
    _call("finish", clusters, adjoint, invariant, d_eta, d_aux)
    make_whole(clusters.spread, d_aux, clusters.sums.n_aux)


@inline
def speed(clusters: Clusters, direction: Vectors) -> Vec:
    _call("speed", clusters, direction, clusters.cells)
    return lanes(lane_max(clusters.cells[0])) if clusters.spread else clusters.cells[0]
