"""Directions in which the coefficients can run to infinity while no row's fit gets worse.

Albert and Anderson (1984) define separation. Finding it is a linear programme.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.families import Family
from pmglmm.problem import Problem
from pmglmm.stacking import first_block, n_blocks

SLACK = 1e-8  # a margin below this, for unit rows and a direction in the unit box, is zero
SOLVER_TOLERANCE = 1e-10  # the finest that HiGHS takes
NULL_TOLERANCE = 1e-9  # of a singular value, relative to the largest
ROWS_PER_ROUND = 200  # that join the programme, which so stays small however many rows there are
MOST_TRIED = 12  # coefficients whose part in a separation is tested, at one programme each


class Separation(NamedTuple):
    rows: np.ndarray  # a mask of those whose fit improves for ever
    complete: bool
    culprits: list[str]  # coefficients that suffice to separate those rows
    undetermined: np.ndarray  # a mask of the coefficients that the other rows do not fix


def null_space(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span it."""
    if not matrix.size:
        return np.eye(matrix.shape[1])
    _, sizes, axes = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    return axes[np.count_nonzero(sizes > NULL_TOLERANCE * max(sizes[0], 1.0)) :].T


def _best_direction(margins: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Maximise `gain @ d` within the unit box, with `margins @ d >= 0`."""
    from scipy.optimize import linprog

    used, direction = np.zeros(len(margins), dtype=bool), np.sign(gain)
    while True:
        found = np.where(used, 0.0, margins @ direction)
        worst = np.argsort(found)[:ROWS_PER_ROUND]
        if found[worst[0]] >= -SLACK / 10:
            return direction
        used[worst] = True
        options = {"primal_feasibility_tolerance": SOLVER_TOLERANCE}
        zero = np.zeros(used.sum())
        solved = linprog(-gain, -margins[used], zero, bounds=(-1, 1), options=options)
        if solved.x is None:
            return np.zeros_like(gain)
        direction = solved.x


def _strict(margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All margins that can be positive while none is negative, and a direction that does it."""
    strict, total = np.zeros(len(margins), dtype=bool), np.zeros(margins.shape[1])
    while margins.size and not strict.all():
        rest = margins[~strict]
        direction = _best_direction(rest, rest.mean(axis=0))
        gained = rest @ direction > SLACK
        if not gained.any():
            break
        # Enough of the earlier directions keeps their margins positive, so those can be set aside.
        strict[np.flatnonzero(~strict)[gained]] = True
        total += direction
    return strict, total


def _constraints(problem: Problem, family: Family) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Margins that must not fall, the row of each, and combinations that must stay as they are.

    Their columns are the working coefficients, and then any thresholds.
    """
    block, response = first_block(problem), problem.response
    x = block.basis.apply(block.x)
    if family.response_kind == "categories":  # the row's own category against each other one
        y, axes = response.y.astype(np.int64), np.eye(n_blocks(problem) + 1)[:, 1:]
        rows, other = np.nonzero(y[:, None] != np.arange(len(axes)))
        margins = ((axes[y[rows]] - axes[other])[:, :, None] * x[rows, None]).reshape(len(rows), -1)
        return margins, rows, margins[:0]
    if family.response_kind == "ordered":
        y = response.y.astype(np.int64)
        steps = np.eye(len(family.aux_labels))
        above, below = np.flatnonzero(y > 0), np.flatnonzero(y < len(steps))
        margins = np.block([[x[above], -steps[y[above] - 1]], [-x[below], steps[y[below]]]])
        return margins, np.concatenate([above, below]), margins[:0]
    side = family.side(response.y, 1.0 if response.trials is None else response.trials)
    rows = np.flatnonzero(side)
    return x[rows] * side[rows, None], rows, x[side == 0]


def find_separation(problem: Problem, family: Family) -> Separation | None:
    """None if every direction of the coefficients is bounded by some row."""
    margins, rows, level = _constraints(problem, family)
    margins /= np.maximum(np.linalg.norm(margins, axis=1, keepdims=True), SLACK)
    free = null_space(level)
    strict, direction = _strict(margins @ free)
    if not strict.any():
        return None

    names, to_coef = problem.coef_names, problem.basis.to_coef
    readers = np.zeros((len(names), margins.shape[1]))  # each reads a coefficient off a direction
    readers[:, : len(names)] = to_coef / np.linalg.norm(to_coef, axis=1, keepdims=True)
    open_directions = null_space(np.vstack([level, margins[~strict]]))
    undetermined = np.linalg.norm(readers @ open_directions, axis=1) > np.sqrt(SLACK)

    own = first_block(problem).basis
    suspects = [
        int(j) for j in np.flatnonzero(undetermined) if j % len(own.center) != own.intercept
    ]
    suspects.sort(key=lambda j: abs(readers[j] @ free @ direction))
    cleared: list[int] = []
    for j in suspects[:MOST_TRIED]:
        without = open_directions @ null_space(readers[[*cleared, j]] @ open_directions)
        if _strict(margins[strict] @ without)[0].all():
            cleared.append(j)
    culprits = sorted(set(suspects) - set(cleared)) or np.flatnonzero(undetermined).tolist()
    separated = np.bincount(rows[strict], minlength=problem.n_rows) > 0
    complete = bool(strict.all() and not len(level))
    return Separation(separated, complete, [names[j] for j in culprits], undetermined)
