"""Directions in which the coefficients can run to infinity while no row's fit gets worse.

Albert and Anderson (1984) define separation. Finding it is a linear programme.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.core.problem import Problem
from pmglmm.core.unrolling import unrolled_design
from pmglmm.families import Family
from pmglmm.integration.partitions.problem import OnePart, Part, Parts, added, parts_of

SLACK = 1e-8  # a margin below this, for unit rows and a direction in the unit box, is zero
SOLVER_TOLERANCE = 1e-10  # the finest that HiGHS takes
NULL_TOLERANCE = 1e-9  # of a singular value, relative to the largest
ROWS_PER_ROUND = 200  # that join the programme, which so stays small however many rows there are
MOST_TRIED = 12  # coefficients whose part in a separation is tested, at one programme each


class Separation(NamedTuple):
    n_rows: int  # whose fit improves for ever
    rows: np.ndarray | None  # a mask of them, unless they are in partitions
    complete: bool
    culprits: list[str]  # coefficients that suffice to separate those rows
    undetermined: np.ndarray  # a mask of the coefficients that the other rows do not fix


def null_space(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span it."""
    if not matrix.size:
        return np.eye(matrix.shape[1])
    _, sizes, axes = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    return axes[np.count_nonzero(sizes > NULL_TOLERANCE * max(sizes[0], 1.0)) :].T


class _Choice(NamedTuple):
    """Some of the margins, told by directions (as rows) so that any partition can find its own.

    They are positive along none of `without`, and along one of `among` if that is given.
    """

    without: np.ndarray
    among: np.ndarray | None = None

    def of(self, part: Part) -> np.ndarray:
        margins = _margins(part)[0]
        chosen = ~_gain(margins, self.without)
        return margins[chosen if self.among is None else chosen & _gain(margins, self.among)]


def _gain(margins: np.ndarray, directions: np.ndarray) -> np.ndarray:
    return (margins @ directions.T > SLACK).any(axis=1)


def _total(part: Part, choice: _Choice) -> tuple[np.ndarray, int]:
    margins = choice.of(part)
    return margins.sum(axis=0), len(margins)


