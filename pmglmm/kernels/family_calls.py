"""How a kernel reaches a family: through the addresses of its compiled sums over a tile."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from pmglmm.families import tile_sums
from pmglmm.families.base import Family, RowFormulas
from pmglmm.families.tile_sums import N_AUX, Tile
from pmglmm.simd import Kernel, Vec, Vectors, caller, helper, inline, lane_sum, lanes


class FamilyCalls(NamedTuple):
    """Each sum's fast form, and its plain one. They are the same if there is no fast form."""

    prepare: int
    slopes: int
    plain_slopes: int
    rows: int
    plain_rows: int
    values: int
    plain_values: int
    scores: int
    plain_scores: int
    aux_slopes: int
    n_aux: int


@cache
def _fast(function: Callable[..., int]) -> Kernel:
    return Kernel(function)


@cache
def _plain(formulas: RowFormulas) -> dict[str, Kernel]:
    stages = formulas.stages
    rest = stages.rest if stages else formulas
    first_stage = stages.prepare if stages else None
    uses = (rest.log_density, rest.derivatives, rest.aux_derivatives, first_stage)
    return {
        name: Kernel(function, tuple(filter(None, uses)))
        for name, function in tile_sums.plain_sums(formulas).items()
    }


def family_calls(family: Family) -> FamilyCalls:
    """Compile the family's sums, or load them from the cache."""
    plain = _plain(family.formulas)
    kernels = {"prepare": _fast(tile_sums.prepare), **plain}
    kernels |= {f"plain_{name}": kernel for name, kernel in plain.items()}
    kernels |= {name: _fast(function) for name, function in family.fast_sums.items()}
    addresses = {f: kernels[f].address if f in kernels else 0 for f in FamilyCalls._fields}
    return FamilyCalls(**addresses | {"n_aux": len(family.aux_labels)})


class Clusters(NamedTuple):
    """A tile and its family. If `spread`, the lanes share the rows of one large cluster."""

    tile: Tile
    calls: FamilyCalls
    spread: bool
    spare: Vectors  # four vectors, for passing arguments and results


_prepare = caller(tile_sums.prepare)
_slopes = caller(tile_sums.slopes)
_rows = caller(tile_sums.rows)
_values = caller(tile_sums.values)
_scores = caller(tile_sums.scores)
_aux_slopes = caller(tile_sums.aux_slopes)


@inline
def whole(spread: bool, value: Vec) -> Vec:
    """A sum over each lane's rows, as the sum over its whole cluster."""
    return lanes(lane_sum(value)) if spread else value


@helper
def _make_whole(values: Vectors, count: int) -> None:
    for k in range(count):
        values[k] = lane_sum(values[k])


@inline
def prepare(clusters: Clusters) -> None:
    clusters.tile.work[N_AUX] = clusters.calls.n_aux
    _prepare(clusters.calls.prepare, (clusters.tile,))


@inline
def slopes(clusters: Clusters, effect: Vec) -> tuple[Vec, Vec, Vec]:
    out = clusters.spare + 1
    clusters.spare[0] = effect
    if not _slopes(clusters.calls.slopes, (clusters.tile, clusters.spare, out)):
        _slopes(clusters.calls.plain_slopes, (clusters.tile, clusters.spare, out))
    if clusters.spread:
        _make_whole(out, 3)
    return out[0], out[1], out[2]


@inline
def aux_slopes(clusters: Clusters, effect: Vec, i: int) -> tuple[Vec, Vec, Vec]:
    out = clusters.spare + 1
    clusters.spare[0] = effect
    _aux_slopes(clusters.calls.aux_slopes, (clusters.tile, clusters.spare, i, out))
    if clusters.spread:
        _make_whole(out, 3)
    return out[0], out[1], out[2]


@inline
def rows_at_nodes(
    clusters: Clusters, n_nodes: int, effect: Vectors, exp_effect: Vectors, order: int, out: Vectors
) -> None:
    arguments = (clusters.tile, n_nodes, effect, exp_effect, order, out)
    if not _rows(clusters.calls.rows, arguments):
        _rows(clusters.calls.plain_rows, arguments)


@inline
def rows(clusters: Clusters, effect: Vec, exp_effect: Vec, order: int, out: Vectors) -> None:
    clusters.spare[0], clusters.spare[1] = effect, exp_effect
    rows_at_nodes(clusters, 1, clusters.spare, clusters.spare + 1, order, out)


@inline
def values(
    clusters: Clusters, n_nodes: int, effect: Vectors, exp_effect: Vectors, out: Vectors
) -> None:
    """Within a lane, the nodes must be in order, rising or falling."""
    arguments = (clusters.tile, n_nodes, effect, exp_effect, out)
    if not _values(clusters.calls.values, arguments):
        _values(clusters.calls.plain_values, arguments)
    if clusters.spread:
        _make_whole(out, n_nodes)


@inline
def scores(
    clusters: Clusters,
    n_nodes: int,
    effect: Vectors,
    exp_effect: Vectors,
    share: Vectors,
    by_row: Vectors,
    by_node: Vectors,
) -> None:
    arguments = (clusters.tile, n_nodes, effect, exp_effect, share, by_row, by_node)
    if not _scores(clusters.calls.scores, arguments):
        _scores(clusters.calls.plain_scores, arguments)
    if clusters.spread:
        _make_whole(by_node, n_nodes)
