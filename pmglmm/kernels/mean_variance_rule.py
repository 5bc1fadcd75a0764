"""The integrand of one cluster of the mean-variance model: its peaks, and nodes that cover them.

With lengths in units of `sigma`, n rows whose residuals have mean m and a sum of squares W about
it, s = sd / sigma and k = kappa sd, the log of the integrand is, less a constant,

    g(u) = -u²/2 - n k u - Q p / 2,  where Q = W + n (m - s u)² and p = exp(-2 k u).

g is convex on one interval at most, so it has at most two peaks, one on either side.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pmglmm.simd import Floats, helper

MAX_NODES = 4096
MAX_STEPS = 400  # of a search: enough to double out to 1e50 and to halve back
MAX_ATTEMPTS = 8
LARGEST_LOG = 300.0  # of p, so that products with it stay finite
ROOT_TOLERANCE = 1e-7  # in widths of a peak; Newton's last step squares it
LONGEST_STEP = 0.25  # times 1 / k, so that no step jumps the cliff of exp(-p)
LEAST_DEPTH = 4.0  # of the rule for a peak that hardly counts
ALIASING = 2 * math.pi**2  # a normal density of width w, at step h, errs by exp(-2π²w²/h²)
ROUNDING = 64 * float(np.finfo(float).eps)  # of a difference of log terms, relative to their size
# NumPy scalars, since numba compiles a helper anew for each literal that it is called with.
OF_SLOPE: Any = np.False_
OF_BEND: Any = np.True_
FIRST: Any = np.int64(0)


class Cluster(NamedTuple):
    """Places are t = u - `origin`, which can resolve a peak far narrower than u's rounding."""

    n: float
    within: float  # W
    s: float
    k: float
    origin: float
    gap: float  # m - s u at t = 0


class Peak(NamedTuple):
    t: float
    height: float  # -inf if there is none
    width: float


@helper
def parts(f: Cluster, t: float) -> tuple[float, float, float, float]:
    """u, m - s u, Q and p."""
    u, gap = f.origin + t, f.gap - f.s * t
    log_p = -2.0 * f.k * u
    return u, gap, f.within + f.n * gap * gap, math.exp(min(log_p, LARGEST_LOG))


@helper
def height(f: Cluster, t: float) -> float:
    u, _, q, p = parts(f, t)
    return -0.5 * (u * u + q * p) - f.n * f.k * u


@helper
def slopes(f: Cluster, t: float) -> tuple[float, float, float]:
    """The first three derivatives of g."""
    u, gap, q, p = parts(f, t)
    k, pull, bend = f.k, f.n * f.s * gap, f.n * f.s * f.s
    return (
        (pull + k * q) * p - f.n * k - u,
        -(bend + 4.0 * k * pull + 2.0 * k * k * q) * p - 1.0,
        k * (6.0 * bend + 12.0 * k * pull + 4.0 * k * k * q) * p,
    )


@helper
def _root(f: Cluster, of_bend: bool, positive: float, negative: float, t: float) -> float:
    """Where g', or g'', is zero between places where it has either sign. Those may be infinite."""
    last = reach = 2.0 / (1.0 + abs(f.k))
    for _ in range(MAX_STEPS):
        first, second, third = slopes(f, t)
        value, slope = (second, third) if of_bend else (first, second)
        if value > 0.0:
            positive = t
        else:
            negative = t
        step = -value / slope
        if abs(step) * (abs(f.k) if of_bend else math.sqrt(abs(slope))) < ROOT_TOLERANCE:
            return t + step
        low, high = min(positive, negative), max(positive, negative)
        if not (low < t + step < high and abs(step) < 0.6 * last):
            reach *= 2.0
            leap = reach if t == low else -reach
            step = 0.5 * (low + high) - t if high - low < np.inf else leap
        if t + step == t:
            return t
        t, last = t + step, abs(step)
    return np.nan


@helper
def _peak(f: Cluster, low: float, high: float, start: float) -> Peak:
    t = _root(f, OF_SLOPE, low, high, start)
    return Peak(t, height(f, t), 1.0 / math.sqrt(abs(slopes(f, t)[1])))


