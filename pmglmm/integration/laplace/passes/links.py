"""The precision Q of the standardised effects, where it differs from the identity."""

from typing import NamedTuple

from pmglmm.compiler import Floats, Integers, Kernel, helper
from pmglmm.integration.laplace.passes.loops import fill


class Links(NamedTuple):
    """The cells of one triangle of Q - I. Their values are an array of their own."""

    n: int = 0
    n_all: int = 0  # effects, or 0 if there is no link
    one: Integers = None  # the places of the two effects
    other: Integers = None
    cell: Integers = None  # where the solver keeps H for them


@Kernel
def multiply(links: Links, values: Floats, u: Floats, out: Floats, count: int) -> None:
    """Overwrite `out` with (Q - I) u, for each of `count` vectors."""
    fill(out, count * links.n_all, 0.0)
    for i in range(count):
        x, product = u + i * links.n_all, out + i * links.n_all
        for k in range(links.n):
            a, b = links.one[k], links.other[k]
            product[a] += values[k] * x[b]
            product[b] += 0.0 if a == b else values[k] * x[a]


@helper
def size_of_form(links: Links, values: Floats, u: Floats) -> float:
    """That of the terms of uᵀ(Q - I)u, which sets its rounding error."""
    total = 0.0
    for k in range(links.n):
        total += abs(values[k] * u[links.one[k]] * u[links.other[k]])
    return total


@Kernel
def add_to_cells(links: Links, values: Floats, cells: Floats) -> None:
    for k in range(links.n):
        cells[links.cell[k]] += values[k]
