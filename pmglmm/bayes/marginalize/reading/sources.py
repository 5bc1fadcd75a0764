"""Where the elements of a rearranged tensor came from, found by running the op on coordinates."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.basic import Alloc, ARange, ExtractDiag, Join, MakeVector, Split
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.shape import Reshape

from pmglmm.bayes.graphs.running import run_node
from pmglmm.bayes.graphs.values import is_constant
from pmglmm.bayes.marginalize.reading.positions import (
    Entry,
    Index,
    Positions,
    compute,
    entry_of,
    fit,
    is_live,
    is_read,
    only_where,
    take,
    value_of,
)
from pmglmm.bayes.marginalize.reading.trial import Origin, Refusal, Trial, has_op

MOST_SUMMED = 64  # terms of a sum within one row, each of which is compiled
INDEXING = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
ASSIGNING = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")


def rearranges(op: Any) -> bool:
    """Whether every element of its output is an element of its first input."""
    kinds = DimShuffle | Alloc | Reshape | Repeat | ExtractDiag | Split
    return isinstance(op, kinds) or type(op).__name__ in (*INDEXING, "JoinDims", "SplitDims")


class Sources:
    """`frozen` collects the graphs of data whose values of today the reading has built in."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        self.frozen: dict[Any, None] = {}

    def freeze(self, *graphs: Any) -> None:
        for graph in graphs:
            if isinstance(graph, int) or self.trial.source(graph) is Origin.CONSTANT:
                continue
            if self.trial.source(graph) > Origin.DATA:
                raise Refusal("The effects are indexed by a random variable.")
            if hasattr(graph, "ndim"):
                self.frozen[graph] = None
            else:  # a slice, or one of its ends
                self.freeze(*graph.owner.inputs)

    def take(self, variable: Any, index: Index) -> Any:
        several = sum(isinstance(entry, Positions) for entry in index) > 1
        shape = self.trial.shape(variable)
        return take(variable, index, shape, self.trial.lengths(variable) if several else shape)

    def look_up(self, values: np.ndarray, index: Index, graph: Any = None) -> Entry:
        """The rows' elements of an array, whose `graph` is given if the data can change it."""
        found = values[tuple(map(value_of, index))]
        if graph is None and not is_live(*index):
            return entry_of(found, None, index)
        graph = pt.constant(values) if graph is None else graph
        if np.ndim(found) == 0:
            self.freeze(self.take(graph, index))
        return entry_of(found, self.take(graph, index), index)

    def look_up_data(self, constant: Any, index: Index) -> Positions | float:
        found = np.asarray(self.trial.value(constant))[tuple(map(value_of, index))]
        if np.ndim(found) == 0:
            return float(found)
        return Positions(found, self.take(constant, index) if is_live(*index) else None)

    def run(self, variable: Any, given: dict[int, Any]) -> np.ndarray:
        """Its value with other arrays for some of its node's inputs."""
        inputs = enumerate(variable.owner.inputs)
        values = [given[i] if i in given else self.trial.value(x) for i, x in inputs]
        return np.asarray(run_node(variable.owner, values)[variable.index])

    def before(self, variable: Any, index: Index) -> Index:
        """The index into the first input of an op that `rearranges`."""
        trial, op, (whole, *keys) = self.trial, variable.owner.op, variable.owner.inputs
        if isinstance(op, DimShuffle):
            order = list(op.new_order)
            return tuple(index[order.index(a)] if a in order else 0 for a in range(whole.ndim))
        if isinstance(op, Alloc):
            return fit(whole, index)
        if any(trial.source(key) > Origin.DATA for key in keys):
            raise Refusal("The effects are indexed by a random variable.")
        grids = np.indices(trial.shape(whole), dtype=float)
        reads = [self.run(variable, {0: grid}).astype(np.int64) for grid in grids]
        is_fixed = [isinstance(n, int) for n in trial.lengths(whole)]
        by_key, other_keys = self._by_key(variable, grids, reads, index, all(is_fixed))
        changes = other_keys or by_key or not all(is_fixed)
        found = []
        for axis, read in enumerate(reads):
            entry = by_key.get(axis)
            if entry is None and not (other_keys and type(op).__name__ in INDEXING):
                entry = _passed_on(read, grids.shape[1 + axis], is_fixed[axis], index)
            if entry is None:
                graph = self._coordinates(variable, axis) if changes else None
                entry = self.look_up(read, index, graph)
            found.append(entry)
        return tuple(found)

    def _by_key(
        self,
        variable: Any,
        grids: np.ndarray,
        reads: list[np.ndarray],
        index: Index,
        is_fixed: bool,
    ) -> tuple[dict[int, Entry], bool]:
        """The entries of axes that an array indexes directly, and whether other data matter.

        Such an index is taken as it stands, so new data may have more clusters than the old.
        """
        found, others = {}, False
        for place, key in enumerate(variable.owner.inputs[1:], start=1):
            is_data = self.trial.source(key) is Origin.DATA
            if (is_fixed and not is_data) or _counts_rows(key):
                continue
            match = None
            if type(variable.owner.op).__name__ in INDEXING and _is_index_array(key):
                match = self._match(variable, place, grids, reads)
            if match is None:
                others |= is_data
                continue
            axis, end = match
            graph = pt.cast(key, "int64") if is_data else None
            positions = self.trial.value(key).astype(np.int64)
            found[axis] = self.look_up(positions, fit(key, index[:end]), graph)
        return found, others

    def _match(
        self, variable: Any, place: int, grids: np.ndarray, reads: list[np.ndarray]
    ) -> tuple[int, int] | None:
        """The axis that a key indexes, and the end of the output's axes that the key spans."""
        key = self.trial.value(variable.owner.inputs[place])
        probe = -(np.arange(key.size).reshape(key.shape) % 2 == 0).astype(key.dtype)
        for axis, grid in enumerate(grids):
            last = grid.shape[axis] - 1
            read = self.run(variable, {0: grid, place: probe})
            if np.array_equal(read, self.run(variable, {0: grid, place: -1 - probe})):
                continue
            for end in range(key.ndim, read.ndim + 1):
                spread = (..., *[None] * (read.ndim - end))
                sizes = zip(key.shape, read.shape[end - key.ndim : end], strict=True)
                if all(a in (1, b) for a, b in sizes) and (read == -last * probe[spread]).all():
                    return (axis, end) if (reads[axis] == key[spread]).all() else None
        return None

    def _coordinates(self, variable: Any, axis: int) -> Any:
        """The graph of each element's position along an axis of the input."""
        whole, *keys = variable.owner.inputs
        lengths = self.trial.lengths(whole)
        along = pt.shape_padright(pt.arange(lengths[axis]), whole.ndim - axis - 1)
        grid = pt.broadcast_to(pt.cast(along, "int64"), lengths)
        return variable.owner.op.make_node(grid, *keys).outputs[variable.index]

    def parts(self, variable: Any, index: Index) -> Iterator[tuple[Entry, Any, Index]]:
        """Of a joined tensor: the rows that read each part, the part, and the index into it."""
        node = variable.owner
        if isinstance(node.op, MakeVector):
            axis, parts, sizes = 0, node.inputs, [1] * len(node.inputs)
        else:
            assert isinstance(node.op, Join)
            parts = [x for x in node.inputs if x.ndim]
            in_op = len(parts) == len(node.inputs)
            axis = (node.op.axis if in_op else int(self.trial.value(node.inputs[0]))) % len(index)
            self.freeze(*(self.trial.length(x, axis) for x in parts[:-1]))
            sizes = [self.trial.shape(x)[axis] for x in parts]
        starts = np.cumsum([0, *sizes[:-1]]).tolist()
        for part, start, end in zip(parts, starts, [*starts[1:], 2**62], strict=True):
            inside = compute(lambda at, a=start, b=end: (at >= a) & (at < b), index[axis])
            if is_read(inside):
                moved = only_where(compute(lambda at, a=start: at - a, index[axis]), inside)
                yield inside, part, (*index[:axis], moved, *index[axis + 1 :])[: part.ndim]

    def assigned(self, variable: Any, index: Index) -> Iterator[tuple[Entry, Index]]:
        """Of `x[keys].set(y)` or `.inc(y)`: the rows that read `y`, and the index into it.

        There are several pairs if several elements of `y` are added to one of `x`.
        """
        node, trial = variable.owner, self.trial
        whole, part, *keys = node.inputs
        self.freeze(*keys, *trial.lengths(whole), *trial.lengths(part))
        zeros, shape = np.zeros(trial.shape(whole)), trial.shape(part)
        numbers = 1.0 + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        counts = self.run(variable, {0: zeros, 1: np.ones(shape)})
        if counts.max(initial=0) > 1:
            yield from self._added(variable, numbers, index)
            return
        yield self._numbered(self.run(variable, {0: zeros, 1: numbers}), shape, index)

    def _numbered(self, numbers: np.ndarray, shape: Any, index: Index) -> tuple[Entry, Index]:
        """From each element's flat position in a part, counted from 1, or 0 if it has none."""
        inside = self.look_up(numbers > 0, index)
        places = np.unravel_index(np.maximum(numbers.astype(int) - 1, 0), shape) if shape else ()
        return inside, tuple(only_where(self.look_up(at, index), inside) for at in places)

    def _added(self, variable: Any, numbers: np.ndarray, index: Index) -> Iterator[tuple]:
        """Sums by group, as in `zeros(n)[groups].inc(y)`: each group's first, second, and so on."""
        _, _, *keys = variable.owner.inputs
        if (variable.ndim, numbers.ndim, len(keys)) != (1, 1, 1):
            raise Refusal(f"{variable.owner.op} adds several effects to one element of a matrix.")
        (n_groups,) = self.trial.shape(variable)
        groups = self.trial.value(keys[0]) % n_groups
        for chosen in by_rank(groups):
            layer = np.zeros(n_groups)
            layer[groups[chosen]] = np.broadcast_to(numbers, groups.shape)[chosen]
            yield self._numbered(layer, numbers.shape, index)


