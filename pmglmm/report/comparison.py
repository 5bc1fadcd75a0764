"""Point estimates and posteriors side by side, as a table and as a plot."""

import html
import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.markup import without_math
from pmglmm.pickles import Storable
from pmglmm.report.summary import WIDTH, number

# A normal approximation misleads past any of these. At the first two, a tail of its 95% interval
# holds about twice or half the posterior mass that it claims.
FAR, SKEWED, WIDTH_RATIO = 0.3, 0.6, 1.25
ROUNDING = 1e-14  # draws whose sd is this share of their size are those of a constant
N_COLUMNS = 3
# A point estimate's kinship with the first posterior, and what a gap between them may then mean.
SAME, NO_PRIOR, OTHER, UNKNOWN, JOINT = "same", "no prior", "other", "unknown", "joint"
CAUSES = {
    JOINT: "If {} is a mode of the effects too, that biases it, and a scale most of all.",
    NO_PRIOR: "{} uses no prior, so the posterior's prior may cause that.",
    OTHER: "{} has other priors or another likelihood than the posterior, which may cause that.",
    UNKNOWN: "Other priors in {} may cause that, as may a posterior that is not normal.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Storable):
    """What `compare_estimates` returns. Printing it shows `table` and `notes`."""

    # By name: a frame of `estimate` and `se` by parameter, or a frame of draws by parameter.
    _points: Mapping[str, pd.DataFrame]
    _draws: Mapping[str, pd.DataFrame]
    _order: tuple[str, ...]
    _level: float
    _kinships: Mapping[str, str] | None = None  # of the points

    def _summaries(self) -> dict[str, pd.DataFrame]:
        tail, found = (1 - self._level) / 2, {}
        for name, point in self._points.items():
            half = -NormalDist().inv_cdf(tail) * point["se"]
            found[name] = point.assign(
                lower=point["estimate"] - half, upper=point["estimate"] + half
            )
        for name, draws in self._draws.items():
            sd = draws.std().mask(draws.apply(_is_constant), 0.0)
            columns = [draws.mean(), sd, draws.quantile(tail), draws.quantile(1 - tail)]
            found[name] = pd.concat(columns, axis=1, keys=["estimate", "se", "lower", "upper"])
        return found

    @property
    def table(self) -> pd.DataFrame:
        """A row per parameter and source, with `estimate`, `se`, `lower`, `upper` and `distance`.

        A posterior gives its mean, sd and quantiles, and a fit its normal approximation.
        `distance` is from the first posterior's mean, in its sds, and NaN if there is none.
        """
        found = self._summaries()
        base = found[next(iter(self._draws))] if self._draws else None
        for frame in found.values():
            frame["distance"] = np.nan
            if base is not None:
                unit = base["se"].where(base["se"] > 0)
                frame["distance"] = (frame["estimate"] - base["estimate"]) / unit
        table = pd.concat(
            {name: found[name] for name in self._order}, names=["source", "parameter"]
        )
        table = table.swaplevel()
        return table.iloc[
            np.argsort(pd.factorize(table.index.get_level_values(0))[0], kind="stable")
        ]

    @property
    def notes(self) -> list[str]:
        """Where a point estimate and its standard error differ from the first posterior, and why.

        A gap is put down to the normal approximation only for a mode of that same posterior.
        """
        posterior = next(iter(self._draws.values()), pd.DataFrame())
        notes = (self._note(str(label), draws) for label, draws in posterior.items())
        return [note for note in notes if note]

    def _note(self, label: str, draws: pd.Series) -> str:
        points = {name: p.loc[label] for name, p in self._points.items() if label in p.index}
        if not points or _is_constant(draws):
            return ""
        misleading, sentences = [], []
        if abs(draws.skew()) > SKEWED:
            misleading.append(f"the posterior is skewed (skewness {draws.skew():.1f})")
        for name, (estimate, se) in points.items():
            kinship, gaps = (
                (self._kinships or {}).get(name, UNKNOWN),
                _gaps(name, draws, estimate, se),
            )
            if math.isnan(se) and kinship != JOINT:
                misleading.append(f"{name} has no standard error there")
            if kinship == SAME:
                misleading += gaps
            elif gaps:
                sentences += [f"For {label}, {', and '.join(gaps)}.", CAUSES[kinship].format(name)]
        if misleading:
            sentences.insert(
                0, f"A normal approximation misleads for {label}: {'; '.join(misleading)}."
            )
        return " ".join(sentences)

    def plot(self) -> np.ndarray:
        """Each posterior's density, under each fit's normal approximation. Returns the axes."""
        import matplotlib.pyplot as plt
        from scipy import stats

        table = self.table
        labels = table.index.unique("parameter")
        n_columns = 2 if len(labels) == 4 else min(N_COLUMNS, len(labels))
        n_rows = math.ceil(len(labels) / n_columns)
        size = (3.4 * n_columns, 2.3 * n_rows + 0.4)
        figure, grid = plt.subplots(
            n_rows, n_columns, figsize=size, layout="constrained", squeeze=False
        )
        axes = grid.ravel()[: len(labels)]
        handles: dict[str, Any] = {}
        for spare in grid.ravel()[len(labels) :]:
            spare.remove()
        for ax, label in zip(axes, labels, strict=True):
            rows = table.loc[label].query("abs(estimate) < inf")
            reach = 4 * rows["se"].fillna(0)
            x = np.linspace((rows["estimate"] - reach).min(), (rows["estimate"] + reach).max(), 300)
            for name, row in rows.iterrows():
                i = self._order.index(name)
                style: dict[str, Any] = {
                    "color": f"C{i}",
                    "linestyle": ("-", "--", ":", "-.")[i % 4],
                }
                if not row["se"] > 0:
                    handles.setdefault(name, ax.axvline(row["estimate"], **style))
                elif name in self._draws:
                    draws = self._draws[name][label]
                    seen = np.linspace(draws.min(), draws.max(), 300)
                    density = stats.gaussian_kde(draws)(seen)
                    handles[name] = ax.fill_between(seen, density, color=f"C{i}", alpha=0.3, lw=0)
                else:
                    density = stats.norm.pdf(x, row["estimate"], row["se"])
                    (handles[name],) = ax.plot(x, density, **style)
            ax.set(yticks=[], ylim=(0, None))
            ax.set_title(label, fontsize="medium", parse_math=False)
            ax.spines[["left", "top", "right"]].set_visible(False)
        names = [name for name in self._order if name in handles]
        shown = [handles[name] for name in names]
        figure.legend(shown, names, loc="outside upper center", ncols=len(names), frameon=False)
        return axes

    def __repr__(self) -> str:
        table = self.table.to_string(float_format=number, na_rep="-")
        return "\n\n".join([table, *(textwrap.fill(note, WIDTH) for note in self.notes)])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return without_math(self.table.to_html(float_format=number, na_rep="-") + notes)


def _is_constant(draws: pd.Series) -> bool:
    return bool(draws.std() <= ROUNDING * draws.abs().max())


def _gaps(name: str, draws: pd.Series, estimate: float, se: float) -> list[str]:
    distance, ratio, gaps = (estimate - draws.mean()) / draws.std(), se / draws.std(), []
    if abs(distance) > FAR:
        side = "above" if distance > 0 else "below"
        gaps.append(f"{name} is {abs(distance):.1f} posterior sds {side} the posterior mean")
    if ratio <= 1 / WIDTH_RATIO or ratio >= WIDTH_RATIO:
        gaps.append(f"the standard error of {name} is {ratio:.2f} times the posterior sd")
    return gaps
