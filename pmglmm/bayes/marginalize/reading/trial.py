"""What each variable of a graph depends on, its shape, and its values at a few trial points."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor import scalar
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from pmglmm.bayes.graphs.running import value_at
from pmglmm.bayes.graphs.values import is_elemwise, is_generator

N_POINTS = 3


class Refusal(Exception):
    """Why a model cannot be rewritten, as a sentence."""


class Origin(IntEnum):
    """The most changeable thing that a variable is a function of."""

    CONSTANT = 0
    DATA = 1  # which pm.set_data can change
    PARAMETER = 2
    EFFECT = 3


def has_op(variable: Any, kind: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, kind)


def is_copy(variable: Any) -> bool:
    widened = is_elemwise(variable, scalar.Cast) and variable.dtype.startswith("float")
    return (
        widened or is_elemwise(variable, scalar.Identity) or has_op(variable, ViewOp | SpecifyShape)
    )


class Trial:
    """Its graphs are functions of data and of `inputs`, which stand for random variables."""

    def __init__(self) -> None:
        self._points: list[dict[Any, Any]] = [{} for _ in range(N_POINTS)]
        self._sources: dict[Any, Origin] = {}
        self._likes: dict[Any, Any] = {}
        self._lengths: dict[tuple[Any, int], Any] = {}
        self._settled: dict[Any, Any] = {}

    def add_input(self, like: Any, source: Origin, values: Sequence[Any], name: str) -> Any:
        """A new input with the shape of the graph `like`, and these values at the trial points."""
        made = like.type(name=name)
        self._sources[made], self._likes[made] = source, like
        for point, value in zip(self._points, values, strict=True):
            point[made] = np.asarray(value, dtype=made.dtype)
        return made

    def source(self, variable: Any) -> Origin:
        if variable not in self._sources:
            if variable.owner is not None:
                found = max(map(self.source, variable.owner.inputs), default=Origin.CONSTANT)
            else:
                changes = isinstance(variable, SharedVariable) and not is_generator(variable)
                found = Origin.DATA if changes else Origin.CONSTANT
            self._sources[variable] = found
        return self._sources[variable]

    def moves(self, variable: Any) -> bool:
        return self.source(variable) is Origin.EFFECT

    def value(self, variable: Any, point: int = 0) -> Any:
        """Checks of parameters are passed over, since a trial point may fail them."""
        fixed = self.source(variable) <= Origin.DATA
        return value_at(variable, self._points[0 if fixed else point], checked=False)

    def fails_checks(self, variable: Any, point: int) -> bool:
        checks = (x.owner for x in ancestors([variable]) if has_op(x, CheckAndRaise))
        return not all(self.value(test, point) for node in checks for test in node.inputs[1:])

    def shape(self, variable: Any) -> tuple[int, ...]:
        known = variable.type.shape
        return known if None not in known else self.value(variable).shape

    def lengths(self, variable: Any) -> list[Any]:
        """Its shape: a number for each axis, or a graph of the data where they can change it."""
        return [self.length(variable, axis) for axis in range(variable.ndim)]

    def length(self, variable: Any, axis: int) -> Any:
        if (static := variable.type.shape[axis]) is not None:
            return static
        if (variable, axis) not in self._lengths:
            found = self._live_length(variable, axis)
            if found is None:
                found = self.shape(variable)[axis]
            elif not isinstance(found, int) and self.source(found) is Origin.CONSTANT:
                found = int(self.value(found))
            self._lengths[variable, axis] = found
        return self._lengths[variable, axis]

    def _live_length(self, variable: Any, axis: int) -> Any:
        """None if no change of the data can alter it."""
        node = variable.owner
        if variable in self._likes:
            return self.length(self._likes[variable], axis)
        if node is None:
            return variable.shape[axis] if self.source(variable) is Origin.DATA else None
        if isinstance(node.op, DimShuffle):
            return self.length(node.inputs[0], node.op.new_order[axis])
        if isinstance(node.op, ViewOp | SpecifyShape | CheckAndRaise):
            return self.length(node.inputs[0], axis)
        if isinstance(node.op, RandomVariable | SymbolicRandomVariable):
            return self._drawn_length(variable, axis)
        if is_elemwise(variable):
            return self._broadcast_length(node.inputs, axis)
        inputs = [self._zeros(x) if self.source(x) > Origin.DATA else x for x in node.inputs]
        if all(self.source(x) is Origin.CONSTANT for x in inputs):
            return None
        return node.clone_with_new_inputs(inputs).outputs[variable.index].shape[axis]

    def _broadcast_length(self, variables: Sequence[Any], axis: int) -> Any:
        full = [x for x in variables if x.ndim > axis and not x.type.broadcastable[axis]]
        return self.length(min(full, key=self.source), axis) if full else None

    def _drawn_length(self, rv: Any, axis: int) -> Any:
        node = rv.owner
        if getattr(node.op, "signature", None) is None:
            return None
        size = node.op.size_param(node)
        if isinstance(getattr(size, "type", None), pt.TensorType):
            size = self.settled(size)
            if axis >= self.shape(size)[0]:
                return None
            return size.owner.inputs[axis] if has_op(size, MakeVector) else size[axis]
        params = node.op.dist_params(node) if node.op.ndim_supp == 0 else []
        return self._broadcast_length([x for x in params if x.ndim == rv.ndim], axis)

    def _zeros(self, variable: Any) -> Any:
        if not isinstance(variable.type, pt.TensorType):
            raise Refusal(f"The shape of the result of {variable.owner.op} cannot be followed.")
        return pt.zeros(self.lengths(variable), dtype=variable.dtype)

    def settled(self, output: Any) -> Any:
        """With every shape written in the data alone, so that it is no use of a random variable."""
        done = self._settled
        for node in list(toposort([output], blockers=list(done))):
            inputs = [done.get(x, x) for x in node.inputs]
            if isinstance(node.op, Shape):
                lengths = (pt.cast(n, "int64") for n in self.lengths(inputs[0]))
                made = [MakeVector("int64")(*lengths)]
            elif isinstance(node.op, Shape_i):
                made = [pt.cast(self.length(inputs[0], node.op.i), "int64")]
            elif self._reads_one_length(node):
                place = node.op.make_node(pt.arange(len(inputs[0].owner.inputs)), *inputs[1:])
                made = [inputs[0].owner.inputs[int(self.value(place.outputs[0]))]]
            elif all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
                made = node.outputs
            else:
                made = node.clone_with_new_inputs(inputs).outputs
            done.update(zip(node.outputs, made, strict=True))
        return done.get(output, output)

    def _reads_one_length(self, node: Any) -> bool:
        return (
            isinstance(node.op, Subtensor)
            and has_op(node.inputs[0], Shape)
            and node.outputs[0].ndim == 0
            and all(self.source(x) is Origin.CONSTANT for x in node.inputs[1:])
        )
