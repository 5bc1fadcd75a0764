"""Values and shapes of PyTensor graphs, found without compiling anything."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
from pymc.initial_point import make_initial_point_fn
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph import Constant, rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.graph.utils import MissingInputError
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType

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


def some_value(variable: Any) -> np.ndarray | None:
    """As `current_value`, or None if it has a flat prior or an input without a value."""
    try:
        with np.errstate(all="ignore"):
            return current_value(variable)
    except (MissingInputError, NotImplementedError):
        return None


def current_shape(variable: Any) -> tuple[int, ...] | None:
    """None if it depends on an input that has no value."""
    if None not in variable.type.shape:
        return variable.type.shape
    with pytensor.config.change_flags(cxx=""):
        shape = rewrite_graph(variable.shape, include=("ShapeOpt", "canonicalize"), clone=True)
    return None if (found := some_value(shape)) is None else tuple(found.tolist())


def is_data(variable: Any) -> bool:
    """Whether it is made of constants and `pm.Data` alone."""
    return all(
        isinstance(root, Constant | SharedVariable) and not is_generator(root)
        for root in graph_inputs([variable])
    )


def is_constant(variable: Any) -> bool:
    return all(isinstance(root, Constant) for root in graph_inputs([variable]))


def is_elemwise(variable: Any, kind: Any = object) -> bool:
    """Whether it is the result of that kind of scalar operation, element by element."""
    op = variable.owner and variable.owner.op
    return isinstance(op, Elemwise) and isinstance(op.scalar_op, kind)


def distribution_name(rv: Any) -> str:
    return getattr(rv.owner.op, "_print_name", (type(rv.owner.op).__name__,))[0]


def is_generator(variable: Any) -> bool:
    return isinstance(variable.type, RandomType)


def with_replaced(outputs: Sequence[Any], known: dict[Any, Any]) -> list[Any]:
    """With the `known` variables replaced, to which every one that changes on the way is added.

    PyTensor 2's `graph_replace` fails where one replaced variable depends on another.
    """
    for node in list(toposort(outputs, blockers=list(known))):
        if any(x in known for x in node.inputs):
            made = node.clone_with_new_inputs([known.get(x, x) for x in node.inputs])
            for old, new in zip(node.outputs, made.outputs, strict=True):
                known.setdefault(old, new)
    return [known.get(x, x) for x in outputs]


def observed_variables(model: Any) -> list[Any]:
    """Each once. PyMC 5's `sample_posterior_predictive` appends repeats to `model.observed_RVs`."""
    free = set(model.free_RVs)
    return [rv for rv in model.rvs_to_values if rv not in free]


def parents(variables: Sequence[Any], model: Any) -> set[Any]:
    """The model's random variables that these are functions of, or are themselves."""
    random = set(model.basic_RVs)
    return random.intersection(ancestors(variables, blockers=random))


def starting_points(model: Any, *, transformed: bool, jitter: bool, start: Any = None) -> Any:
    """A function from a seed to PyMC's initial point, by name."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        return make_initial_point_fn(
            model=model,
            overrides=start,
            jitter_rvs={rv for rv in model.free_RVs if jitter and rv.dtype.startswith("float")},
            return_transformed=transformed,
        )
