"""Which element of a tensor each row reads. An `Index` has an entry for each of its axes."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations


@dataclass(frozen=True, eq=False)
class Positions:
    """A value for each row. `live` is its graph, if `pm.set_data` can change it."""

    value: np.ndarray
    live: Any = None
    own: bool = False  # whether row i reads position i of as many as there are rows
    known: "Positions | None" = None  # the rows that truly read it, unless all do


Entry = int | Positions
Index = tuple[Entry, ...]


def value_of(entry: Entry) -> Any:
    return entry.value if isinstance(entry, Positions) else entry


def graph_of(entry: Entry) -> Any:
    if not isinstance(entry, Positions):
        return entry
    return pt.constant(entry.value) if entry.live is None else entry.live


def is_live(*entries: Entry) -> bool:
    return any(isinstance(entry, Positions) and entry.live is not None for entry in entries)


def is_read(mask: Entry) -> bool:
    """Whether it holds in any row that counts, or could with other data."""
    known = mask.known if isinstance(mask, Positions) and mask.known else 1
    return is_live(mask, known) or bool(np.any(value_of(mask) & value_of(known)))


def are_same(one: Entry | None, other: Entry | None) -> bool:
    if not (isinstance(one, Positions) and isinstance(other, Positions)):
        return one == other
    if is_live(one, other):
        same = equal_computations([graph_of(one)], [graph_of(other)])
    else:
        same = np.array_equal(one.value, other.value)
    return same and are_same(one.known, other.known)


def entry_of(value: Any, live: Any, sources: Sequence[Entry]) -> Entry:
    """One number if it serves all rows. It is known where all its sources are."""
    masks: list[Any] = [
        entry.known for entry in sources if isinstance(entry, Positions) and entry.known
    ]
    known: Any = reduce(lambda a, b: compute(operator.and_, a, b), masks) if masks else None
    if np.ndim(value) == 0 or (live is None and known is None and (value == value[0]).all()):
        return int(np.ravel(value)[0])
    return Positions(value, live, known=known if isinstance(known, Positions) else None)


def compute(function: Callable[..., Any], *entries: Entry) -> Entry:
    """A function that both arrays and tensors can pass through."""
    live = function(*map(graph_of, entries)) if is_live(*entries) else None
    return entry_of(function(*map(value_of, entries)), live, entries)


def only_where(entry: Entry, mask: Entry) -> Entry:
    """`entry` as the rows in `mask` read it. The others get position 0, which does not count."""
    if not isinstance(mask, Positions):
        return entry
    live = graph_of(entry) * graph_of(mask) if is_live(entry, mask) else None
    inside = Positions(mask.value, known=replace(mask, known=None))
    return entry_of(value_of(entry) * mask.value, live, [entry, mask, inside])


def all_rows(shape: Sequence[int], lengths: Sequence[Any]) -> Index:
    """The index that makes a row of every element."""
    fixed = all(isinstance(n, int) for n in lengths)
    whole = Positions(
        np.arange(np.prod(shape, dtype=int)), None if fixed else _count(lengths), True
    )
    index: list[Entry] = [0] * len(shape)
    long = [axis for axis, n in enumerate(lengths) if not (isinstance(n, int) and n == 1)]
    if len(long) == 1:
        index[long[0]] = whole
        return tuple(index)
    values, graph = whole.value, whole.live
    for axis in reversed(long):
        index[axis] = Positions(values % shape[axis], None if fixed else graph % lengths[axis])
        values, graph = values // shape[axis], None if fixed else graph // lengths[axis]
    return tuple(index)


def _count(lengths: Sequence[Any]) -> Any:
    return pt.arange(reduce(operator.mul, lengths), dtype="int64")


def fit(variable: Any, index: Index) -> Index:
    """The index into an input that is broadcast against its output."""
    entries = zip(index[len(index) - variable.ndim :], variable.type.broadcastable, strict=True)
    return tuple(0 if broadcast else entry for entry, broadcast in entries)


def flat(index: Index, shape: Sequence[int], lengths: Sequence[Any]) -> Entry:
    """The position in the flattened tensor."""
    if len(index) == 1:
        return index[0]
    value, graph = 0, 0
    is_fixed = not is_live(*index) and all(isinstance(n, int) for n in lengths[1:])
    for entry, size, length in zip(index, shape, lengths, strict=True):
        value = value * size + value_of(entry)
        if not is_fixed:
            graph = graph_of(entry) + (
                0 if isinstance(graph, int) and not graph else graph * length
            )
    if is_fixed or isinstance(graph, int):
        return entry_of(value, None, index)
    return (
        Positions(np.asarray(value), graph)
        if np.ndim(value) == 0
        else entry_of(value, graph, index)
    )


def take(variable: Any, index: Index, shape: Sequence[int], lengths: Sequence[Any]) -> Any:
    """The graph of the elements that the rows read: a scalar if that is the same one for all."""
    if all(variable.type.broadcastable):
        return variable.squeeze() if variable.ndim else variable
    axes = [axis for axis, entry in enumerate(index) if isinstance(entry, Positions)]
    if len(axes) < len(index):
        variable = variable[tuple(slice(None) if isinstance(e, Positions) else e for e in index)]
    if not axes:
        return variable
    position = flat(*([part[axis] for axis in axes] for part in (index, shape, lengths)))  # type: ignore[arg-type]
    variable = variable.ravel() if len(axes) > 1 else variable
    return (
        variable
        if isinstance(position, Positions) and position.own
        else variable[graph_of(position)]
    )
