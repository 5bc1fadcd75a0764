"""The one basis of all averages: some rows, and a matrix of weights on their predictions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import DegenerateFitWarning, warn
from pmglmm.core.problem import Problem, Response
from pmglmm.design import Design
from pmglmm.design.frames.text import listed
from pmglmm.design.grids import encode_grid
from pmglmm.families import Family
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.prediction.quantity import Quantity, choose_quantity
from pmglmm.inference.prediction.rows import column_labels, locate, why_not_finite

GIVEN = ("population", "typical")


def sums(cells: np.ndarray, weights: np.ndarray) -> Any:
    """The sparse matrix that adds each row, times its weight, to its cell."""
    from scipy.sparse import csr_array

    return csr_array((weights, (cells, np.arange(len(cells)))))


def predictions(
    fitted: Fitted, rows: Problem, given: str, scale: str, values: np.ndarray
) -> np.ndarray:
    """As `predict` gives them, at any values: (n_rows, n_categories), or else one column."""
    quantity = choose_quantity(fitted.family, fitted.mixing, None, scale)
    with np.errstate(all="ignore"):
        found, sd = quantity.select(*locate(fitted, rows, given, values))
        if scale == "response":
            found = quantity.mean(found, sd, fitted.aux(values))
    return found.reshape(rows.n_rows, -1)


def category_labels(design: Design, family: Family, scale: str) -> list[str]:
    """Of the columns of `predictions`, or none if it has only the one."""
    several = family.makes_predictors if scale == "link" else family.has_categories
    return column_labels(design, family, scale) if several else []


@dataclass(frozen=True, eq=False)
class WeightedPredictions:
    """Weighted sums of predictions, one for each cell, as a function of the parameters."""

    fitted: Fitted
    rows: Problem
    departures: np.ndarray  # of the rows, as in `Aliases.departures`
    weights: Any  # sparse, (n_cells, n_rows)
    given: str
    scale: str

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        design: Design,
        frame: pd.DataFrame,
        weights: Any,
        given: str,
        scale: str = "response",
    ) -> "WeightedPredictions":
        return cls(fitted, *encode_grid(design, frame), weights, given, scale)

    def pooled(self, weights: Any) -> "WeightedPredictions":
        """The same cells, each a prediction at the average of its rows' linear predictors."""
        predictors = tuple(
            own.on_rows(weights @ own.x, None if own.offset is None else weights @ own.offset)
            for own in self.rows.predictors
        )
        rows = Problem(Response(np.zeros(weights.shape[0])), (), predictors)
        return replace(self, rows=rows, departures=weights @ self.departures)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.weights @ predictions(self.fitted, self.rows, self.given, self.scale, values)

    def finite(self, values: np.ndarray) -> np.ndarray:
        """The same, or an error that says why there is none."""
        if not np.isfinite(found := self(values)).all():
            sd = locate(self.fitted, self.rows, self.given, values)[1]
            quantity = Quantity(self.fitted.family, self.fitted.mixing)
            raise ValueError(why_not_finite(quantity, sd, self.fitted.aux(values)))
        return found

    def df(self, weights: Any) -> np.ndarray:
        """Of combinations of the cells: those of the same combinations of the design's rows."""
        return self.fitted.df(weights @ (self.weights @ self.rows.all_columns))

    def estimable(self, weights: Any, *, logarithms: bool = False) -> np.ndarray:
        """Whether combinations of the cells, or of their logarithms, need no aliased column."""
        linear = self.scale == "link" or self.fitted.family.linear
        if linear and not logarithms:
            size = abs(weights).sum(axis=1)[:, None]
            return (np.abs(weights @ (self.weights @ self.departures)) <= size).all(axis=1)
        broken = (np.abs(self.departures) > 1).any(axis=1)
        return abs(weights) @ (abs(self.weights) @ broken) == 0


def identity(n: int) -> Any:
    return sums(np.arange(n), np.ones(n))


def label_text(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def blank_out(table: pd.DataFrame, estimable: np.ndarray) -> pd.DataFrame:
    """With NaN in the rows that the design cannot estimate, and a warning that names them."""
    if not estimable.all():
        table.loc[~estimable] = np.nan
        warn(
            f"The design cannot estimate {listed(list(map(label_text, table.index[~estimable])))}: "
            "that needs a combination of predictors that the data lack, so it is NaN. Use at= or "
            "by= to leave the empty cells out, or drop the interaction.",
            DegenerateFitWarning,
        )
    return table
