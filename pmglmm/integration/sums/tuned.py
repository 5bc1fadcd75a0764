"""What the tuned sums share. Each has the name and the arguments of the derived one."""

from pmglmm.compiler import Vec, Vectors
from pmglmm.integration.sums.integrand import Integrand
from pmglmm.integration.sums.tile import Tile, compute, read_row, shared_by_rows


def response(tile: Tile, j: int, integrand: Integrand, *names: str) -> tuple[Vec, ...]:
    return compute([integrand.column(name) for name in names], read_row(tile, j, integrand))


def predictor(tile: Tile, j: int, integrand: Integrand) -> Vec:
    """Row j's, where the line begins."""
    whole = integrand.predictors[0] + integrand.moves(integrand.base)[0]
    return compute([whole], shared_by_rows(tile, integrand) | read_row(tile, j, integrand))[0]


def add_scores(
    tile: Tile, j: int, integrand: Integrand, mean: Vec, moment: Vec, out: Vectors
) -> None:
    """Add row j's first derivative, summed over the nodes in the two ways of `scores`."""
    for a, z in enumerate(compute(integrand.z, read_row(tile, j, integrand))):
        out[a] += z * mean
        out[len(integrand.z) + a] += z * moment
