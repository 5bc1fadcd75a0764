"""Run a PyTensor graph node by node, at one point or at many, without compiling it."""

from collections.abc import Callable, Sequence
from functools import reduce
from importlib import import_module
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pmglmm.bayes.graphs.values import current_value, interpret, is_generator

# PyTensor runs these in Python, element by element.
ON_ARRAYS: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *terms: reduce(np.multiply, terms),
    "Cast": np.asarray,
    "Identity": np.asarray,
    "Clip": np.clip,
    "Second": lambda like, value: np.broadcast_arrays(like, value)[1],
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}


def on_arrays(node: Any) -> Callable[..., np.ndarray] | None:
    """An elementwise node as a function that broadcasts, or None."""
    if not isinstance(node.op, Elemwise):
        return None
    function, dtype = ON_ARRAYS.get(type(node.op.scalar_op).__name__), node.outputs[0].dtype
    if function is None and (spec := getattr(node.op.scalar_op, "nfunc_spec", None)):
        module, _, name = spec[0].rpartition(".")
        function = getattr(import_module(module or "numpy"), name, None)
    if function is None:
        return None
    widen = np.dtype(dtype).kind == "f"  # NumPy takes the logarithm of an int8 in 16 bits
    return lambda *xs: np.asarray(
        function(*(np.asarray(x, dtype) if widen else x for x in xs)), dtype
    )


def run_node(node: Any, inputs: Sequence[Any], *, checked: bool = True) -> list[Any]:
    op, cells = node.op, [[None] for _ in node.outputs]
    if isinstance(op, CheckAndRaise) and not checked:
        return [inputs[0]]
    if isinstance(op, OpFromGraph):
        known = dict(zip(op.inner_inputs, inputs, strict=True))
        return [value_at(output, known, checked=checked) for output in op.inner_outputs]
    with np.errstate(all="ignore"):
        if (function := on_arrays(node)) is not None:
            return [function(*inputs)]
        if isinstance(op, HasInnerGraph):
            fresh = [x.type() for x in node.inputs]
            return interpret(fresh, node.clone_with_new_inputs(fresh).outputs)(*inputs)
        op.perform(node, list(inputs), cells)
    return [cell[0] for cell in cells]


def value_at(variable: Any, known: dict[Any, Any], *, checked: bool = True) -> Any:
    """Its value given the `known` ones, to which every value found on the way is added."""
    if variable not in known:
        if (node := variable.owner) is None:
            return current_value(variable)
        inputs = [value_at(x, known, checked=checked) for x in node.inputs]
        known.update(zip(node.outputs, run_node(node, inputs, checked=checked), strict=True))
    return known[variable]


def over_draws(
    outputs: Sequence[Any],
    fixed: dict[Any, Any],
    drawn: dict[Any, Any],
    n_draws: int,
    rng: np.random.Generator | None = None,
) -> list[np.ndarray]:
    """The outputs with a first axis of draws, which the `drawn` inputs have too.

    Random variables on the way are drawn with `rng`, once for each draw.
    """
    fixed, drawn = dict(fixed), dict(drawn)
    for node in toposort(outputs, blockers=[*fixed, *drawn]):
        for x in node.inputs:
            if rng is not None and x.owner is None and is_generator(x):
                drawn[x] = rng.spawn(n_draws)
        if any(x in drawn for x in node.inputs):
            inputs = [drawn[x] if x in drawn else value_at(x, fixed) for x in node.inputs]
            found = _run_draws(node, inputs, [x in drawn for x in node.inputs], n_draws)
            drawn.update(zip(node.outputs, found, strict=True))
    values = (np.asarray(drawn[x] if x in drawn else [value_at(x, fixed)]) for x in outputs)
    return [np.broadcast_to(value, (n_draws, *value.shape[1:])) for value in values]


def _run_draws(node: Any, inputs: list[Any], varies: list[bool], n_draws: int) -> list[Any]:
    if isinstance(node.op, CheckParameterValue):
        return [inputs[0] if varies[0] else [inputs[0]] * n_draws]
    if isinstance(node.op, DimShuffle):
        order, values = node.op.new_order, np.asarray(inputs[0])
        kept = [0, *(1 + axis for axis in order if axis != "x")]
        shape = [n_draws, *(1 if axis == "x" else values.shape[1 + axis] for axis in order)]
        return [np.moveaxis(values, kept, range(len(kept))).reshape(shape)]
    if (function := on_arrays(node)) is not None:
        with np.errstate(all="ignore"):
            return [function(*map(np.asarray, inputs))]
    pairs = list(zip(inputs, varies, strict=True))
    each = (run_node(node, [x[i] if own else x for x, own in pairs]) for i in range(n_draws))
    return list(zip(*each, strict=True))
