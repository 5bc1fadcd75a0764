"""`mm(a, b)`: the columns that name each row's several clusters, and those that weigh them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmglmm.core.errors import offenders
from pmglmm.core.links import merged_weights
from pmglmm.core.problem import check_finite, encode_clusters
from pmglmm.design.clusters import read_groups
from pmglmm.design.formula.expressions import ColumnExpression, as_numbers
from pmglmm.design.frames.table import ColumnTable


@dataclass(frozen=True, eq=False)
class Membership:
    name: str
    members: tuple[ColumnExpression, ...]
    weights: tuple[ColumnExpression, ...]  # none if they are equal
    scale: bool  # whether each row's weights are divided by their sum

    @property
    def columns(self) -> list[str]:
        return [name for part in (*self.members, *self.weights) for name in part.columns]

    def read(self, table: ColumnTable) -> tuple[np.ndarray, pd.Index, np.ndarray]:
        """The members' codes, the labels that occur in any of the columns, and the weights."""
        parts = [read_groups(member, table) for member in self.members]
        if len({part.levels.dtype.kind in "iuf" for part in parts}) > 1:
            raise ValueError(
                f"In {self.name}, some columns hold numbers and others do not, so no label of one "
                "would equal that of another. Give them the same type."
            )
        first, *rest = (part.levels for part in parts)
        found, labels = encode_clusters(first.append(rest), self.name)
        by_part = np.split(found, np.cumsum([len(part.levels) for part in parts])[:-1])
        codes = np.column_stack(
            [part.recode(own) for part, own in zip(parts, by_part, strict=True)]
        )
        return codes, labels, merged_weights(codes, self._weights(table))

    def _weights(self, table: ColumnTable) -> np.ndarray:
        weights = np.ones((len(table), len(self.members)))
        for out, part in zip(weights.T, self.weights, strict=False):
            out[:] = as_numbers(part.evaluate(table), part.label, table.index, "a weight of mm()")
            check_finite(out, part.label, table.index)
            if (out < 0).any():
                raise ValueError(
                    f'"{part.label}" has {offenders(out, out < 0, table.index, "negative")}. Give '
                    f"the members of {self.name} weights from 0 up."
                )
        total = weights.sum(axis=1)
        if self.scale and not total.all():
            raise ValueError(
                f"The weights of {self.name} are all 0 at index {table.index[total.argmin()]}, so "
                "they cannot add up to one. Give that row a member, or use scale=False."
            )
        return weights / total[:, None] if self.scale else weights
