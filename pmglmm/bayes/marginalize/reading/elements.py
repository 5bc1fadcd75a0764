"""The variables that a graph's elements are written in."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations
from pytensor.raise_op import CheckAndRaise

from pmglmm.bayes.marginalize.reading.positions import (
    Entry,
    Index,
    Positions,
    are_same,
    fit,
    graph_of,
    is_live,
)
from pmglmm.bayes.marginalize.reading.sources import Sources
from pmglmm.bayes.marginalize.reading.trial import Origin, Trial
from pmglmm.compiler.expressions import Expression, constant, variable
from pmglmm.compiler.expressions.primitives import where


class Use(NamedTuple):
    """The elements of a latent variable's standard form that the rows read."""

    effects: Any
    index: Index  # type: ignore[assignment]


class Leaf(NamedTuple):
    graph: Any  # a scalar, or a value per row
    source: Origin

    @property
    def is_column(self) -> bool:
        return self.graph.ndim == 1 and self.source <= Origin.DATA


class Elements(ABC):
    """Expressions for the elements of tensors, in the variables of `uses` and `leaves`."""

    def __init__(self, trial: Trial, *, checked: bool = True) -> None:
        self.trial, self.sources, self.checked = trial, Sources(trial), checked
        self.uses: dict[Expression, Use] = {}
        self.leaves: dict[Expression, Leaf] = {}
        self.summed: set[tuple[Any, int]] = set()  # tensors, with an axis that is written out
        self._read: dict[tuple[Any, Index], Expression] = {}

    def read(self, tensor: Any, index: Index) -> Expression:
        """As `element`, where a term that rows pick from a sum is the very term of that sum.

        So a category's share of a softmax stays below 1, however large its terms are rounded.
        """
        found = self.element(tensor, index)
        if any(self._picked_axis(*key) is not None for key in self._read):
            self._read.clear()
            found = self.element(tensor, index)
        return found

    def _picked_axis(self, tensor: Any, index: Index) -> int | None:
        axes = (axis for axis, entry in enumerate(index) if isinstance(entry, Positions))
        return next((axis for axis in axes if (tensor, axis) in self.summed), None)

    def _picked(self, tensor: Any, index: Index, axis: int) -> Expression:
        position = self.column(index[axis])
        n = self.trial.shape(tensor)[axis]
        found, *others = (
            self.element(tensor, (*index[:axis], k, *index[axis + 1 :])) for k in range(n)
        )
        for k, other in enumerate(others, start=1):
            found = where(position == k, other, found)
        return found

    def element(self, tensor: Any, index: Index) -> Expression:
        key = (tensor, fit(tensor, index))
        if key not in self._read:
            axis = self._picked_axis(*key)
            self._read[key] = self._element(*key) if axis is None else self._picked(*key, axis)
        return self._read[key]

    @abstractmethod
    def _element(self, tensor: Any, index: Index) -> Expression: ...

    def _use(self, use: Use) -> Expression:
        for name, other in self.uses.items():
            if other.effects is use.effects and all(map(are_same, use.index, other.index)):
                return name
        self.uses[name := variable(f"use[{len(self.uses)}]")] = use
        return name

    def column(self, data: Entry | float) -> Expression:
        if not isinstance(data, Positions):
            return constant(float(data))
        if is_live(data):
            return self.leaf(Leaf(data.live, Origin.DATA))
        if (data.value == data.value[0]).all():
            return constant(float(data.value[0]))
        return self.leaf(Leaf(graph_of(Positions(data.value.astype(float))), Origin.CONSTANT))

    def leaf(self, leaf: Leaf) -> Expression:
        for name, other in self.leaves.items():
            if other.source == leaf.source and equal_computations([leaf.graph], [other.graph]):
                return name
        self.leaves[name := variable(f"leaf[{len(self.leaves)}]")] = leaf
        return name

    def guarded(self, graph: Any) -> Any:
        """`graph`, which raises once the data that the reading has built in are changed."""
        same = []
        for data in self.sources.frozen:
            value = self.trial.value(data)
            same.append(pt.eq(pt.specify_shape(data, value.shape), value).all())
        message = (
            "pm.set_data changed a design matrix, an index or a length that pmglmm.marginalize has "
            "built in. Set the data of the original model, and marginalize it again."
        )
        return CheckAndRaise(ValueError, message)(graph, *same) if same else graph
