"""Operations that combine elements along an axis, written out term by term."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import CAReduce
from scipy import sparse

from pmglmm.bayes.graphs.values import is_elemwise
from pmglmm.bayes.marginalize.reading.elements import Elements
from pmglmm.bayes.marginalize.reading.positions import Index, Positions, compute, fit, only_where
from pmglmm.bayes.marginalize.reading.scalars import function_of, paired
from pmglmm.bayes.marginalize.reading.sources import by_rank, rearranges, short
from pmglmm.bayes.marginalize.reading.trial import Origin, has_op, is_copy
from pmglmm.compiler.expressions import Expression, log_share
from pmglmm.compiler.expressions.graph import ONE, ZERO
from pmglmm.compiler.expressions.primitives import where

SPARSE = 0.5  # the share of zeros from which a matrix that is pm.Data counts as indicators


def core_name(op: Any) -> str:
    return type(getattr(op, "core_op", op)).__name__


def combined(reader: Elements, tensor: Any, index: Index) -> Expression | None:
    """None if the op is no such operation."""
    op, inputs, name = tensor.owner.op, tensor.owner.inputs, core_name(tensor.owner.op)
    if isinstance(op, CAReduce) or name == "LogSumExp":
        function = np.logaddexp if name == "LogSumExp" else function_of(op.scalar_op)
        inner: list[Any] = list(index)
        for axis in _axes(op, inputs[0]):
            inner.insert(axis, 0)
        terms = _along(reader, inputs[0], tuple(inner), _axes(op, inputs[0]))
        return None if function is None or not terms else paired(function, terms)
    if name == "LogAddExp":
        return paired(np.logaddexp, [reader.element(x, index) for x in inputs])
    if name in ("Softmax", "LogSoftmax"):
        terms = _along(reader, inputs[0], index, _axes(op, tensor))
        found = log_share(reader.element(inputs[0], index), terms)
        return np.exp(found) if name == "Softmax" else found
    if name == "CumOp" and op.axis is not None:
        return _cumulative(reader, tensor, index)
    if name in ("Dot", "StructuredDot"):
        left, right = inputs
        left, index = (left[None], (0, *index)) if left.ndim == 1 else (left, index)
        right, index = (right[:, None], (*index, 0)) if right.ndim == 1 else (right, index)
        return _product(reader, left, right, index)
    if name in ("Solve", "SolveTriangular") and not reader.trial.moves(inputs[0]):
        return _solution(reader, tensor, index)
    return None


def _axes(op: Any, tensor: Any) -> list[int]:
    axes = range(tensor.ndim) if op.axis is None else np.atleast_1d(op.axis).tolist()
    return sorted(axis % tensor.ndim for axis in axes)


def _along(reader: Elements, tensor: Any, index: Index, axes: list[int]) -> list[Expression]:
    """The elements at every position along these axes."""
    shape = [reader.trial.shape(tensor)[axis] for axis in axes]
    short(int(np.prod(shape)))
    reader.sources.freeze(*(reader.trial.length(tensor, axis) for axis in axes))
    base = tensor
    while is_elemwise(base) and len(base.owner.inputs) == 1:  # as the exp of log(sum(exp(x)))
        base = base.owner.inputs[0]
    if reader.trial.moves(base) and base.owner is not None:
        reader.summed.update((base, axis) for axis in axes)
    cells = (dict(zip(axes, cell, strict=True)) for cell in itertools.product(*map(range, shape)))
    return [
        reader.element(tensor, tuple(cell.get(axis, entry) for axis, entry in enumerate(index)))
        for cell in cells
    ]


def _cumulative(reader: Elements, tensor: Any, index: Index) -> Expression:
    op, (axis,) = tensor.owner.op, _axes(tensor.owner.op, tensor)
    function, neutral = (np.add, ZERO) if op.mode == "add" else (np.multiply, ONE)
    terms = []
    for k, term in enumerate(_along(reader, tensor.owner.inputs[0], index, [axis])):
        counts = reader.column(compute(lambda end, k=k: end >= k, index[axis]))
        terms.append(where(counts, term, neutral))
    return paired(function, terms)


def _solution(reader: Elements, tensor: Any, index: Index) -> Expression:
    """As the product with the inverse, which is free of the effects."""
    matrix, given = tensor.owner.inputs
    op = getattr(tensor.owner.op, "core_op", tensor.owner.op)
    reader.sources.freeze(reader.trial.length(matrix, matrix.ndim - 1))
    solve = type(op)(**op._props_dict() | {"b_ndim": 2})
    inverse = pt.blockwise.Blockwise(solve)(matrix, np.eye(reader.trial.shape(matrix)[-1]))
    if op.b_ndim == 2:
        return _product(reader, inverse, given, index)
    return _product(reader, inverse, given[..., None], (*index, 0))


def _product(reader: Elements, left: Any, right: Any, index: Index) -> Expression:
    *batch, row, column = index
    if not batch and isinstance(row, Positions) and _is_design(reader, left):
        return _by_design(reader, left, right, (row, column), flipped=False)
    if not batch and isinstance(column, Positions) and _is_design(reader, right):
        return _by_design(reader, right, left, (column, row), flipped=True)
    lefts = _along(reader, left, fit(left, (*batch, row, 0)), [left.ndim - 1])
    rights = _along(reader, right, fit(right, (*batch, 0, column)), [right.ndim - 2])
    return paired(np.add, [a * b for a, b in zip(lefts, rights, strict=True)])


def _is_design(reader: Elements, matrix: Any) -> bool:
    source = reader.trial.source(matrix)
    if source is not Origin.DATA:
        return source is Origin.CONSTANT
    values = sparse.csr_array(reader.trial.value(matrix))
    return values.nnz <= SPARSE * np.prod(values.shape) and min(values.shape) > 3


def _by_design(reader: Elements, design: Any, part: Any, index: Any, flipped: bool) -> Expression:
    """A matrix of indicators, or of indicators times predictors: only its nonzeros are read."""
    sources, (rows, column), total = reader.sources, index, ZERO
    sources.freeze(design)
    matrix = sparse.csr_array(reader.trial.value(design), copy=True)
    matrix = matrix.T.tocsr() if flipped else matrix
    matrix.eliminate_zeros()
    tags = _tags(reader, part, itertools.count()).take(0, axis=0 if flipped else 1)
    for positions, z in _layers(matrix, tags):
        present = sources.look_up(z != 0, (rows,))
        entry = only_where(sources.look_up(positions, (rows,)), present)
        weight = reader.column(sources.look_up_data(pt.constant(z), (rows,)))
        total = total + weight * reader.element(
            part, (column, entry) if flipped else (entry, column)
        )
    return total


def _layers(matrix: Any, tags: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The nonzeros' columns and values: at most one to a row, and all of the same tag."""
    short(np.diff(matrix.indptr).max())
    for tag in np.unique(tags):
        block = np.flatnonzero(tags == tag)
        within = matrix[:, block].tocoo()
        for chosen in by_rank(within.row):
            positions, z = np.full(matrix.shape[0], block[0]), np.zeros(matrix.shape[0])
            positions[within.row[chosen]] = block[within.col[chosen]]
            z[within.row[chosen]] = within.data[chosen]
            yield positions, z


def _tags(reader: Elements, tensor: Any, numbers: Iterator[int]) -> np.ndarray:
    """A number for each vector that the tensor was joined or flattened from."""
    if tensor.owner and (has_op(tensor, Join) or rearranges(tensor.owner.op) or is_copy(tensor)):
        inputs = tensor.owner.inputs if has_op(tensor, Join) else tensor.owner.inputs[:1]
        tags = {i: _tags(reader, x, numbers) for i, x in enumerate(inputs) if x.ndim}
        if tags:
            return reader.sources.run(tensor, tags)
    whole = reader.trial.shape(tensor)
    shape = np.array(whole, dtype=int)
    shape[np.argsort(shape)[-1:]] = 1  # in a matrix of effects, the longer axis is the clusters'
    return np.broadcast_to(np.fromiter(numbers, float, shape.prod()).reshape(shape), whole).copy()
