"""Columns that earlier ones determine, which are left out of the fit."""

from dataclasses import dataclass

import numpy as np

from pmglmm.core.basis import ALIAS_TOLERANCE, Basis
from pmglmm.core.errors import DegenerateFitWarning, warn
from pmglmm.design.frames.text import listed
from pmglmm.design.matrix import Layout


@dataclass(frozen=True, eq=False)
class Aliases:
    """The columns left out, as combinations of the working columns."""

    layout: Layout
    basis: Basis
    combination: np.ndarray
    slack: np.ndarray  # per column, a departure that the fitted rows would not have shown

    def departures(self, x: np.ndarray, left_out: np.ndarray) -> np.ndarray:
        """How far rows break the dependence, by column. Up to 1 either way is rounding error."""
        if x.shape[1] < len(self.basis.center):  # thresholds have absorbed the intercept
            x = np.column_stack([np.ones(len(x)), x])
        # A column that was all zeros has no size of its own to judge by.
        own = ALIAS_TOLERANCE * np.abs(left_out).max(axis=0, initial=0.0)
        slack = np.where(self.slack > 0, self.slack, np.where(own > 0, own, 1.0))
        return (left_out - self.basis.apply(x) @ self.combination) / slack

    def doubt(self, x: np.ndarray, left_out: np.ndarray) -> None:
        """Warn of new rows that break the dependence, since the fit cannot speak for them."""
        broken = np.abs(self.departures(x, left_out)) > 1
        if broken.any():
            names = np.array(self.layout.names)[broken.any(axis=0)]
            warn(
                f"The fit left out {listed(names)} as aliased, but in "
                f"{broken.any(axis=1).sum():,} of the new rows the other columns do not determine "
                "it. Predictions for those rows take its coefficient for zero, which the data "
                "cannot tell.",
                DegenerateFitWarning,
            )


def leave_out(layout: Layout, x: np.ndarray, left_out: np.ndarray, basis: Basis) -> Aliases:
    """Warn of the columns `left_out`, which `layout` names, and record how `x` determines them."""
    mean = np.zeros(left_out.shape[1]) if basis.intercept is None else left_out.mean(axis=0)
    centred = left_out - mean
    combination = basis.apply(x).T @ centred / len(x)
    if basis.intercept is not None:
        combination[basis.intercept] += mean
    them = "them" if len(layout.names) > 1 else "it"
    # In doubles, the cube of a calendar year is a combination of its lower powers.
    powers = any(mark in name for name in layout.names for mark in ("^", "**", "raw"))
    warn(
        f"Left out as aliased: {listed(layout.names, most=20)}. A column that is constant, empty "
        "or a combination of earlier ones has no coefficient of its own. The fit is that of the "
        f"model without {them}; remove {them} from the formula, or merge levels, to say so."
        + " If it is a power of a column that lies far from zero, centre that column."
        * powers,
        DegenerateFitWarning,
    )
    slack = ALIAS_TOLERANCE * (np.linalg.norm(centred, axis=0) + np.abs(mean))
    return Aliases(layout, basis, combination, slack)
