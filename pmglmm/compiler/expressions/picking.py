"""Which of many parameters a row reads, so that its work need not grow with their number."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler.expressions.graph import Expression, ordered, variable, variables


class Picked(NamedTuple):
    """`aux[first + offset]`, of which a row reads one among `size`."""

    name: Expression  # a variable to stand for it
    offset: Expression  # of the data
    first: int
    size: int

    def place(self, offset: Any) -> Any:
        """In `aux`, from arrays or lanes of the offset. It is within the run whatever those are."""
        return self.first + np.where(offset > 0.0, np.minimum(offset, self.size - 1.0), 0.0)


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
