"""What the kernels for several effects are given, and where they keep their work.

The effects are `factor @ u`, with u standard normal.
"""

from typing import Any, NamedTuple

from pmglmm.compiler import LANES, Floats, Known, Scratch, Vectors
from pmglmm.integration.intercept.nodes import Nodes, Rule, node_scratch
from pmglmm.integration.multivariate.logit_plane import PlaneScratch, plane_scratch
from pmglmm.integration.multivariate.matrices import Matrix, new_matrix
from pmglmm.integration.sums.calls import SumCalls
from pmglmm.integration.tiles.tiles import Tiles, TileScratch, tile_scratch

MOST_EFFECTS = 3  # of the accurate rule


class MultivariateTask(NamedTuple):
    tiles: Tiles
    sums: SumCalls
    rule: Rule
    n_scale: int
    to_factor: Floats  # (n_scale, q, q), the factor per unit of each `scale`
    lane: Vectors  # one, of the lanes' numbers
    most: int  # trapezoid nodes each way
    allowance: float  # by how much less than the depth a step may be chosen, thanks to `phase`
    tolerance: float  # of a cluster's estimated error
    phase: Vectors  # (n_tiles, q): the first node's distance from the mode, in steps


class Averages(NamedTuple):
    """Over some nodes, with d the distance of u from its mode and S the score of the effects.

    They lie one after the other, from `doubt` on.
    """

    doubt: Vectors  # the share of the integral that is in doubt
    error: Vectors  # relative and with its sign, from steps that were too long to be sure of
    mean: Vectors  # of d
    square: Matrix  # dd'
    score: Vectors
    cross: Matrix  # Sd'
    adjoint: Vectors


def new_averages(scratch: Scratch, q: Known, n_adjoints: int) -> Averages:
    doubt, error = scratch.vectors(1), scratch.vectors(1)
    mean, square = scratch.vectors(q), new_matrix(scratch, q)
    score, cross = scratch.vectors(q), new_matrix(scratch, q)
    return Averages(doubt, error, mean, square, score, cross, scratch.vectors(n_adjoints))


def n_averages(q: int, n_adjoints: int, order: int) -> int:
    """Those that count at this order."""
    return 2 + q + q * q + order * (q + q * q + n_adjoints)


class Peak(NamedTuple):
    """The mode, and the integrand's expansion there."""

    mode: Vectors
    factor: Matrix
    expansion: Vectors  # as `expand` writes it
    hessian: Matrix  # of the log-likelihood in the effects
    cholesky: Matrix  # upper triangular, of the curvature in u
    root: Matrix  # the inverse of that


class Axes(NamedTuple):
    """What sets the step along each column of `root`."""

    skew: Vectors  # the third derivative
    limit: Vectors  # the longest step that resolves the link's curvature, at the usual depth
    shrink: Vectors  # what earlier walks have learnt


class Level(NamedTuple):
    """The scratch space of the walk along one axis."""

    inner: Averages
    terms: Vectors


class Lone(NamedTuple):
    """One of a tile's clusters, repeated in every lane."""

    tile: TileScratch
    data: Vectors
    weight: Vectors
    peak: Peak
    axes: Axes
    phase: Vectors
    averages: Averages


class MultivariateScratch(NamedTuple):
    tile: TileScratch
    peak: Peak
    rotation: Matrix  # that the factor has undergone
    vectors: tuple[Vectors, ...]  # spare ones, as are the next
    matrices: tuple[Matrix, ...]
    factors: Vectors  # for `movement`, or the results of `scores`
    averages: Averages
    point: Averages
    axes: Axes
    nodes: Nodes
    levels: tuple[Level, ...]
    plane: PlaneScratch
    lone: Lone


def multivariate_scratch(scratch: Scratch, task: MultivariateTask, q: Known) -> MultivariateScratch:
    n_adjoints, n_triangle = task.tiles.max_rows * task.sums.n_inputs, q * (q + 1) // 2

    def matrices(n: int) -> Any:
        return tuple(new_matrix(scratch, q) for _ in range(n))

    def vectors(n: int) -> Any:
        return tuple(scratch.vectors(q) for _ in range(n))

    def peak() -> Peak:
        expansion = scratch.vectors(1 + q + n_triangle)
        return Peak(scratch.vectors(q), new_matrix(scratch, q), expansion, *matrices(3))

    def lone(n_rows: int) -> Lone:
        return Lone(
            tile_scratch(scratch, n_rows, task.sums, q),
            scratch.vectors(n_rows * task.tiles.n_columns),
            scratch.vectors(n_rows),
            peak(),
            Axes(*vectors(3)),
            scratch.vectors(q),
            new_averages(scratch, q, n_rows * task.sums.n_inputs),
        )

    return MultivariateScratch(
        tile_scratch(scratch, task.tiles.max_rows, task.sums, q),
        peak(),
        new_matrix(scratch, q),
        vectors(4),
        matrices(3),
        scratch.vectors(q + n_triangle),
        new_averages(scratch, q, n_adjoints),
        new_averages(scratch, q, n_adjoints),
        Axes(*vectors(3)),
        node_scratch(scratch),
        tuple(
            Level(new_averages(scratch, q, n_adjoints), scratch.vectors(2 * (task.most + LANES)))
            for _ in range(min(q, MOST_EFFECTS) - 1)
        ),
        plane_scratch(scratch),
        lone(task.tiles.max_rows * (1 < q <= MOST_EFFECTS)),
    )
