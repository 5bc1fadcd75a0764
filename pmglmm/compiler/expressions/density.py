"""A row's log-density, with the part that each of its variables plays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from pmglmm.compiler.expressions.calculus import derivative
from pmglmm.compiler.expressions.evaluation import evaluate
from pmglmm.compiler.expressions.graph import Expression, variables
from pmglmm.compiler.expressions.hoisting import hoisted, separated


@dataclass(frozen=True, eq=False)
class Density:
    expression: Expression  # with all its constants
    predictors: tuple[Expression, ...]  # one value per row, with a gradient
    aux: tuple[Expression, ...] = ()  # one value for all rows, with a gradient
    columns: tuple[Expression, ...] = ()  # data: one value per row, the response first

    def __post_init__(self) -> None:
        declared = {*self.predictors, *self.aux, *self.columns}
        if unknown := [part.value for part in variables([self.expression]) if part not in declared]:
            raise ValueError(f"The density reads {', '.join(unknown)}, which it does not declare.")

    @property
    def key(self) -> str:
        """Equal for equal densities, in every process."""
        groups = ((self.expression,), self.predictors, self.aux, self.columns)
        return "/".join("".join(part.digest.hex() for part in group) for group in groups)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Density) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.expression)

    @property
    def column_names(self) -> tuple[str, ...]:
        return tuple(column.value for column in self.columns)

    def without_constant(self) -> "Density":
        """Less the terms that depend on the columns alone."""
        return replace(self, expression=_split(self)[1])

    def constant(self, columns: Mapping[str, Any]) -> np.ndarray:
        """Those terms, from arrays by their names."""
        return _on_arrays([_split(self)[0]], {c: columns[c.value] for c in self.columns})[0]

    def evaluate(
        self,
        outputs: Sequence[Expression],
        predictors: Sequence[Any],
        aux: Sequence[Any] | np.ndarray = (),
        columns: Mapping[str, Any] | None = None,
    ) -> list[np.ndarray]:
        """Expressions in the same variables, on arrays that are broadcast together."""
        given = dict(zip(self.predictors, predictors, strict=True))
        given |= {part: aux[i] for i, part in enumerate(self.aux)}
        return _on_arrays(outputs, given | {c: (columns or {})[c.value] for c in self.columns})

    def value(
        self,
        predictors: Sequence[Any],
        aux: Sequence[Any] | np.ndarray = (),
        columns: Mapping[str, Any] | None = None,
    ) -> np.ndarray:
        return self.evaluate([self.expression], predictors, aux, columns)[0]

    def derivatives(
        self,
        predictors: Sequence[Any],
        aux: Sequence[Any] | np.ndarray = (),
        columns: Mapping[str, Any] | None = None,
        *,
        which: int = 0,
    ) -> list[np.ndarray]:
        """The first three in the predictor `which`."""
        return self.evaluate(self.in_predictor(which)[1:], predictors, aux, columns)

    @lru_cache(maxsize=256)  # noqa: B019  (a density is a value, and the cache is bounded)
    def in_predictor(self, which: int = 0) -> tuple[Expression, ...]:
        """The log-density and its first three derivatives."""
        found = [self.expression]
        for _ in range(3):
            found.append(derivative(found[-1], self.predictors[which]))
        return tuple(hoisted(found, self.predictors))


@lru_cache(maxsize=256)
def _split(density: Density) -> tuple[Expression, Expression]:
    return separated(density.expression, density.predictors + density.aux)


def _on_arrays(outputs: Sequence[Expression], given: dict[Expression, Any]) -> list[np.ndarray]:
    """Each result is an array of its own, of the full shape."""
    arrays = {part: np.asarray(value, dtype=float) for part, value in given.items()}
    shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    return [np.full(shape, value) for value in evaluate(outputs, arrays)]
