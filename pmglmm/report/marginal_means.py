"""The result of `marginal_means`."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import check_choice, suggestion
from pmglmm.design.frames.text import listed
from pmglmm.inference.contrasts import RATIO_LINKS, contrast_matrix
from pmglmm.inference.fitted import Fitted, check_share
from pmglmm.inference.marginal.adjustments import ADJUSTMENTS
from pmglmm.inference.marginal.basis import blank_out, identity, label_text
from pmglmm.inference.marginal.cells import MeansRequest, find_cells, product_index, unused_name
from pmglmm.inference.marginal.uncertainty import Columns, DeltaMeans, DrawnMeans
from pmglmm.pickles import Storable

MOST_COMPARISONS = 5000
MOST_JOINT = 200  # comparisons of one family under Dunnett's adjustment


def _frame(columns: Columns, values: dict[str, pd.Index]) -> pd.DataFrame:
    return pd.DataFrame({k: v.flatten() for k, v in columns.items()}, product_index(values))


def _keys_as_text(given: Any) -> Any:
    """Cells may be named by their values, and `contrast_matrix` takes only text."""
    if isinstance(given, Mapping | pd.Series):
        return {label_text(key): _keys_as_text(value) for key, value in given.items()}
    return [_keys_as_text(one) for one in given] if isinstance(given, list) else given


@dataclass(frozen=True, eq=False, repr=False)
class MarginalMeans(Storable):
    """What `Fit.marginal_means` and `Model.marginal_means` return."""

    _means: DeltaMeans | DrawnMeans
    _level: float
    _table: pd.DataFrame

    def _state(self) -> dict[str, Any]:
        """The numbers, and what the cells can be found from again."""
        numbers = dict(vars(self._means))
        cells = numbers.pop("cells")
        fitted = cells.averages.fitted
        source = {"design": cells.design, "family": fitted.family, "estimate": fitted.estimate}
        results = {"numbers": numbers, "level": self._level, "table": self._table}
        return source | results | {"request": cells.request._asdict()}

    @classmethod
    def _from_state(cls, **state: Any) -> "MarginalMeans":
        design, numbers = state["design"], state["numbers"]
        fitted = Fitted(design.problem, state["family"], state["estimate"])
        cells = find_cells(fitted, design, MeansRequest(**state["request"]))
        kind = DrawnMeans if "draws" in numbers else DeltaMeans
        return cls(kind(cells, **numbers), state["level"], state["table"])

    @property
    def table(self) -> pd.DataFrame:
        """A row per cell: `estimate`, `se`, `df`, `lower` and `upper`; NaN if it has no estimate.

        From a posterior these are the mean, the sd and a central interval, and `df` is infinite.
        """
        return self._table.copy()

    @property
    def draws(self) -> Any:
        """From a posterior, an `xarray.DataArray` by chain, draw and each column. Else None."""
        means = self._means
        if not isinstance(means, DrawnMeans):
            return None
        import xarray as xr

        coords = dict(means.samples)
        for name, values in (means.cells.by | means.cells.columns).items():
            coords[unused_name(name, coords)] = values.to_numpy()
        known = self._table["estimate"].notna().to_numpy().reshape(means.draws.shape[1:])
        draws = np.where(known, means.draws, np.nan).reshape(*map(len, coords.values()))
        return xr.DataArray(draws, coords, list(coords), name=means.cells.design.response_name)

    @property
    def _labels(self) -> list[str]:
        """Of the cells that are compared."""
        return [label_text(label) for label in product_index(self._means.cells.columns)]

    def pairs(
        self, *, adjust: str | None = None, reference: Any = None, ratio: bool = False
    ) -> pd.DataFrame:
        """Differences between the cells, within each group of `by`, with `statistic` and `p_value`.

        Parameters
        ----------
        adjust
            "tukey", "dunnett", "holm", "bonferroni" or "none". A fit's default is Tukey's, or with
            a `reference` Dunnett's. A posterior has no tests, and its default is "none"; any other
            gives it intervals that hold all at once.
        reference
            A cell to compare each other with, in place of all pairs. Dunnett's is the first.
        ratio
            Ratios of the means. With `scale="link"`, ratios of odds, rates or hazards.
        """
        from scipy.sparse import csr_array

        labels, n = self._labels, self._means.cells.n_compared
        if n < 2:
            raise ValueError(
                "There is only one cell to compare. Name a factor in columns, or give a number "
                "several values with at=."
            )
        if adjust is None:
            by_fit = "tukey" if reference is None else "dunnett"
            adjust = "none" if isinstance(self._means, DrawnMeans) else by_fit
        if reference is None and adjust != "dunnett":
            self._check_size(n * (n - 1) // 2)
            pairs = list(itertools.combinations(range(n), 2))
        else:
            base = 0 if reference is None else self._place(reference)
            pairs = [(i, base) for i in range(n) if i != base]
        places = (np.repeat(np.arange(len(pairs)), 2), np.ravel(pairs))
        weights = csr_array((np.tile([1.0, -1.0], len(pairs)), places), (len(pairs), n))
        titles = [f"{labels[i]} {'/' if ratio else '-'} {labels[j]}" for i, j in pairs]
        return self._compare(titles, weights, ratio, adjust)

    def contrast(
        self, combinations: Any, *, adjust: str = "none", ratio: bool = False
    ) -> pd.DataFrame:
        """Linear combinations of the cells within each group of `by`, as `pairs` gives differences.

        Give text such as "c - (a + b) / 2", a dict or an array of weights, or a list of those, or
        a dict of those by label. With `ratio`, they combine the logarithms. "dunnett" adjusts by
        the combinations' own correlations, whatever they are.
        """
        from scipy.sparse import csr_array

        if adjust == "tukey":
            raise ValueError('adjust="tukey" is for pairs(). Use "dunnett", which suits any.')
        titles, weights = contrast_matrix(_keys_as_text(combinations), self._labels, "cell")
        return self._compare(titles, csr_array(weights), ratio, adjust)

    def plot(self, *, ax: Any = None) -> Any:
        """The means and their intervals along the first column. Returns matplotlib axes."""
        from pmglmm.report.plots.means import plot_means

        return plot_means(self._means.cells, self._table, ax)

    def _place(self, reference: Any) -> int:
        index, text = product_index(self._means.cells.columns), label_text(reference)
        for i, label in enumerate(index):
            if text == label_text(label) or (np.isscalar(reference) and reference == label):
                return i
        raise ValueError(
            f"reference={reference!r} is not a cell.{suggestion(text, self._labels)} The cells "
            f"are {listed(self._labels, 12)}."
        )

    def _check_size(self, n_each: int) -> None:
        if not 0 < (count := n_each * self._means.cells.n_groups) <= MOST_COMPARISONS:
            raise ValueError(
                f"That makes {count:,} comparisons, and a table has from 1 to "
                f"{MOST_COMPARISONS:,}. For fewer, give a reference, or move a column to by=."
            )

    def _compare(self, titles: list[str], weights: Any, ratio: bool, adjust: str) -> pd.DataFrame:
        check_choice("adjust", adjust, ADJUSTMENTS)
        self._check_size(len(titles))
        if adjust == "dunnett" and len(titles) > MOST_JOINT:
            raise ValueError(f'adjust="dunnett" takes up to {MOST_JOINT} comparisons. Use "holm".')
        cells = self._means.cells
        on_link, link = cells.averages.scale == "link", cells.averages.fitted.family.link
        if ratio and on_link and link not in RATIO_LINKS:
            raise ValueError(
                f'Under link="{link}", a difference is not the log of a ratio of odds, rates or '
                'hazards. For ratios of means, use scale="response".'
            )
        known = cells.averages.estimable(cells.spread(weights), logarithms=ratio and not on_link)
        by_group = known.reshape(cells.n_groups, -1)
        found = self._means.compare(weights, ratio, adjust, self._level, by_group)
        if len(set(titles)) < len(titles):
            titles = [f"{title} ({i})" for i, title in enumerate(titles, start=1)]
        labels = cells.by | {unused_name("contrast", cells.by): pd.Index(titles)}
        return blank_out(_frame(found, labels), known)

    def __repr__(self) -> str:
        return repr(self._table)

    def _repr_html_(self) -> str:
        return self._table._repr_html_()


def tabulate(means: DeltaMeans | DrawnMeans, level: float) -> MarginalMeans:
    cells, level = means.cells, check_share("level", level)
    known = cells.averages.estimable(cells.spread(identity(cells.n_compared)))
    table = blank_out(_frame(means.table(level), cells.by | cells.columns), known)
    return MarginalMeans(means, level, table)
