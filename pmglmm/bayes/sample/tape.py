"""A PyTensor graph as a list of NumPy calls, each of which serves a batch of points.

A marginal model's own graph is small, and compiling it would take longer than sampling it.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Second
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.shape import Shape, Shape_i

from pmglmm.bayes.graphs.running import on_arrays, run_node, value_at
from pmglmm.bayes.graphs.values import is_elemwise
from pmglmm.bayes.marginalize.reading.sources import rearranges
from pmglmm.bayes.marginalize.reading.trial import is_copy

# From a node's inputs to its outputs. Those that vary have a first axis of points.
Step = Callable[..., Sequence[Any]]
# Makes the step of a node, from the values of its inputs at one point and which of them vary.
Maker = Callable[[Any, list[Any], list[bool]], Step]
REDUCTIONS = {
    "Add": np.add,
    "Mul": np.multiply,
    "AND": np.logical_and,
    "OR": np.logical_or,
    "Maximum": np.maximum,
    "ScalarMaximum": np.maximum,
}


class Call(NamedTuple):
    step: Step
    inputs: list[Any]
    outputs: list[Any]


class Tape:
    """Data and shapes are fixed as they are at the `example` point. Safe to share among threads."""

    def __init__(
        self, point: Any, outputs: Sequence[Any], example: np.ndarray, makers: Mapping[type, Maker]
    ) -> None:
        self._point, self._outputs = point, list(outputs)
        self._fixed: dict[Any, Any] = {}
        varying, calls = {point: example[None]}, []
        for node in toposort(outputs):
            varies = [x in varying for x in node.inputs]
            self._fixed.update(
                {x: value_at(x, self._fixed) for x in node.inputs if x not in varying}
            )
            inputs = [varying[x][0, ...] if x in varying else self._fixed[x] for x in node.inputs]
            if not _reads_values(node, varies):
                self._fixed.update(zip(node.outputs, run_node(node, inputs), strict=True))
                continue
            step = makers.get(type(node.op), _make_step)(node, inputs, varies)
            with np.errstate(all="ignore"):
                found = step(*(varying.get(x, self._fixed.get(x)) for x in node.inputs))
            varying.update(zip(node.outputs, found, strict=True))
            calls.append(Call(step, node.inputs, node.outputs))
        self._fixed.update({x: value_at(x, self._fixed) for x in outputs if x not in varying})
        self._calls = _needed(calls, outputs)
        self.n_cells = max(np.size(value) for value in varying.values())

    def __call__(self, points: np.ndarray) -> list[np.ndarray]:
        """The outputs at each row of `points`."""
        known = self._fixed | {self._point: points}
        with np.errstate(all="ignore"):
            for step, inputs, outputs in self._calls:
                known.update(zip(outputs, step(*[known[x] for x in inputs]), strict=True))
        return [
            _repeated(known[x], len(points)) if x in self._fixed else known[x]
            for x in self._outputs
        ]


def _repeated(value: Any, n: int) -> np.ndarray:
    return np.broadcast_to(value, (n, *np.shape(value)))


def _reads_values(node: Any, varies: list[bool]) -> bool:
    """Whether it needs more than the shapes of the inputs that vary."""
    if is_elemwise(node.outputs[0], Second):
        return varies[1]
    return any(varies) and not isinstance(node.op, Shape | Shape_i)


def _needed(calls: list[Call], outputs: Sequence[Any]) -> list[Call]:
    wanted, kept = set(outputs), []
    for call in reversed(calls):
        if wanted.intersection(call.outputs):
            wanted.update(call.inputs)
            kept.append(call)
    return kept[::-1]


def _make_step(node: Any, inputs: list[Any], varies: list[bool]) -> Step:
    op, output, only_first = node.op, node.outputs[0], not any(varies[1:])
    if (function := on_arrays(node)) is not None:
        return lambda *values: (function(*values),)
    if only_first and (is_copy(output) or (isinstance(op, CheckAndRaise) and all(inputs[1:]))):
        return lambda value, *_: (value,)
    if only_first and rearranges(op) and len(node.outputs) == 1:
        return _rearranging(node, inputs)
    if isinstance(op, CAReduce) and (ufunc := REDUCTIONS.get(type(op.scalar_op).__name__)):
        axes = tuple(1 + a for a in (range(np.ndim(inputs[0])) if op.axis is None else op.axis))
        return lambda value: (ufunc.reduce(value, axes, output.dtype),)
    if isinstance(op, MakeVector | Join):
        return _joining(node, inputs, varies)
    return point_by_point(lambda *values: run_node(node, values), varies)


def _rearranging(node: Any, inputs: list[Any]) -> Step:
    """Run on the positions of its input's elements, the op shows where each goes."""
    numbers = np.arange(np.size(inputs[0]))
    (places,) = run_node(node, [numbers.reshape(np.shape(inputs[0])), *inputs[1:]])
    if np.array_equal(np.ravel(places), numbers):
        return lambda value, *_: (value.reshape(len(value), *np.shape(places)),)
    places = np.array(places, dtype=np.intp)
    return lambda value, *_: (value.reshape(len(value), -1).take(places, axis=1),)


def _joining(node: Any, inputs: list[Any], varies: list[bool]) -> Step:
    join: Callable[..., np.ndarray]
    join, first, axis, leader = np.stack, 0, 1, varies.index(True)
    if isinstance(node.op, Join):
        join, first = np.concatenate, int(node.inputs[0].ndim == 0)  # PyTensor 2 has the axis there
        axis += int(inputs[0] if first else node.op.axis) % node.outputs[0].ndim

    def step(*values: Any) -> tuple[np.ndarray]:
        n, pairs = len(values[leader]), zip(values[first:], varies[first:], strict=True)
        return (join([x if own else _repeated(x, n) for x, own in pairs], axis),)

    return step


def point_by_point(function: Callable[..., Sequence[Any]], varies: Sequence[bool]) -> Step:
    leader = varies.index(True)

    def step(*values: Any) -> list[np.ndarray]:
        pairs = list(zip(values, varies, strict=True))
        each = [
            function(*[x[i, ...] if own else x for x, own in pairs])
            for i in range(len(values[leader]))
        ]
        return [np.array(output) for output in zip(*each, strict=True)]

    return step
