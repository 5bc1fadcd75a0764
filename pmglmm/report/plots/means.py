"""Plots of marginal means, and of predictions along a predictor."""

from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import check_choice
from pmglmm.design import Design, grids
from pmglmm.inference.marginal.basis import label_text
from pmglmm.inference.marginal.cells import Cells, MeansRequest, product_index
from pmglmm.report.plots.drawing import open_axes
from pmglmm.report.plots.inference import plain_text, thinned

N_POINTS = 50  # of a curve
N_BINS = 10  # of data that are shown as shares
MOST_SERIES, LONG_LEGEND = 20, 8
DODGE = 0.3  # the share of the gap between two cells over which their series spread


def _series(cells: Cells, table: pd.DataFrame) -> tuple[str, pd.Index, dict[str, Any], np.ndarray]:
    """The column to plot along, its values, the other columns, and (3, series, value) numbers."""
    values = cells.by | cells.columns
    along = next(iter(cells.columns or values), "")
    numbers = table[["estimate", "lower", "upper"]].to_numpy().T
    if not values:
        return along, table.index, {}, numbers[:, None]
    numbers = numbers.reshape(3, *map(len, values.values()))
    numbers = np.moveaxis(numbers, 1 + list(values).index(along), -1)
    x = values.pop(along)
    if (count := numbers[0].size // len(x)) > MOST_SERIES:
        raise ValueError(
            f"The plot would have {count:,} series, and the limit is {MOST_SERIES}. Name fewer "
            "columns, or fewer of their values in at=."
        )
    return along, x, values, numbers.reshape(3, -1, len(x))


def _label(ax: Any, cells: Cells, along: str, others: dict[str, pd.Index], handles: list) -> None:
    what, slope = cells.design.response_name, cells.request.slope
    if cells.averages.scale == "link":
        what = f"{what}, on the scale of the link"
    elif cells.n_categories > 1:
        what = f"Probability of {what}"
    ax.set_xlabel(along, parse_math=False)
    ax.set_ylabel(f"Slope in {slope}: {what}" if slope else what, parse_math=False)
    if others:
        labels = [plain_text(label_text(label)) for label in product_index(others)]
        colors = [str(line.get_color()) for line in handles]
        for i, line in enumerate(handles):
            if colors[i] in colors[:i]:  # they have run out
                line.set(linestyle="--", markerfacecolor="none")
        long = {"ncols": 3, "fontsize": "small"} if len(labels) > LONG_LEGEND else {}
        ax.legend(handles, labels, title=plain_text(", ".join(others)), frameon=False, **long)


def _places(ax: Any, x: pd.Index, n_series: int) -> np.ndarray:
    """For each series, where its cells go. Numbers keep their distances."""
    numeric = x.dtype.kind in "fiu"
    at = x.to_numpy(float) if numeric else np.arange(len(x))
    if not numeric or len(x) <= N_BINS:
        ticks = [f"{value:g}" if numeric else str(value) for value in x]
        ax.set_xticks(at, ticks, parse_math=False)
    gap = np.diff(np.sort(at)).min() if len(at) > 1 else 1.0
    ax.set_xlim(at.min() - gap / 2, at.max() + gap / 2)
    return at + gap * DODGE * (np.arange(n_series)[:, None] - (n_series - 1) / 2) / n_series


def plot_means(cells: Cells, table: pd.DataFrame, ax: Any) -> Any:
    along, x, others, (estimate, lower, upper) = _series(cells, table)
    ax, handles = open_axes(ax), []
    for i, at in enumerate(_places(ax, x, len(estimate))):
        order = np.argsort(at)
        handles += ax.plot(at[order], estimate[i, order], "o-", lw=0.8 if others else 0, ms=5)
        ax.vlines(at, lower[i], upper[i], color=handles[-1].get_color())
    _label(ax, cells, along, others, handles)
    return ax


def curve_request(design: Design, x: str, by: Any, at: Any, given: str) -> MeansRequest:
    """For means over the range of `x`. A number in `by` is set to its quartiles."""
    check_choice("x", x, grids.grid_columns(design))
    frame, at = design.frame, grids.chosen_values(design, at)
    if x not in at and not grids.is_factor(design, x):
        at[x] = pd.Index(np.linspace(frame[x].min(), frame[x].max(), N_POINTS))
    for name in grids.column_names("by", by, grids.grid_columns(design)):
        if name not in at and not grids.is_factor(design, name):
            at[name] = pd.Index(frame[name].quantile([0.25, 0.5, 0.75], "nearest").unique())
    return MeansRequest(x, by, at, None, given, "response", "equal")


def _row_series(design: Design, others: dict[str, pd.Index]) -> np.ndarray:
    """Each fitted row's series, or -1. A number goes with the nearest of its values."""
    frame = design.frame
    series, shown = np.zeros(len(frame), dtype=np.int64), np.ones(len(frame), dtype=bool)
    for name, values in others.items():
        if grids.is_factor(design, name):
            places = values.astype(object).get_indexer(frame[name].astype(object))
        else:
            gaps = frame[name].to_numpy(float)[:, None] - values.to_numpy(float)
            places = np.abs(gaps).argmin(axis=1)
        series, shown = series * len(values) + places, shown & (places >= 0)
    return np.where(shown, series, -1)


def _draw_shares(ax: Any, x: np.ndarray, y: np.ndarray, sizes: np.ndarray, color: Any) -> None:
    """Zeros and ones show little, so they are averaged over bins of about equal size."""
    edges = np.unique(x)
    if len(edges) > N_BINS:
        edges = np.unique(np.quantile(x, np.linspace(0, 1, N_BINS + 1)[:-1], method="lower"))
    bins = np.searchsorted(edges, x, side="right") - 1
    means = (np.bincount(bins, sizes * own) / np.bincount(bins, sizes) for own in (x, y))
    ax.plot(*means, "o", color=color, ms=4, mfc="none")


def _draw_data(ax: Any, cells: Cells, x: np.ndarray, shifts: np.ndarray, colors: list[Any]) -> None:
    """`x` is each fitted row's place along the axis, or NaN. Each series is shifted from it."""
    design, family = cells.design, cells.averages.fitted.family
    response = design.problem.response
    trials = family.size(**response.columns) * np.ones(len(x))
    weights = response.population_weights
    sizes = trials if weights is None else trials * weights
    by = dict(list(cells.by.items())[: -1 if family.has_categories else None])
    series = np.where(np.isfinite(x), _row_series(design, by), -1)
    for i, color in enumerate(colors):
        group, category = divmod(i, cells.n_categories)
        rows = np.flatnonzero(series == group)
        y = response.y[rows] == category if family.has_categories else (response.y / trials)[rows]
        if not len(rows):
            continue
        if family.discrete and not family.is_count(response):
            _draw_shares(ax, x[rows] + shifts[i], y, sizes[rows], color)
        else:
            shown = thinned(len(rows))
            ax.plot(
                x[rows][shown] + shifts[i], y[shown], ".", color=color, ms=3, alpha=0.35, zorder=1
            )


def plot_predictions(cells: Cells, table: pd.DataFrame, show_data: bool, ax: Any) -> Any:
    along, x, others, (estimate, lower, upper) = _series(cells, table)
    design = cells.design
    ax, column = open_axes(ax), design.frame[along]
    first = len(ax.lines)
    if grids.is_factor(design, along):
        plot_means(cells, table, ax)
        places = x.astype(object).get_indexer(column.astype(object))
        ticks = x.to_numpy(float) if x.dtype.kind in "fiu" else np.arange(len(x))
        by_row = np.where(places >= 0, ticks[places], np.nan)
        beside = DODGE * np.ptp(ax.get_xlim()) / len(x) / (2 * len(estimate))
        shifts = _places(ax, x, len(estimate))[:, 0] - ticks[0] + beside
    else:
        order, by_row, shifts = x.argsort(), column.to_numpy(float), np.zeros(len(estimate))
        for i in range(len(estimate)):
            (line,) = ax.plot(x[order], estimate[i, order])
            band = (x[order], lower[i, order], upper[i, order])
            ax.fill_between(*band, color=line.get_color(), alpha=0.2, lw=0)
        _label(ax, cells, along, others, ax.lines[first:])
    if show_data:
        colors = [line.get_color() for line in ax.lines[first:]]
        _draw_data(ax, cells, by_row, shifts, colors)
    return ax