@helper
def find_peaks(f: Cluster) -> tuple[Peak, Peak, float]:
    """The highest peak, the other one, and the place of the valley between them."""
    none, bend = Peak(0.0, -np.inf, 1.0), f.n * f.s * f.s
    # In x = k (u - m / s), Q p is a multiple of (x² + w) exp(-2x), which is convex if w >= 1/2.
    w = f.within * f.k * f.k / bend
    if w < 0.5 and f.k != 0.0:
        zero, reach = f.gap / f.s, math.sqrt(0.5 - w)
        most_convex = zero + (1.5 - math.sqrt(0.75 - w)) / f.k
        if slopes(f, most_convex)[1] > 0.0:
            a = _root(f, OF_BEND, most_convex, zero + (1.0 - reach) / f.k, most_convex)
            b = _root(f, OF_BEND, most_convex, zero + (1.0 + reach) / f.k, most_convex)
            left, right = min(a, b), max(a, b)
            if slopes(f, left)[0] < 0.0 < slopes(f, right)[0]:
                one = _peak(f, -np.inf, left, min(zero, left))
                other = _peak(f, right, np.inf, max(zero, right))
                valley = _root(f, OF_SLOPE, right, left, 0.5 * (left + right))
                first = one.height > other.height or math.isnan(one.t)  # a failure must show
                return (one, other, valley) if first else (other, one, valley)
    start = (f.n * f.s * f.gap - f.origin) / (1.0 + bend)  # the peak if k is 0
    return _peak(f, -np.inf, np.inf, start), none, np.nan


class Piece(NamedTuple):
    """Even steps about `center` cover it and `other`, and go on while the terms matter."""

    center: float
    other: float
    valley: float  # which they never cross; NaN if there is none to heed
    step: float
    floor: float  # of g


@helper
def _lay(f: Cluster, piece: Piece, shift: float, t: Floats, term: Floats, first: int) -> int:
    """Write places and heights in rising order from `first`, and return their end."""
    end, step = first, piece.step
    low, high = min(piece.center, piece.other), max(piece.center, piece.other)
    for way in (-1.0, 1.0):
        j = 0.5 * (way - 1.0)
        while end < MAX_NODES:
            at = piece.center + (j + shift) * step
            if (at - piece.valley) * (piece.center - piece.valley) < 0.0:
                break
            t[end], term[end] = at, height(f, at)
            end, j = end + 1, j + way
            if not (term[end - 1] > piece.floor or low <= at <= high):
                break
        for i in range((end - first) // 2 if way < 0.0 else 0):
            a, b = first + i, end - 1 - i
            t[a], t[b], term[a], term[b] = t[b], t[a], term[b], term[a]
    return end


@helper
def _trapezoid(
    f: Cluster, piece: Piece, shift: float, t: Floats, term: Floats, first: int
) -> tuple[int, bool]:
    """Shorten the step until no term adds an error above the floor. Also says if that failed.

    A term with the second difference d adds about exp(term - 2π²/d). Unless `shift` is NaN, the
    nodes are then laid again, that share of a step from the centre.
    """
    end, rough, step = first, 0.0, piece.step
    for _ in range(MAX_ATTEMPTS):
        piece = Piece(piece.center, piece.other, piece.valley, step, piece.floor)
        end, rough = _lay(f, piece, 0.25, t, term, first), 0.0
        for i in range(first + 1, end - 1):
            second = abs(term[i - 1] - 2.0 * term[i] + term[i + 1]) - ROUNDING * abs(term[i])
            rough = max(rough, max(second, 0.0) * (term[i] - piece.floor) / ALIASING)
        if rough <= 1.0 or end == MAX_NODES:
            break
        step *= max(0.9 / math.sqrt(rough), 0.4)
    if not math.isnan(shift):
        end = _lay(f, piece, shift, t, term, first)
    log_step = math.log(piece.step)
    for i in range(first, end):
        term[i] += log_step
    return end, rough > 1.0 or end == MAX_NODES


@helper
def accurate_rule(
    f: Cluster,
    peaks: tuple[Peak, Peak, float],
    depth: float,
    shift: float,
    t: Floats,
    term: Floats,
) -> tuple[int, bool]:
    """Places and log terms for a relative error of about exp(-depth): their number, and doubt.

    Peaks with a deep valley between them each get a step of their own.
    """
    top, other, valley = peaks
    share, longest = math.sqrt(0.7 * ALIASING / depth), LONGEST_STEP / abs(f.k)
    step = min(share * min(top.width, 1.0), longest)
    other_step = min(share * min(other.width, 1.0), longest)
    mass, other_mass = top.height + math.log(step), other.height + math.log(other_step)
    least = max(mass, other_mass) - depth
    floor, other_floor = least - math.log(step), least - math.log(other_step)
    if not other_mass > least:
        return _trapezoid(f, Piece(top.t, top.t, np.nan, step, floor), shift, t, term, FIRST)
    if height(f, valley) > min(floor, other_floor):
        both = Piece(top.t, other.t, np.nan, min(step, other_step), min(floor, other_floor))
        return _trapezoid(f, both, shift, t, term, FIRST)
    one = Piece(top.t, top.t, valley, step, min(floor, top.height - LEAST_DEPTH))
    two = Piece(other.t, other.t, valley, other_step, min(other_floor, other.height - LEAST_DEPTH))
    middle, doubtful = _trapezoid(f, one, shift, t, term, FIRST)
    end, also = _trapezoid(f, two, shift, t, term, middle)
    return end, doubtful or also
