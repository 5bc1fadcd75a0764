"""Plots of a fit: profiles, contours and diagnostics."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from pmglmm.families.mixing import get_mixing
from pmglmm.inference.fitted import Fitted, critical_value
from pmglmm.inference.prediction.rows import locate
from pmglmm.inference.profile import Profile
from pmglmm.inference.residuals import find_residuals

PANEL = (3.6, 3.0)  # inches
PROFILE_POINTS, CONTOUR_POINTS = 21, 15
CONTOUR_LEVELS = (0.5, 0.8, 0.95, 0.99)
ENDLESS_REACH = 20.0  # first steps of a profile, that show a side which has no limit
MOST_POINTS = 5000  # of a scatter plot; more only hide each other
N_BINS = 10
N_REPLICATES = 250


def _panels(count: int, n_columns: int) -> np.ndarray:
    import matplotlib.pyplot as plt

    if not count:
        raise ValueError("There is nothing to plot. Name at least one parameter.")
    n_columns = min(count, n_columns)
    n_rows = math.ceil(count / n_columns)
    figure = plt.figure(figsize=(PANEL[0] * n_columns, PANEL[1] * n_rows), layout="constrained")
    return np.array([figure.add_subplot(n_rows, n_columns, i + 1) for i in range(count)])


def plain_text(label: str) -> str:
    """Matplotlib reads text between dollars as mathematics."""
    return label.replace("$", r"\$")


def _axis(profile: Profile, place: int, root: float, count: int) -> np.ndarray:
    if place in profile.estimate.unidentified:
        raise ValueError(
            f"The design cannot identify {profile.estimate.parameters.full_labels[place]}, so it "
            "has no profile to plot. Name other parameters, or simplify the model."
        )
    ends = np.array([profile.limit(place, side, root) for side in (-1, 1)])
    fallback = profile.values[place] + ENDLESS_REACH * profile.steps[place] * np.array([-1, 1])
    low, high = np.clip(np.where(np.isfinite(ends), ends, fallback), *profile.bounds[:, place])
    return np.linspace(low, high, count)


def plot_profile(fitted: Fitted, parameters: str | Iterable[str], level: float) -> np.ndarray:
    root, places, profile = float(critical_value(level)), fitted.select(parameters), Profile(fitted)
    axes = _panels(len(places), 3)
    for ax, place in zip(axes, places, strict=True):
        at, drop = profile.grid([place], [_axis(profile, place, 1.3 * root, PROFILE_POINTS)]).T
        ax.plot(at, 2 * drop)
        ax.axhline(root**2, color="0.4", linestyle="--", linewidth=1, label=f"{100 * level:g}%")
        for side in (-1, 1):
            if math.isfinite(limit := profile.limit(place, side, root)):
                ax.vlines(limit, 0, root**2, color="0.4", linestyle=":", linewidth=1)
        label = plain_text(fitted.estimate.parameters.full_labels[place])
        ax.set(xlabel=label, ylabel="Rise in deviance", ylim=(0, None))
        ax.locator_params(axis="x", nbins=5)
    axes[0].legend(frameon=False, loc="upper center")
    return axes


def plot_contour(fitted: Fitted, x: str, y: str) -> Any:
    places, profile = fitted.select([x, y]), Profile(fitted)
    if len(places) != 2:
        raise ValueError(f'"{x}" and "{y}" must each name one parameter, and not the same one.')
    drops = -np.log1p(-np.array(CONTOUR_LEVELS))  # half a χ² with two degrees of freedom
    spans = [_axis(profile, i, 1.05 * math.sqrt(2 * drops[-1]), CONTOUR_POINTS) for i in places]
    first, second, drop = np.moveaxis(profile.grid(places, spans), -1, 0)
    (ax,) = _panels(1, 1)
    ax.figure.set_size_inches(5.0, 4.2)
    # The root is nearly a cone, so lines between nodes follow it closely.
    lines = ax.contour(first, second, np.sqrt(drop), np.sqrt(drops), colors="C0")
    ax.clabel(lines, fmt={a: f"{b:.0%}" for a, b in zip(lines.levels, CONTOUR_LEVELS, strict=True)})
    ax.plot(*profile.values[places], "k+", clip_on=False)
    labels = [plain_text(fitted.estimate.parameters.full_labels[i]) for i in places]
    ax.set(xlabel=labels[0], ylabel=labels[1], title="Joint confidence regions")
    return ax


def _positions(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


def thinned(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, MOST_POINTS).astype(int))


def _residual_panels(axes: np.ndarray, eta: np.ndarray, scores: np.ndarray) -> None:
    shown, order = thinned(len(scores)), np.argsort(eta, kind="stable")
    normal = get_mixing("normal").quantile(_positions(len(scores)))
    axes[0].plot(normal[shown], np.sort(scores)[shown], ".", markersize=3)
    axes[0].axline((0, 0), slope=1, color="0.4", linewidth=1)
    axes[0].set(xlabel="Normal quantile", ylabel="Quantile residual", title="Distribution")
    axes[1].plot(eta[order[shown]], scores[order[shown]], ".", markersize=3, alpha=0.4)
    edges = np.unique(np.quantile(eta, np.linspace(0, 1, N_BINS + 1)[:-1]))
    bins = np.searchsorted(edges, eta, side="right")
    groups = [bins == i for i in np.unique(bins)]
    quartiles = np.array([np.quantile(scores[rows], [0.25, 0.5, 0.75]) for rows in groups])
    axes[1].plot([eta[rows].mean() for rows in groups], quartiles, "C1.-")
    for height in get_mixing("normal").quantile(np.array([0.25, 0.5, 0.75])):
        axes[1].axhline(height, color="0.4", linestyle="--", linewidth=1)
    axes[1].set(xlabel="Linear predictor", ylabel="Quantile residual", title="Quartiles")


def _quartile_line(ax: Any, modes: np.ndarray, mixing: str) -> None:
    """Modes are shrunk towards zero, so a line with the slope `sd` would be too steep."""
    shares = np.array([0.25, 0.75])
    first, third = zip(get_mixing(mixing).quantile(shares), np.quantile(modes, shares), strict=True)
    ax.axline(first, third, color="0.4", linewidth=1)


def plot_diagnostics(fitted: Fitted, random_seed: Any) -> np.ndarray:
    """Residuals against the predictor without effects, which themselves depend on the response."""
    values, parameters = fitted.estimate.values, fitted.estimate.parameters
    scores = find_residuals(fitted, "quantile", N_REPLICATES, random_seed)
    eta = locate(fitted, fitted.problem, "typical", values)[0]
    labels = [label for term in fitted.problem.terms for label in term.covariance.effect_labels]
    axes = _panels(2 + len(labels), 2 if len(labels) == 2 else 3)
    _residual_panels(axes, eta if eta.ndim == 1 else eta[:, 0], scores)
    if not labels:
        return axes
    found = fitted.integrator.effects(eta, parameters.scale(values), fitted.aux(values))
    columns = [pair for one in found for pair in zip(one.mode.T, one.sd.T, strict=True)]
    for ax, label, (mode, sd) in zip(axes[2:], labels, columns, strict=True):
        shown = thinned(len(mode))
        at, order = (
            get_mixing(fitted.mixing).quantile(_positions(len(mode))),
            np.argsort(mode)[shown],
        )
        bars = np.where(np.isfinite(sd), sd, np.nan)[order]
        ax.errorbar(at[shown], mode[order], bars, fmt=".", markersize=4, ecolor="0.8", elinewidth=1)
        _quartile_line(ax, mode, fitted.mixing)
        ax.set(title=plain_text(label), ylabel="Effect: mode ± sd")
        ax.set_xlabel(f"{fitted.mixing.capitalize()} quantile")
    return axes