def _lowest(margins: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return margins[np.argsort(margins @ direction)[:ROWS_PER_ROUND]]


def _worst(part: Part, choice: _Choice, direction: np.ndarray) -> np.ndarray:
    return _lowest(choice.of(part), direction)


def _span(part: Part, choice: _Choice | None) -> np.ndarray:
    """A few rows that span the combinations that must stay, and the chosen margins."""
    level = _margins(part)[2]
    rows = level if choice is None else np.vstack([level, choice.of(part)])
    return np.linalg.qr(rows, mode="r") if rows.size else rows[:0]


def _separated(part: Part, directions: np.ndarray) -> np.ndarray:
    margins, rows, _ = _margins(part)
    return np.bincount(rows[_gain(margins, directions)], minlength=part.problem.n_rows) > 0


def _count_separated(part: Part, directions: np.ndarray) -> int:
    return int(_separated(part, directions).sum())


def _best_direction(
    parts: Parts, choice: _Choice, axes: np.ndarray, gain: np.ndarray
) -> np.ndarray:
    """Maximise `gain @ d` within the unit box, with `margins @ axes @ d >= 0`."""
    from scipy.optimize import linprog

    used, direction = np.empty((0, len(gain))), np.sign(gain)
    while True:
        found = np.vstack(parts.map(_worst, choice, axes @ direction))
        worst = _lowest(found @ axes, direction)
        # What the solver left of the margins in use is no reason for another round.
        if worst[0] @ direction >= (used @ direction).min(initial=0.0) - SLACK / 10:
            return direction
        used = np.vstack([used, worst])
        options = {"primal_feasibility_tolerance": SOLVER_TOLERANCE}
        solved = linprog(-gain, -used, np.zeros(len(used)), bounds=(-1, 1), options=options)
        if solved.x is None:
            return np.zeros_like(gain)
        direction = solved.x


def _strict(
    parts: Parts, axes: np.ndarray, among: np.ndarray | None = None
) -> tuple[np.ndarray, bool]:
    """Directions within `axes` that raise every margin that can rise while none falls.

    Also whether that is all of them.
    """
    choice = _Choice(np.empty((0, len(axes))), among)
    total, n_left = added(parts.map(_total, choice))
    while n_left and axes.size:
        direction = axes @ _best_direction(parts, choice, axes, total @ axes / n_left)
        # Enough of the earlier directions keeps their margins positive, so those can be set aside.
        rest = choice._replace(without=np.vstack([choice.without, direction]))
        total, n_rest = added(parts.map(_total, rest))
        if n_rest == n_left:
            break
        choice, n_left = rest, n_rest
    return choice.without, not n_left


def _margins(part: Part) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_constraints`, with margins of unit length."""

    def make() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        margins, rows, level = _constraints(part.problem, part.family)
        margins /= np.maximum(np.linalg.norm(margins, axis=1, keepdims=True), SLACK)
        return margins, rows, level

    return part.keep("margins", make)


def _constraints(problem: Problem, family: Family) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Margins that must not fall, the row of each, and combinations that must stay as they are.

    Their columns are the working coefficients, and then any thresholds.
    """
    response, n_predictors = problem.response, len(problem.predictors)
    if not family.has_categories:
        x, side = unrolled_design(problem), family.sides(response.y, **response.columns).ravel()
        rows = np.flatnonzero(side)
        return x[rows] * side[rows, None], rows // n_predictors, x[side == 0]
    x = problem.predictors[0].basis.apply(problem.predictors[0].x)
    if not family.ordered:  # the row's own category against each other one
        y, axes = response.y.astype(np.int64), np.eye(n_predictors + 1)[:, 1:]
        rows, other = np.nonzero(y[:, None] != np.arange(len(axes)))
        margins = ((axes[y[rows]] - axes[other])[:, :, None] * x[rows, None]).reshape(len(rows), -1)
        return margins, rows, margins[:0]
    y, steps = response.y.astype(np.int64), family.threshold_slopes
    others = np.arange(x.shape[1], len(problem.coef_names))  # which are held as they are
    x = np.pad(x, ((0, 0), (0, len(others))))
    above, below = np.flatnonzero(y > 0), np.flatnonzero(y < len(steps))
    margins = np.block([[x[above], -steps[y[above] - 1]], [-x[below], steps[y[below]]]])
    return margins, np.concatenate([above, below]), np.eye(margins.shape[1])[others]


def find_separation(problem: Problem, family: Family) -> Separation | None:
    """None if every direction of the coefficients is bounded by some row."""
    parts = parts_of(problem, family)
    level = np.vstack(parts.map(_span, None))
    directions, all_strict = _strict(parts, null_space(level))
    if not len(directions):
        return None

    names, to_coef = problem.coef_names, problem.basis.to_coef
    readers = np.zeros((len(names), level.shape[1]))  # each reads a coefficient off a direction
    readers[:, : len(names)] = to_coef / np.linalg.norm(to_coef, axis=1, keepdims=True)
    open_directions = null_space(np.vstack(parts.map(_span, _Choice(directions))))
    undetermined = np.linalg.norm(readers @ open_directions, axis=1) > np.sqrt(SLACK)

    intercepts = [
        own.start + predictor.basis.intercept
        for predictor, own in zip(problem.predictors, problem.coef_slices, strict=True)
        if predictor.basis.intercept is not None
    ]
    suspects = [j for j in np.flatnonzero(undetermined).tolist() if j not in intercepts]
    suspects.sort(key=lambda j: abs(readers[j] @ directions.sum(axis=0)))
    cleared: list[int] = []
    for j in suspects[:MOST_TRIED]:
        without = open_directions @ null_space(readers[[*cleared, j]] @ open_directions)
        if _strict(parts, without, directions)[1]:
            cleared.append(j)
    culprits = sorted(set(suspects) - set(cleared)) or np.flatnonzero(undetermined).tolist()
    n_rows, complete = sum(parts.map(_count_separated, directions)), all_strict and not len(level)
    rows = _separated(parts.part, directions) if isinstance(parts, OnePart) else None
    return Separation(n_rows, rows, complete, [names[j] for j in culprits], undetermined)
