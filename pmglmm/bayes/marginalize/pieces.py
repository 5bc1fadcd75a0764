"""Split a predictor that is linear in the latent variables into its pieces, one per use of them.

The walk goes from the predictor back to the latent variables. At each variable on the way it
knows which element every row reads: an `Index` has an entry per dimension.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.compile.ops import ViewOp
from pytensor.graph import Op
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from scipy import sparse

from pmglmm.bayes.graphs import is_constant, is_data, is_elemwise, run_node
from pmglmm.bayes.marginalize.latents import Latents, Refusal

MOST_SUMMED = 16  # elements of latent variables that one row may add up


@dataclass(frozen=True, eq=False)
class Positions:
    """A position for each row. `live` is its graph, if `pm.set_data` can change it."""

    value: np.ndarray
    live: Any = None
    own: bool = False  # whether row i reads position i, however many rows there are

    @property
    def graph(self) -> Any:
        return pt.constant(self.value) if self.live is None else self.live


Index = tuple[int | Positions, ...]


@dataclass(frozen=True, eq=False)
class Summand:
    """Adds `z * factor * (latent - its mean)[index]` to the predictor. None stands for 1."""

    latent: Any
    index: Index
    z: Any = None  # data, with a value per row
    factor: Any = None  # parameters: a scalar, or a value per row


def is_copy(variable: Any) -> bool:
    if variable.owner is not None and isinstance(variable.owner.op, ViewOp | SpecifyShape):
        return True
    widened = is_elemwise(variable, scalar.Cast) and variable.dtype == "float64"
    return widened or is_elemwise(variable, scalar.Identity)


def is_indexing(op: Op) -> bool:
    return type(op).__name__ in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")


def rearranges(op: Op) -> bool:
    """Whether every element of its output is an element of its first input."""
    return is_indexing(op) or isinstance(op, DimShuffle | Reshape | Alloc | Repeat)


def is_dot(op: Op) -> bool:
    core = op.core_op if isinstance(op, Blockwise) else op
    return type(core).__name__ in ("Dot", "StructuredDot")


def _fit(variable: Any, index: Index) -> Index:
    """The index into an input that is broadcast against its output."""
    entries = zip(index[len(index) - variable.ndim :], variable.type.broadcastable, strict=True)
    return tuple(0 if broadcast else entry for entry, broadcast in entries)


def take(variable: Any, index: Index) -> Any:
    """The elements that the rows read: a scalar if that is the same one for all."""
    index = _fit(variable, index)
    if all(variable.type.broadcastable):
        return variable.squeeze()
    varying = [entry for entry in index if isinstance(entry, Positions)]
    if len(varying) == 1 and varying[0].own:
        keys = tuple(slice(None) if isinstance(entry, Positions) else entry for entry in index)
        return variable if variable.ndim == 1 else variable[keys]
    return variable[
        tuple(entry.graph if isinstance(entry, Positions) else entry for entry in index)
    ]


def numbers(index: Index) -> tuple[Any, ...]:
    return tuple(entry.value if isinstance(entry, Positions) else entry for entry in index)


def times(left: Any, right: Any) -> Any:
    return right if left is None else left if right is None else left * right


def _factors(variables: list[Any]) -> Iterator[Any]:
    """With products of parameters and data taken apart, as the `sd * x` of `sd * x * u[g]`."""
    for variable in variables:
        if is_elemwise(variable, scalar.Mul) and not is_data(variable):
            yield from _factors(variable.owner.inputs)
        else:
            yield variable


class Splitter:
    def __init__(self, latents: Latents) -> None:
        self.latents = latents

    def pieces(self, variable: Any, index: Index) -> Iterator[Summand]:
        if not self.latents.reach(variable):
            return
        node, index = variable.owner, _fit(variable, index)
        if variable in self.latents.found:
            yield Summand(variable, index)
            yield from self.pieces(self.latents.found[variable].mean, index)
        elif is_copy(variable):
            yield from self.pieces(node.inputs[0], index)
        elif is_elemwise(variable, scalar.Add | scalar.Sub | scalar.Neg):
            for i, part in enumerate(node.inputs):
                minus = i == len(node.inputs) - 1 and not is_elemwise(variable, scalar.Add)
                yield from self._scaled(part, index, [pt.constant(-1.0)] * minus)
        elif is_elemwise(variable, scalar.Mul):
            part, others = self._one_reached(node)
            yield from self._scaled(part, index, [take(x, index) for x in _factors(others)])
        elif is_elemwise(variable, scalar.TrueDiv) and not self.latents.reach(node.inputs[1]):
            divisor = pt.cast(take(node.inputs[1], index), "float64")
            yield from self._scaled(node.inputs[0], index, [1 / divisor])
        elif isinstance(node.op, Sum):
            yield from self._sum(node, index)
        elif is_dot(node.op):
            yield from self._dot(node, index)
        elif isinstance(node.op, Join):
            yield from self._join(node, index)
        elif rearranges(node.op):
            yield from self.pieces(node.inputs[0], self._source(node, index))
        else:
            raise Refusal(f"The predictor must be linear in the effects, but applies {node.op}.")

    def _one_reached(self, node: Any) -> tuple[Any, list[Any]]:
        reached = [x for x in node.inputs if self.latents.reach(x)]
        if len(reached) > 1:
            raise Refusal("The predictor must be linear in the effects, but multiplies them.")
        return reached[0], [x for x in node.inputs if x is not reached[0]]

    def _scaled(self, variable: Any, index: Index, multipliers: list[Any]) -> Iterator[Summand]:
        for piece in self.pieces(variable, index):
            for multiplier in (pt.cast(x, "float64") for x in multipliers):
                if multiplier.ndim == 0 or not is_data(multiplier):
                    piece = replace(piece, factor=times(piece.factor, multiplier))
                elif not (is_constant(multiplier) and (self.latents.value(multiplier) == 1).all()):
                    piece = replace(piece, z=times(piece.z, multiplier))
            yield piece

    def _few(self, n: int) -> range:
        if n > MOST_SUMMED:
            raise Refusal(f"A row adds up the effects of {n} clusters, as centring them does.")
        return range(n)

    def _sum(self, node: Any, index: Index) -> Iterator[Summand]:
        shape = self.latents.value(node.inputs[0]).shape
        axes = sorted(range(len(shape)) if node.op.axis is None else node.op.axis)
        sizes = [shape[axis] for axis in axes]
        for k in self._few(int(np.prod(sizes))):
            inner = list(index)
            for axis, position in zip(axes, np.unravel_index(k, sizes), strict=True):
                inner.insert(axis, int(position))
            yield from self.pieces(node.inputs[0], tuple(inner))

    def _dot(self, node: Any, index: Index) -> Iterator[Summand]:
        (part, (other,)), (left, right) = self._one_reached(node), node.inputs
        if (left.ndim, right.ndim) != (2, 2):
            raise Refusal("The effects enter a product of more than two dimensions.")
        along = index[1] if part is left else index[0]
        if isinstance(along, Positions):
            yield from self._design(other, part, index, part is left)
            return
        for k in self._few(self.latents.value(left).shape[1]):
            own, its = ((index[0], k), (k, index[1]))[:: 1 if part is left else -1]
            yield from self._scaled(part, own, [take(other, its)])

    def _design(self, design: Any, part: Any, index: Index, flipped: bool) -> Iterator[Summand]:
        """A matrix of indicators, or of indicators times predictors, in blocks of columns."""
        rows, column = index[:: -1 if flipped else 1]
        assert isinstance(rows, Positions)
        if not is_constant(design) or rows.live is not None or isinstance(column, Positions):
            raise Refusal(
                "The effects' design matrix must be a constant, not pm.Data or a parameter. "
                "Index the effects by their clusters instead."
            )
        matrix = sparse.csr_array(self.latents.value(design))
        matrix = (matrix.T.tocsr() if flipped else matrix)[rows.value]
        matrix.eliminate_zeros()
        for block in self._blocks(part, 1 if flipped else 0, column):
            within = matrix[:, block].tocoo()
            if len(np.unique(within.row)) < within.nnz:
                raise Refusal("A row has the effects of several clusters of one variable.")
            positions, z = np.full(len(rows.value), block[0]), np.zeros(len(rows.value))
            positions[within.row], z[within.row] = block[within.col], within.data
            inner = (Positions(positions), column)[:: -1 if flipped else 1]
            yield from self._scaled(part, inner, [pt.constant(z)])

    def _blocks(self, part: Any, axis: int, column: int) -> list[np.ndarray]:
        """Along an axis, the positions that came from one vector before joining or flattening."""
        tags = self._tags(part, [0]).take(column, axis=1 - axis)
        return [np.flatnonzero(tags == tag) for tag in np.unique(tags)]

    def _tags(self, variable: Any, used: list[int]) -> np.ndarray:
        node, value = variable.owner, self.latents.value(variable)
        if self.latents.reach(variable):
            if isinstance(node.op, Join):
                parts = [self._tags(x, used) if x.ndim else None for x in node.inputs]
                return self._run(node, parts)
            if is_copy(variable) or isinstance(node.op, DimShuffle | Reshape):
                return self._run(node, [self._tags(node.inputs[0], used)])
        # In a matrix of effects, the longer axis is taken for the clusters.
        shape = np.array(value.shape)
        shape[np.argmax(shape)] = 1
        first, used[0] = used[0], used[0] + shape.prod()
        return np.broadcast_to(np.arange(first, used[0]).reshape(shape), value.shape).astype(float)

    def _run(self, node: Any, given: list[Any]) -> np.ndarray:
        """The node's output with other arrays for its first inputs."""
        inputs = [self.latents.value(x) for x in node.inputs]
        inputs[: len(given)] = [x if y is None else y for x, y in zip(inputs, given, strict=False)]
        return np.asarray(run_node(node, inputs)[0])

    def _join(self, node: Any, index: Index) -> Iterator[Summand]:
        parts = [x for x in node.inputs if x.ndim]
        fills = [np.full(self.latents.value(x).shape, float(i)) for i, x in enumerate(parts)]
        which = self._run(node, [None] * (len(node.inputs) - len(parts)) + fills)
        chosen = np.unique(which[numbers(index)]).astype(int)
        axis = next((d for d in range(which.ndim) if np.ptp(which, axis=d).any()), 0)
        entry = index[axis]
        if len(chosen) > 1 or (isinstance(entry, Positions) and entry.live is not None):
            raise Refusal("The rows read their effects from several joined variables.")
        start = sum(fill.shape[axis] for fill in fills[: chosen[0]])
        moved = Positions(entry.value - start) if isinstance(entry, Positions) else entry - start
        yield from self.pieces(parts[chosen[0]], (*index[:axis], moved, *index[axis + 1 :]))

    def _source(self, node: Any, index: Index) -> Index:
        """The index into the first input, found by running the node on its coordinates."""
        keys = node.inputs[1:] if is_indexing(node.op) else []
        if not all(map(is_data, keys)):
            raise Refusal("The effects are indexed by a random variable.")
        unmatched = [key for key in keys if not is_constant(key)]
        shape = self.latents.value(node.inputs[0]).shape
        own = np.indices(self.latents.value(node.outputs[0]).shape, sparse=True)
        found: list[int | Positions] = []
        for grid in np.indices(shape, dtype=float):
            read = self._run(node, [grid]).astype(np.int64)
            found.append(self._entry(read, own, index, unmatched))
        if unmatched:
            raise Refusal("An index that is pm.Data must be a vector of positions from 0 up.")
        return tuple(found)

    def _entry(
        self, read: np.ndarray, own: Any, index: Index, unmatched: list[Any]
    ) -> int | Positions:
        """`read` has, for each element of the output, its position along one axis of the input."""
        for key in unmatched:
            positions = self.latents.value(key)
            for axis, entry in enumerate(index):
                if (
                    isinstance(entry, Positions)
                    and np.shape(positions) == (read.shape[axis],)
                    and (positions[own[axis]] == read).all()
                ):
                    unmatched.remove(key)
                    return Positions(positions[entry.value], take(key, (entry,)))
        if (read == read.flat[0]).all():
            return int(read.flat[0])
        for axis, entry in enumerate(index):
            if (read == own[axis]).all():
                return entry
        value = read[numbers(index)]
        live = any(isinstance(entry, Positions) and entry.live is not None for entry in index)
        if not live and np.ptp(value) == 0:
            return int(value.flat[0])
        return Positions(value, take(pt.constant(read), index) if live else None)
