"""The search for a cluster's mode by Newton's steps, and what keeps it from diverging.

On a line the sign of the gradient brackets the mode, so no value is needed. In several dimensions
nothing does, and a step is kept only if the value gains.
"""

from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler import Mask, Vec, any_lane, lanes, subroutine
from pmglmm.compiler.expressions import evaluate
from pmglmm.families.mixing import Mixing
from pmglmm.integration.sums.calls import Clusters, derivatives

MAX_STEPS = 200  # doubling and then halving, enough for a root 1e25 away
FIRST_REACH = 4.0  # on the scale of eta; a longer first step trusts the curvature too far
VALUE_NOISE = 1e-11  # a relative fall that may be rounding error, and so rejects no step
LEAST_PIVOT = 0.01  # of the curvature, which is at least 1 if the likelihood is log-concave
BACKTRACK = 0.3  # what is left of a step that loses
LOWEST = -1e300
# Squared steps at which a search in several dimensions ends. Only Gauss-Hermite's value moves with
# the mode, and its search takes one step more.
EXACT_ASCENT, ROUGH_ASCENT = 1e-9, 0.1
# The same on a line, as lengths. Halley's method cubes them.
EXACT_MODE, ROUGH_MODE = 3e-4, 0.3


def mixing_terms(mixing: Mixing, u: Vec, *orders: int) -> tuple[Vec, ...]:
    """Derivatives of the mixing distribution's log-density. That of order 0 is itself."""
    density = mixing.density
    wanted = [density.in_predictor()[order] for order in orders]
    return tuple(map(lanes, evaluate(wanted, {density.predictors[0]: u})))


class LineMode(NamedTuple):
    """The peak of the integrand on a line, and the summed derivatives of the rows there."""

    u: Vec  # NaN if none was found
    first: Vec
    second: Vec
    third: Vec


def curvature_at(mixing: Mixing, sd: Vec, mode: LineMode) -> Vec:
    return -sd * sd * mode.second - mixing_terms(mixing, mode.u, 2)[0]


class Bracket(NamedTuple):
    at: Vec
    low: Vec
    high: Vec
    last: Vec  # the length of the last move


def _advance(bracket: Bracket, gradient: Vec, step: Vec, limit: Vec, done: Mask) -> Bracket:
    """Take `step` if it is short and in the bracket. Else bisect, or leap uphill."""
    low = np.where(gradient > 0.0, bracket.at, bracket.low)
    high = np.where(gradient < 0.0, bracket.at, bracket.high)
    target = bracket.at + step
    good = (np.abs(step) <= limit * bracket.last) & (target >= low) & (target <= high)
    leap = bracket.at + np.where(gradient > 0.0, 2.0, -2.0) * bracket.last
    target = np.where(good | done, target, np.where(high - low < np.inf, 0.5 * (low + high), leap))
    return Bracket(target, low, high, np.abs(target - bracket.at))


@subroutine
def find_mode(
    clusters: Clusters, mixing: Mixing | None, sd: Vec, start: Vec, tolerance: float
) -> LineMode:
    """Halley's method, until a step is below `tolerance` peak widths and units of eta.

    That last step is taken too, so the error is about the cube of `tolerance`. The derivatives
    are those before it. Without a mixing distribution, it is the likelihood's own mode.
    """
    reach = 0.5 * FIRST_REACH / np.maximum(sd, 1e-9)
    bracket = Bracket(start, lanes(-np.inf), lanes(np.inf), reach)
    limit, first, second, third = lanes(2.0), start, start, start
    moving = start == start
    for _ in range(MAX_STEPS):
        first, second, third = derivatives(clusters, sd * bracket.at)
        gradient, curvature, skew = sd * first, -sd * sd * second, sd * sd * sd * third
        if mixing is not None:
            prior = mixing_terms(mixing, bracket.at, 1, 2, 3)
            gradient, curvature, skew = gradient + prior[0], curvature - prior[1], skew + prior[2]
        newton = gradient / curvature
        step = gradient / np.maximum(curvature - 0.5 * newton * skew, 0.5 * curvature)
        squared = newton * newton * np.maximum(curvature, sd * sd)
        near = (curvature > 0.0) & (squared < tolerance * tolerance)
        stuck = ~moving | ~(np.abs(gradient) > 0.0) | (bracket.last <= 1e-15 * np.abs(bracket.at))
        bracket = _advance(bracket, gradient, np.where(stuck, 0.0, step), limit, near | stuck)
        moving, limit = ~(near | stuck), lanes(0.6)
        if not any_lane(moving):
            break
    return LineMode(np.where(moving, np.nan, bracket.at), first, second, third)


class Ascent(NamedTuple):
    """The state of a search in several dimensions, in lanes or for one cluster."""

    best: Any = LOWEST
    reach: Any = FIRST_REACH  # the most that a step may change a predictor


def judge(ascent: Ascent, value: Any, decrement: Any, move: Any, tolerance: float) -> tuple:
    """Judge a point, from which Newton's step has this decrement and changes eta by `move`.

    Returns the new state, whether to keep the point, the share of that step to take from it, and
    whether the search goes on. If the point is not kept, the last step shrinks by `BACKTRACK`.
    """
    # A flat likelihood has a wide peak, in which a step can be short and yet change eta much.
    near = (np.maximum(decrement, move * move) < tolerance) & (value > LOWEST)
    kept = near | (value >= ascent.best - VALUE_NOISE * (1.0 + np.abs(ascent.best)))
    share, best = np.minimum(ascent.reach / move, 1.0), np.where(kept, value, ascent.best)
    reach = ascent.reach * np.where(kept, np.where(share < 1.0, 2.0, 1.0), 0.5)
    return Ascent(best, reach), kept, share, ~near & (best > LOWEST)
