"""Which of many parameters a row reads, so that its work need not grow with their number."""

from collections.abc import Sequence
from typing import NamedTuple

from pmglmm.compiler.expressions.graph import Expression, ordered, variable, variables


class Picked(NamedTuple):
    """`aux[first + offset]`, of which a row reads one among `size`."""

    name: Expression  # a variable to stand for it
    offset: Expression  # of the data
    first: int
    size: int


def find_picks(
    outputs: Sequence[Expression], aux: Sequence[Expression], columns: Sequence[Expression]
) -> dict[Expression, Picked]:
    """The nodes that pick from a run of `aux` by the columns alone."""
    places = {one: i for i, one in enumerate(aux)}
    found: dict[Expression, Picked] = {}
    for part in ordered(outputs):
        if part.op == "pick" and set(variables(part.args[:1])) <= set(columns):
            run = [places.get(arg, -1) for arg in part.args[1:]]
            if run[0] >= 0 and run == list(range(run[0], run[0] + len(run))):
                name = variable(f"<picked {len(found)}>")
                found[part] = Picked(name, part.args[0], run[0], len(run))
    return found
