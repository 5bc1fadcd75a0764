"""Searches along each cluster's effect, inside a bracket, so that they cannot diverge."""

from typing import NamedTuple

import numpy as np

from pmglmm import mixing
from pmglmm.kernels.family_calls import Clusters, slopes, values
from pmglmm.simd import Mask, Vec, any_lane, helper, inline, lanes

FLAT = -1  # in place of a mixing code: the likelihood alone
MAX_STEPS = 200  # doubling and then halving, enough for a root 1e25 away
FIRST_REACH = 4.0  # on the scale of eta; a longer first step trusts the curvature too far
CLIFF_TOLERANCE = 0.3  # on the log scale; nodes need only gather near the cliff
FAR = 1e8  # an effect at which a one-sided likelihood has reached its limit


class Search(NamedTuple):
    at: Vec
    low: Vec
    high: Vec
    last: Vec  # the length of the last move


class Mode(NamedTuple):
    """The peak of the integrand, and the summed derivatives of the rows there."""

    u: Vec  # NaN if none was found
    first: Vec
    second: Vec
    third: Vec


@inline
def _advance(search: Search, push: Vec, step: Vec, limit: Vec, done: Mask) -> Search:
    """Take `step` if it is short and in the bracket. Else bisect, or leap the way of `push`."""
    low = np.where(push > 0.0, search.at, search.low)
    high = np.where(push < 0.0, search.at, search.high)
    target = search.at + step
    good = (np.abs(step) <= limit * search.last) & (target >= low) & (target <= high)
    leap = search.at + np.where(push > 0.0, 2.0, -2.0) * search.last
    target = np.where(good | done, target, np.where(high - low < np.inf, 0.5 * (low + high), leap))
    return Search(target, low, high, np.abs(target - search.at))


@helper
def find_mode(clusters: Clusters, code: int, sd: Vec, start: Vec, tolerance: float) -> Mode:
    """Halley's method, until a step is below `tolerance` peak widths and units of eta.

    That last step is taken too, so the error is about the cube of `tolerance`. The derivatives
    are those before it.
    """
    search = Search(start, lanes(-np.inf), lanes(np.inf), 0.5 * FIRST_REACH / np.maximum(sd, 1e-9))
    limit, first, second, third = lanes(2.0), start, start, start
    moving = start == start
    for _ in range(MAX_STEPS):
        first, second, third = slopes(clusters, sd * search.at)
        push, bend, skew = sd * first, -sd * sd * second, sd * sd * sd * third
        if code != FLAT:
            prior = mixing.derivatives(code, search.at)
            push, bend, skew = push + prior[0], bend - prior[1], skew + prior[2]
        newton = push / bend
        step = push / np.maximum(bend - 0.5 * newton * skew, 0.5 * bend)
        near = (bend > 0.0) & (newton * newton * np.maximum(bend, sd * sd) < tolerance * tolerance)
        stuck = ~moving | ~(np.abs(push) > 0.0) | (search.last <= 1e-15 * np.abs(search.at))
        search = _advance(search, push, np.where(stuck, 0.0, step), limit, near | stuck)
        moving, limit = ~(near | stuck), lanes(0.6)
        if not any_lane(moving):
            break
    return Mode(np.where(moving, np.nan, search.at), first, second, third)


@helper
def value_at(clusters: Clusters, effect: Vec) -> Vec:
    spare = clusters.spare
    spare[0], spare[1] = effect, np.exp(effect)
    values(clusters, 1, spare, spare + 1, spare + 2)
    return spare[2]


@helper
def find_cliff(clusters: Clusters, side: Vec, start: Vec, bounded: bool) -> tuple[Vec, Vec]:
    """Where a one-sided likelihood has fallen to 1/e of its limit, and the width of that fall.

    If it may be `bounded` below too, the place is at most half way down. Lanes whose `side` is 0
    stay at `start`.
    """
    top, depth = value_at(clusters, side * FAR), lanes(1.0)
    if bounded:
        depth = np.minimum(depth, 0.5 * (top - value_at(clusters, -side * FAR)))
    search = Search(start, lanes(-np.inf), lanes(np.inf), lanes(0.5 * FIRST_REACH))
    limit, width = lanes(2.0), depth
    for _ in range(MAX_STEPS):
        fall = np.maximum(top - value_at(clusters, search.at), 0.0)
        slope = slopes(clusters, search.at)[0]
        miss, width = np.log(fall / depth), depth / np.abs(slope)
        moving = (np.abs(side * miss) > CLIFF_TOLERANCE) & (search.last > 1e-15 * np.abs(search.at))
        if not any_lane(moving):
            break
        step = np.where(moving, miss * fall / slope, 0.0)
        search, limit = _advance(search, side * miss, step, limit, ~moving), lanes(0.6)
    return search.at, width
