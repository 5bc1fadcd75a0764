"""Clusters' standard deviations against their means, over a ladder of powers of the response."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from pmglmm.core.problem import Problem

MOST_COLUMNS = 5
MANY_CLUSTERS = 300  # beyond which the marks are small and faint


def _rung(y: np.ndarray, power: float) -> tuple[np.ndarray, str]:
    """A negative power changes sign, so that every rung keeps the order of the rows."""
    if power == 0:
        return np.log(y), "log y"
    label = "y" if power == 1 else f"{'−' * (power < 0)}y$^{{{power:g}}}$"
    return math.copysign(1.0, power) * y**power, label


def ladder_plot(problem: Problem, powers: Sequence[float], name: str, axes: Any) -> np.ndarray:
    """Clusters with one row have no sd, and are left out."""
    term, weights = problem.terms[0], problem.response.weights
    weights = np.ones(problem.n_rows) if weights is None else weights
    n = np.bincount(term.codes, weights)
    shown = n > 1
    if not shown.any():
        raise ValueError(
            f'No cluster of "{term.factor}" has two rows, so none has an sd to plot. Check that '
            "it names the right column."
        )
    if axes is None:
        columns, rows = min(len(powers), MOST_COLUMNS), math.ceil(len(powers) / MOST_COLUMNS)
        figure = plt.figure(figsize=(0.8 + 2.4 * columns, 0.5 + 2.6 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(powers))]
        figure.suptitle(f"y is {name}; a point is a cluster of {term.factor}", parse_math=False)
    axes, many = np.ravel(axes), shown.sum() > MANY_CLUSTERS
    if len(axes) != len(powers):
        raise ValueError(f"ax has {len(axes)} panels for {len(powers)} powers. Give one each.")
    for ax, power in zip(axes, powers, strict=True):
        y, label = _rung(problem.response.y, power)
        mean = np.bincount(term.codes, weights * y) / np.where(n > 0, n, 1.0)
        squares = np.bincount(term.codes, weights * (y - mean[term.codes]) ** 2)
        mean, sd = mean[shown], np.sqrt(squares[shown] / (n[shown] - 1))
        ax.plot(mean, sd, "o", markersize=1.5 if many else 4, alpha=0.3 if many else 0.8)
        if np.ptp(mean) > 0 and np.ptp(sd) > 0:
            r, ends = np.corrcoef(mean, sd)[0, 1], np.array([mean.min(), mean.max()])
            ax.plot(ends, sd.mean() + r * sd.std() / mean.std() * (ends - mean.mean()), color="0.3")
            label += f"   (r = {r:.2f})"
        ax.set_title(label, y=1, pad=16, fontsize="medium")  # above the axis's power of ten
        ax.set(xlabel="Mean", ylim=(0, None))
        ax.locator_params(nbins=4)
        ax.ticklabel_format(scilimits=(-2, 4))
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("Standard deviation")
    return axes