def by_rank(groups: np.ndarray) -> Iterator[np.ndarray]:
    """The positions of every group's first member, then of every second one, and so on."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    starts = np.cumsum(sizes) - sizes
    for rank in short(int(sizes.max(initial=0))):
        yield order[starts[sizes > rank] + rank]


def short(n: int) -> range:
    if n > MOST_SUMMED:
        raise Refusal(
            f"A row combines {n:,} values that depend on the effects, and the most is "
            f"{MOST_SUMMED}. Shorten a sum within one cluster, as over its possible counts. One "
            "over the clusters, as in centring the effects, ties them together."
        )
    return range(n)


def _is_index_array(key: Any) -> bool:
    return isinstance(key.type, pt.TensorType) and key.ndim > 0 and "int" in key.dtype


def _counts_rows(key: Any) -> bool:
    """Whether it is the `arange` of `x[arange(n), y]`."""
    while has_op(key, DimShuffle | Reshape):
        key = key.owner.inputs[0]
    return has_op(key, ARange) and all(is_constant(key.owner.inputs[i]) for i in (0, 2))


def _passed_on(read: np.ndarray, length: int, is_fixed: bool, index: Index) -> Entry | None:
    """The entry, if the op leaves an axis of that length whole or takes one position along it."""
    own = np.indices(read.shape, sparse=True)
    for axis, entry in enumerate(index):
        if read.shape[axis] == length > 1 and (read == own[axis]).all():
            return entry
    first = int(read.flat[0])
    return first if (read == first).all() and (is_fixed or (first == 0 and length > 1)) else None
