"""A tensor's elements as one scalar expression, by a walk from the tensor back to its inputs.

At each variable on the way, the walk knows which element every row reads. What is free of the
effects ends it, and becomes a variable of the expression.
"""

from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.compile.builders import OpFromGraph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pmglmm.bayes.compat import inlined
from pmglmm.bayes.graphs.values import is_elemwise
from pmglmm.bayes.marginalize.reading import sums
from pmglmm.bayes.marginalize.reading.checks import holds
from pmglmm.bayes.marginalize.reading.elements import Elements, Leaf, Use
from pmglmm.bayes.marginalize.reading.positions import (
    Index,
    is_read,
)
from pmglmm.bayes.marginalize.reading.scalars import decided, function_of
from pmglmm.bayes.marginalize.reading.sources import ASSIGNING, rearranges
from pmglmm.bayes.marginalize.reading.trial import Origin, Refusal, has_op, is_copy
from pmglmm.compiler.expressions import Expression
from pmglmm.compiler.expressions.primitives import where


class Reader(Elements):
    def enters(self, tensor: Any) -> bool:
        """Whether the kernel computes this function of parameters, and spares PyTensor's graph."""
        if is_elemwise(tensor, scalar.Cast):
            return is_copy(tensor) or tensor.owner.inputs[0].dtype == "bool"
        kinds = Elemwise | DimShuffle | Alloc | CheckAndRaise
        return has_op(tensor, kinds) or is_copy(tensor)

    def _element(self, tensor: Any, index: Index) -> Expression:
        source = self.trial.source(tensor)
        if source is Origin.EFFECT and tensor.owner is None:
            return self._use(Use(tensor, index))
        if source is Origin.CONSTANT:
            return self.column(self.sources.look_up_data(tensor, index))
        found = None
        if source is Origin.EFFECT or self.enters(tensor):
            found = self._result(tensor, index)
        if found is not None:
            return found
        if source is Origin.EFFECT:
            op = getattr(tensor.owner.op, "scalar_op", tensor.owner.op)
            raise Refusal(f"It applies {op} to the effects, which pmglmm cannot compile.")
        return self.leaf(Leaf(self.sources.take(tensor, index), source))

    def _result(self, tensor: Any, index: Index) -> Expression | None:
        op, inputs = tensor.owner.op, tensor.owner.inputs
        if is_copy(tensor) or (is_elemwise(tensor, scalar.Cast) and inputs[0].dtype == "bool"):
            return self.element(inputs[0], index)
        if is_elemwise(tensor, scalar.Second):
            return self.element(inputs[1], index)
        if isinstance(op, Elemwise):
            if (function := function_of(op.scalar_op)) is None:
                return None
            found = function(*(self.element(x, index) for x in inputs))
            return decided(found) if self.trial.moves(tensor) else found
        if isinstance(op, CheckAndRaise):
            found = self.element(inputs[0], index)
            summed = set(self.summed)
            for condition in inputs[1:] if self.checked else ():
                found = where(holds(self, condition, inputs[0], index), found, -np.inf)
            self.summed = summed  # a check's sums are no part of the value
            return found
        if rearranges(op):
            return self.element(inputs[0], self.sources.before(tensor, index))
        if isinstance(op, Join | MakeVector):
            return self._joined(tensor, index)
        if type(op).__name__ in ASSIGNING:
            return self._assigned(tensor, index)
        if (total := sums.combined(self, tensor, index)) is not None:
            return total
        if isinstance(op, OpFromGraph):
            inner = inlined(tensor.owner)[tensor.index]
            return self.element(self.trial.settled(inner), index)
        return None

    def _joined(self, tensor: Any, index: Index) -> Expression:
        *others, (_, last, inner) = self.sources.parts(tensor, index)
        found = self.element(last, inner)
        for inside, part, inner in others:
            found = where(self.column(inside), self.element(part, inner), found)
        return found

    def _assigned(self, tensor: Any, index: Index) -> Expression:
        whole, part = tensor.owner.inputs[:2]
        found = self.element(whole, index)
        for inside, inner in self.sources.assigned(tensor, index):
            if is_read(inside):
                new = self.element(part, inner)
                new = new if tensor.owner.op.set_instead_of_inc else found + new
                found = where(self.column(inside), new, found)
        return found
