"""The rows' weighted log-densities and their derivatives."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler import LANES, Floats, Kernel, Vectors, by_address, lanes, pack
from pmglmm.compiler.expressions import (
    Density,
    Expression,
    derivative,
    evaluate,
    gradient,
    separated,
    variable,
)
from pmglmm.core.problem import Response

# Variables with a value per row, and what to compute from them, the columns and `aux`.
Formulas = tuple[Sequence[Expression], Sequence[Expression]]


@cache
def expansion(density: Density, n_moved: int) -> Formulas:
    """The log-density, its gradient in the first `n_moved` predictors, and its Hessian by pairs."""
    moved = density.predictors[:n_moved]
    value = separated(density.expression, moved)[1]
    first = [derivative(value, predictor) for predictor in moved]
    second = [derivative(first[a], moved[b]) for a in range(n_moved) for b in range(a + 1)]
    return density.predictors, (value, *first, *second)


def unmoved(density: Density, n_moved: int) -> Formulas:
    """The part of the log-density that effects do not change, and `expansion` leaves out."""
    return density.predictors, separated(density.expression, density.predictors[:n_moved])[:1]


@cache
def series(density: Density, n_moved: int) -> Formulas:
    """The log-density and its first four derivatives in the one predictor."""
    found = [density.expression]
    for _ in range(4):
        found.append(derivative(found[-1], density.predictors[0]))
    return density.predictors, found


def _through_second(density: Density, n_moved: int) -> tuple[list[Expression], Any]:
    second = expansion(density, n_moved)[1][1 + n_moved :]
    weights = [variable(f"d_second[{i}]") for i in range(len(second))]
    return weights, sum(weight * part for weight, part in zip(weights, second, strict=True))


def skewness(density: Density, n_moved: int) -> Formulas:
    """The gradient in the moved predictors that comes from `d_second`."""
    weights, total = _through_second(density, n_moved)
    return (*density.predictors, *weights), gradient(total, density.predictors[:n_moved])


def other_gradients(density: Density, n_moved: int) -> Formulas:
    """The whole gradient in the other predictors and in `aux`, given `d_second` and `d_first`."""
    weights, total = _through_second(density, n_moved)
    first = expansion(density, n_moved)[1][1 : 1 + n_moved]
    moves = [variable(f"d_first[{i}]") for i in range(n_moved)]
    total += density.expression + sum(move * part for move, part in zip(moves, first, strict=True))
    others = density.predictors[n_moved:] + density.aux
    return (*density.predictors, *weights, *moves), gradient(total, others)


class PaddedRows(NamedTuple):
    """Padded with rows of weight zero to whole vectors."""

    n_vectors: int
    weight: Vectors
    columns: Vectors  # one after the other


@Kernel
def on_rows(
    rows: PaddedRows,
    inputs: Vectors,
    aux: Floats,
    out: Vectors,
    first: int,
    end: int,
    *,
    formulas: Callable[[Density, int], Formulas],
    density: Density,
    n_moved: int,
) -> None:
    """Overwrite the vectors from `first` to `end` of each weighted output. Those, like the inputs,
    follow one another.
    """
    names, outputs = formulas(density, n_moved)
    n, shared = rows.n_vectors, [(name, lanes(aux[i])) for i, name in enumerate(density.aux)]
    for j in range(first, end):
        data = [(name, rows.columns[i * n + j]) for i, name in enumerate(density.columns)]
        given = [(name, inputs[i * n + j]) for i, name in enumerate(names)]
        weight = rows.weight[j]
        for i, value in enumerate(evaluate(outputs, (*shared, *data, *given))):
            out[i * n + j] = np.where(weight > 0.0, weight * value, 0.0)


call_on_rows = by_address(on_rows.function)


@Kernel
def _on_copies(
    address: int,
    rows: PaddedRows,
    inputs: Vectors,
    aux: Floats,
    out: Vectors,
    count: int,
    n_inputs: int,
    n_outputs: int,
) -> None:
    n = rows.n_vectors
    for i in range(count):
        call_on_rows(address, rows, inputs + i * n * n_inputs, aux, out + i * n * n_outputs, 0, n)


@cache
def _varying_part(density: Density, order: tuple[int, ...]) -> Density:
    predictors = tuple(density.predictors[k] for k in order)
    return replace(density.without_constant(), predictors=predictors)


class RowDensity:
    """A density with its data. Its predictors are in `order`: first those that effects move."""

    def __init__(self, response: Response, density: Density, moved: list[int]) -> None:
        n = len(density.predictors)
        if moved[-1] >= n:
            raise ValueError(f"An effect is added to predictor {moved[-1]}, but there are {n}.")
        self.order, self.n_moved = moved + [k for k in range(n) if k not in moved], len(moved)
        self._whole, self.density = density, _varying_part(density, tuple(self.order))
        self._n_rows, self._weights = len(response.y), response.weights
        found = {name: response.column(name) for name in density.column_names}
        self._columns = {name: 1.0 if part is None else part for name, part in found.items()}

    def constant(self) -> np.ndarray:
        """What `density` leaves out of each row, weighted."""
        values = np.broadcast_to(self._whole.constant(self._columns), self._n_rows)
        weights = self._weights
        return values if weights is None else weights * np.where(weights > 0, values, 0.0)

    @cached_property
    def padded(self) -> Any:
        n, n_vectors = self._n_rows, -(-self._n_rows // LANES)
        table = np.zeros((1 + len(self._columns), n_vectors * LANES))
        table[0, :n] = 1.0 if self._weights is None else self._weights
        for target, values in zip(table[1:], self._columns.values(), strict=True):
            target[:n] = values
        return pack(PaddedRows(n_vectors, table[0], table[1:]))

    def address(self, formulas: Callable[[Density, int], Formulas]) -> int:
        return on_rows.given(formulas=formulas, density=self.density, n_moved=self.n_moved).address

    def evaluate(
        self, formulas: Callable[[Density, int], Formulas], eta: np.ndarray, aux: np.ndarray
    ) -> np.ndarray:
        """From (..., n_predictors, n_rows) to the weighted (..., n_outputs, n_rows)."""
        *batch, n_inputs, n_rows = eta.shape
        n_outputs, rows = len(formulas(self.density, self.n_moved)[1]), self.padded
        inputs = np.zeros((*batch, n_inputs, rows.n_vectors * LANES))
        inputs[..., :n_rows], out = eta, np.empty((*batch, n_outputs, inputs.shape[-1]))
        sizes, aux = (math.prod(batch), n_inputs, n_outputs), np.ascontiguousarray(aux, dtype=float)
        _on_copies(self.address(formulas), rows, inputs, aux, out, *sizes)
        return out[..., :n_rows]
