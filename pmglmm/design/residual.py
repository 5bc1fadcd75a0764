"""The argument `residual=`: its structure, and each row's cluster and time."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import check_choice, offenders
from pmglmm.core.links import check_times, series_options
from pmglmm.core.occasions import Occasions
from pmglmm.core.problem import Problem, encode_clusters
from pmglmm.covariance import STRUCTURES, Covariance
from pmglmm.design.frames.columns import Column, Labels
from pmglmm.design.frames.table import ColumnTable, Source, read_table
from pmglmm.design.links.series import doubt_order
from pmglmm.families import Family
from pmglmm.families.continuous.correlated import CorrelatedGaussian

CHOICES = ("us", "cs", "homcs", "ar1", "ou")
MOST_TIMES = {"us": 20, "cs": 60, "homcs": 2_000}  # each step costs the square of the values
NAME = r"\s*(`[^`]+`|[\w.]+)\s*"
TIME = rf"(?:\s*0\s*\+)?(?:{NAME}|\s*(?:factor|C)\({NAME}\)\s*)"
SPELLING = re.compile(rf"\s*(\w+)\s*\({TIME}\|{NAME}\)\s*")


def _as_labels(column: Column, name: str) -> Labels:
    if isinstance(column, Labels):
        return column
    return Labels(*encode_clusters(column, name), "declared")


def check_residual(family: Family, mixing: str, weights: Any, partitioned: bool) -> None:
    """Raise unless the other arguments of a model go with `residual=`."""
    faults = {
        'family="gaussian" with the identity link, one formula and no limits': not family.linear,
        'mixing="normal"': mixing != "normal",
        "rows without weights, since a row cannot repeat": weights is not None,
        "a frame in memory, and not Dask's": partitioned,
    }
    for needed, lacking in faults.items():
        if lacking:
            raise ValueError(
                f"residual= needs {needed}. Change that, or model the correlation with a term such "
                "as us(0 + f|g)."
            )


@dataclass(frozen=True, eq=False)
class Residual:
    structure: str
    time: str  # a column, and so the next
    factor: str
    as_factor: bool  # whether the time is written `factor(t)`
    levels: pd.Index | None = None  # of the time, unless it is read as a number

    @classmethod
    def parse(cls, text: Any) -> "Residual":
        if not (isinstance(text, str) and len(text) < 1000 and (found := SPELLING.fullmatch(text))):
            raise ValueError(
                "residual must name a structure and two columns, the time and the cluster, as in "
                f'"us(visit|id)", not {text!r}.'
            )
        check_choice("The structure of residual", found[1], CHOICES)
        structure, number, level, factor = found.groups()
        return cls(structure, (number or level).strip("`"), factor.strip("`"), bool(level))

    def learn(self, table: ColumnTable) -> "Residual":
        """With the levels of its time."""
        column = table.columns[self.time]
        column = _as_labels(column, self.time) if self.as_factor else column
        if self.structure in MOST_TIMES:
            levels = _as_labels(column, self.time).compact().levels
            if len(levels) > MOST_TIMES[self.structure]:
                raise ValueError(
                    f"The residual structure {self.structure} serves up to "
                    f'{MOST_TIMES[self.structure]:,} times, but "{self.time}" has {len(levels):,}. '
                    "Number the visits, or use ar1 or ou."
                )
            return replace(self, levels=levels)
        if not isinstance(column, Labels):
            return self
        if self.structure == "ar1" and (self.as_factor or column.kind == "declared"):
            doubt_order(column.levels, self.time)
            return replace(self, levels=column.levels)
        raise self._needs_numbers()

    def _needs_numbers(self) -> ValueError:
        return ValueError(
            f"The residual structure {self.structure} needs a number for each row's time, which "
            f'"{self.time}" does not give. Name a numeric column, such as the days since the start.'
        )

    def _times(self, table: ColumnTable) -> np.ndarray:
        column = table.columns[self.time]
        if self.levels is None:
            if isinstance(column, Labels):
                raise self._needs_numbers()
            check_times(time := column.astype(float), self.structure, self.time, table.index)
            return time
        labels = _as_labels(column, self.time)
        if (unknown := (codes := labels.codes_in(self.levels)) < 0).any():
            raise ValueError(
                f'The residuals have no variance at times that were not fitted, but "{self.time}" '
                f"has {offenders(labels.to_pandas(), unknown, table.index, 'such')}. Leave those "
                "rows out."
            )
        return codes.astype(float)

    def occasions(self, table: ColumnTable) -> Occasions:
        clusters = _as_labels(table.columns[self.factor], self.factor).compact()
        time = self._times(table)
        if (again := pd.DataFrame({0: clusters.codes, 1: time}).duplicated().to_numpy()).any():
            first = int(again.argmax())
            when = time[first] if self.levels is None else self.levels[int(time[first])]
            raise ValueError(
                f'residual= needs one row for each time in a cluster, but "{self.time}" is '
                f'repeated within "{self.factor}" in {again.sum():,} of the rows (first: {when} in '
                f"{clusters.levels[clusters.codes[first]]}, at index {table.index[first]}). Remove "
                "or average the duplicates, or give each series a label of its own."
            )
        return Occasions(clusters.codes, clusters.levels.rename(self.factor), time)

    def new_occasions(self, new_data: Any, kept: np.ndarray | None) -> Occasions:
        table, missing = read_table(Source(new_data, "new_data"), [self.time, self.factor])
        for name, mask in missing.items():
            if (mask if kept is None else mask[kept]).any():
                raise ValueError(
                    f'Correlated residuals need each row\'s time and cluster, but "{name}" has '
                    "missing values in new_data. Fill them in, or leave those rows out."
                )
        return self.occasions(table if kept is None else table.take(kept))

    def family(self, problem: Problem) -> CorrelatedGaussian:
        if not all(term.is_independent for term in problem.terms):
            raise ValueError(
                "residual= goes with terms whose clusters are independent, and not with ar1, ou, "
                "mm or covariances. Leave out one or the other."
            )
        assert problem.response.occasions is not None
        return CorrelatedGaussian(
            "identity", self._covariance(problem.response.occasions), self.time
        )

    def _covariance(self, occasions: Occasions) -> Covariance:
        options = series_options(occasions.gaps, self.structure, self.time, self.factor)
        kind = STRUCTURES[self.structure]
        if kind.serial or self.levels is None:
            return kind(self.factor, (self.time,), **options)  # type: ignore[arg-type]
        is_float = self.levels.dtype.kind == "f"
        names = (str(level).removesuffix(".0" * is_float) for level in self.levels)
        return kind(self.factor, tuple(names))
