"""Values and shapes of PyTensor graphs, found without compiling anything."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph import Constant, rewrite_graph
from pytensor.graph.traversal import graph_inputs
from pytensor.graph.utils import MissingInputError

INTERPRETED = Mode(linker="py", optimizer=None)


def interpret(inputs: Sequence[Any], outputs: Any) -> Any:
    """A function that runs the graph as it stands, in Python."""
    return pytensor.function(
        list(inputs), outputs, mode=INTERPRETED, on_unused_input="ignore", accept_inplace=True
    )


def current_value(variable: Any) -> np.ndarray:
    """With the data as they are now. Random variables are drawn, and their state is kept."""
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    return interpret([], variable)()


def current_shape(variable: Any) -> tuple[int, ...] | None:
    """None if it depends on an input that has no value."""
    if None not in variable.type.shape:
        return variable.type.shape
    with pytensor.config.change_flags(cxx=""):
        shape = rewrite_graph(variable.shape, include=("ShapeOpt", "canonicalize"), clone=True)
    try:
        return tuple(current_value(shape).tolist())
    except (MissingInputError, NotImplementedError):  # the latter from a flat prior
        return None


def is_data(variable: Any) -> bool:
    """Whether it is made of constants and `pm.Data` alone."""
    return all(
        isinstance(root, Constant | SharedVariable) and "Random" not in type(root.type).__name__
        for root in graph_inputs([variable])
    )
