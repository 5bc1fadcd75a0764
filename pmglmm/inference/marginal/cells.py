"""The cells of a table of marginal means, and the rows that each averages over."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from pmglmm.core.errors import check_choice
from pmglmm.design import Design, grids
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.marginal.basis import (
    GIVEN,
    WeightedPredictions,
    category_labels,
    identity,
    sums,
)
from pmglmm.inference.prediction.rows import Scale

MOST_CELLS = 20_000
CATEGORY = "category"


class MeansRequest(NamedTuple):
    """The arguments of `marginal_means`."""

    columns: Any
    by: Any
    at: Any
    slope: str | None
    given: str
    scale: str
    weights: str


@dataclass(frozen=True, eq=False)
class Cells:
    """All combinations of some values. The `columns`, which are compared, change fastest."""

    by: dict[str, pd.Index]  # ends with the response's categories, if it has any
    columns: dict[str, pd.Index]
    n_categories: int
    design: Design
    request: MeansRequest  # checked, and in plain lists
    averages: WeightedPredictions  # whose cells are those of one category

    @property
    def n_compared(self) -> int:
        return math.prod(map(len, self.columns.values()))

    @property
    def n_groups(self) -> int:
        return math.prod(map(len, self.by.values()))

    def arranged(self, found: np.ndarray) -> np.ndarray:
        """From (..., n_cells, n_categories), as `averages` gives it, to (..., group, compared)."""
        lead = found.shape[:-2]
        split = found.reshape(*lead, -1, self.n_compared, self.n_categories)
        return split.swapaxes(-1, -2).reshape(*lead, self.n_groups, self.n_compared)

    def spread(self, weights: Any) -> Any:
        """Weights on the compared cells, for each group in turn, as weights on `averages`."""
        from scipy.sparse import csr_array, kron

        groups = identity(self.n_groups // self.n_categories)
        found = csr_array(kron(groups, kron(np.ones((self.n_categories, 1)), weights, "csr")))
        found.eliminate_zeros()
        return found


def product_index(values: dict[str, pd.Index]) -> pd.Index:
    if len(values) > 1:
        codes = np.indices([len(own) for own in values.values()]).reshape(len(values), -1)
        return pd.MultiIndex(list(values.values()), codes, names=list(values))
    return next((own.rename(name) for name, own in values.items()), pd.Index(["overall"]))


def unused_name(name: str, taken: Any) -> str:
    return unused_name(f"{name}_", taken) if name in taken else name


def _background(
    design: Design, others: dict[str, pd.Index], request: MeansRequest, n_cells: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows that every cell averages over, and their shares. `others` are the set columns."""
    frame, weights = pd.DataFrame(index=[0]), np.ones(1)
    remedy = 'Use weights="observed", or fix some factors with at=.'
    if request.weights == "observed":
        frame, given = design.frame, design.problem.response.population_weights
        kept = [name for name in grids.grid_columns(design) if name in others]
        others = {name: own for name, own in others.items() if name in request.at}
        frame = frame[[name for name in kept if name not in others]]
        frame, weights = grids.distinct_rows(frame, np.ones(len(frame)) if given is None else given)
        remedy = 'Ask for fewer cells, or use weights="equal".'
    n_copies = math.prod(map(len, others.values()))
    n_sides = 1 if request.slope is None else 2
    grids.check_grid(design, n_sides * n_cells * n_copies * len(frame), remedy)
    return grids.crossed(frame, others), np.tile(weights / weights.sum() / n_copies, n_copies)


def _check_slope(design: Design, name: str) -> None:
    check_choice("slope", name, grids.predictor_columns(design))
    if grids.is_stepped(design, name) or len(grids.distinct_values(design, name)) < 2:
        raise ValueError(
            f'"{name}" has levels or steps, and so no slope. Name it in columns, and use pairs().'
        )


def _averages(
    fitted: Fitted, design: Design, frame: pd.DataFrame, shares: np.ndarray, request: MeansRequest
) -> WeightedPredictions:
    """`frame` has a block of rows for each cell, and `shares` are those within a block."""
    n_cells = len(frame) // len(shares)
    cells, shares = np.repeat(np.arange(n_cells), len(shares)), np.tile(shares, n_cells)
    pool = request.given == "typical" or request.scale == "link"
    how = (request.given, request.scale)
    if request.slope is None:
        found = WeightedPredictions.of(fitted, design, frame, sums(cells, shares), *how)
        return replace(found.pooled(found.weights), weights=identity(n_cells)) if pool else found

    from scipy.sparse import vstack

    both, width = grids.either_side(design, frame, request.slope)
    slopes = sums(np.tile(cells, 2), np.concatenate([-shares / width, shares / width]))
    found = WeightedPredictions.of(fitted, design, both, slopes, *how)
    if not pool:
        return found
    # The average predictor, half a step to either side along its average slope.
    middle, step = sums(np.tile(cells, 2), np.tile(shares / 2, 2)), width.mean()
    sides = vstack([middle - step / 2 * slopes, middle + step / 2 * slopes], "csr")
    across = sums(np.tile(np.arange(n_cells), 2), np.repeat([-1 / step, 1 / step], n_cells))
    return replace(found.pooled(sides), weights=across)


def find_cells(fitted: Fitted, design: Design, request: MeansRequest) -> Cells:
    check_choice("given", request.given, GIVEN)
    check_choice("scale", request.scale, get_args(Scale))
    check_choice("weights", request.weights, ("equal", "observed"))
    fitted.need_random("A marginal mean")
    known = grids.grid_columns(design)
    named = grids.column_names("columns", request.columns, known)
    groups = grids.column_names("by", request.by, known)
    for name in set(named) & set(groups):
        raise ValueError(f'"{name}" is in both columns and by. Name it in one of them.')
    if request.slope is not None:
        _check_slope(design, request.slope)
    at = grids.chosen_values(design, request.at)
    request = request._replace(columns=named, by=groups, at={k: list(v) for k, v in at.items()})
    values = {
        name: at[name] if name in at else grids.default_values(design, name) for name in known
    }
    by, columns = ({name: values.pop(name) for name in names} for names in (groups, named))

    if (n_cells := math.prod(map(len, (by | columns).values()))) > MOST_CELLS:
        raise ValueError(
            f"The table would have {n_cells:,} cells, and the limit is {MOST_CELLS:,}. Name fewer "
            "columns, or fewer of their values in at=."
        )
    background, shares = _background(design, values, request, n_cells)
    averages = _averages(fitted, design, grids.crossed(background, by | columns), shares, request)
    if categories := category_labels(design, fitted.family, request.scale):
        by[unused_name(CATEGORY, by | columns)] = pd.Index(categories)
    return Cells(by, columns, len(categories) or 1, design, request, averages)
