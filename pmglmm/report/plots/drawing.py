"""Plots of the cluster effects, and of the quadrature's error."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from pmglmm.families.mixing import Mixing
from pmglmm.integration.base import TOTAL_TOLERANCE

MOST_LABELS = 40  # that fit beside a caterpillar
MOST_MARKS = 2000  # clusters that a plot shows, evenly spaced in rank
ERROR_FLOOR = 1e-10  # below it, an error is rounding


def open_axes(ax: Any, height: float = 3.6) -> Any:
    if ax is None:
        _, ax = plt.subplots(figsize=(5.5, height), layout="constrained")
    if not isinstance(ax, plt.Axes):
        raise ValueError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _ranks(n: int) -> np.ndarray:
    return np.unique(np.linspace(0, n - 1, min(n, MOST_MARKS)).round().astype(int))


def caterpillar(effects: pd.DataFrame, name: str, ax: Any) -> Any:
    """`effects` has `center`, `lower` and `upper` for each cluster."""
    ranks = _ranks(len(effects))
    shown, few = effects.sort_values("center").iloc[ranks], len(effects) <= MOST_LABELS
    ax = open_axes(ax, 1.2 + 0.18 * min(len(effects), MOST_LABELS if few else 16))
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.hlines(
        ranks, shown["lower"], shown["upper"], alpha=1 if few else 0.3, lw=1.2 if few else 0.6
    )
    ax.plot(shown["center"], ranks, "o", color="C0" if few else "0.15", ms=4 if few else 1.5)
    if few:
        ax.set_yticks(ranks, [str(label) for label in shown.index], parse_math=False)
    ax.set_xlabel(f"Effect: {name}", parse_math=False)
    ax.set_ylabel("" if few else "Rank of the cluster")
    return ax


def quantile_plot(draws: np.ndarray, mixing: Mixing, name: str, level: float, ax: Any) -> Any:
    """`draws` is (draw, cluster), in units of `sd`.

    Each draw is sorted on its own. Unlike shrunken means, such draws do follow the mixing
    distribution when the model is right.
    """
    ranks, ax = _ranks(draws.shape[1]), open_axes(ax)
    expected = mixing.quantile((ranks + 0.5) / draws.shape[1])
    tails = [(1 - level) / 2, 0.5, (1 + level) / 2]
    lower, middle, upper = np.quantile(np.sort(draws, axis=1)[:, ranks], tails, axis=0)
    ax.fill_between(expected, lower, upper, alpha=0.25, lw=0, label=f"{level:.0%} of draws")
    ax.plot(expected, middle, "o", markersize=3, label="median")
    ax.plot(expected, expected, color="0.3", linewidth=1, label=mixing.name)
    if np.isinf(mixing.variance):
        ax.set(xscale="asinh", yscale="asinh")
    ax.set_xlabel(f"Quantile of the standard {mixing.name} distribution")
    ax.set_ylabel(f"Sorted effects over sd: {name}", parse_math=False)
    ax.legend(frameon=False)
    return ax


def error_plot(errors: pd.Series, ax: Any) -> Any:
    """`errors` of the total log-likelihood, by the number of nodes."""
    ax = open_axes(ax)
    ax.loglog(errors.index, np.maximum(errors.abs(), ERROR_FLOOR), "o-", label="Gauss-Hermite")
    ax.axhline(TOTAL_TOLERANCE, color="0.3", linestyle="--", label='what "auto" promises')
    ax.set_xticks(errors.index, [str(n) for n in errors.index])
    ax.minorticks_off()
    ax.set(xlabel="Nodes (1 is Laplace's approximation)", ylabel="Error of the log-likelihood")
    ax.legend(frameon=False)
    return ax
