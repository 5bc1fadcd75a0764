"""The kernel that refits replicates of a response, without and with an intercept per cluster."""

import math
from typing import NamedTuple

import numpy as np

from pmglmm.kernels import intercept, profile
from pmglmm.kernels.family_calls import whole
from pmglmm.kernels.tiles import Tiles
from pmglmm.simd import (
    LANES,
    Floats,
    Integers,
    Kernel,
    Vectors,
    caller,
    cast,
    gather,
    helper,
    inline,
    lane_sum,
    lanes,
    present,
    unpacker,
)

POOLED, FIXED, RANDOM = range(3)  # the models
# Of the Newton decrement. The gain that the next step predicts is added, so a log-likelihood errs
# by about 1e-6, or by half of this where it rises for ever.
TOLERANCE = 1e-4
TRUSTED, NOISE = 1e-2, 1e-3  # below that decrement, a fall of this size is the quadrature's noise
ALIASED = 1e-11  # a pivot below this share of its diagonal entry is rounding error
EMPTY = 1e-20  # and so is one below this, per row
MAX_STEPS, MAX_HALVINGS = 100, 20
FIRST_REACH = 2.0  # the longest first move of any coordinate, in large changes of eta
UNLIKE = 2.0  # the clusters' mean squared information, over the square of their mean
# In large changes of eta: beyond the first, a binary response can have a higher peak at the second.
SUSPECT_SD, VAST_SD = 2.0, 40.0
LOGLIK, GRADIENT = profile.LOGLIK, profile.GRADIENT


class Rows(NamedTuple):
    """What moves with a row when rows are permuted. `trials` and `offset` may be absent."""

    n: int
    trials: Floats
    offset: Floats
    columns: Floats  # (p, n) the working design


class Job(NamedTuple):
    """One thread's work space. The kernel overwrites `tiles`, which the plans share."""

    tiles: Tiles
    rows: Rows
    model: int  # FIXED or RANDOM
    profile_address: int
    integrate_address: int
    pooled_plan: Integers
    plan: Integers  # of `model`
    unit: float  # a large change in eta
    p: int
    x: Vectors
    offset: Floats
    start: Floats  # (p,) near the pooled fit
    state: Vectors  # as `profile` takes it
    room: Vectors
    numbers: Floats  # `numbers_needed` of them
    places: Integers  # (LANES,)


_read_job, _integrate = unpacker(Job), caller(intercept.integrate.function)
_SKIP = intercept.GRADIENT - GRADIENT  # the sums that only `integrate` has


def numbers_needed(p: int) -> int:
    return 3 * (p + 1) + _SKIP + profile.n_sums(p + 1, 0)


@helper
def _load(job: Job, y: Floats, side: Floats, source: Integers) -> None:
    """Fill the tiles from `y`, and from the rows at `source` if they are permuted."""
    tiles, rows = job.tiles, job.rows
    for t in range(tiles.n_tiles):
        agreement = size = lanes(0.0)
        for slot in range(tiles.start[t], tiles.start[t + 1]):
            places = tiles.row + slot * LANES
            if present(source):
                for lane in range(LANES):
                    job.places[lane] = source[places[lane]]
                places = job.places
                for c in range(job.p):
                    job.x[slot * job.p + c] = gather(rows.columns + c * rows.n, places, 1)
                if present(rows.trials):
                    tiles.trials[slot] = gather(rows.trials, places, 1)
            tiles.y[slot] = gather(y, places, 1)
            weight = tiles.weight[tiles.weight_start[t] + slot - tiles.start[t]]
            agreement += weight * gather(side, places, 1)
            size += weight
        agreement = whole(t < tiles.n_spread, agreement) / whole(t < tiles.n_spread, size)
        tiles.side[t] = np.where(np.abs(agreement) == 1.0, agreement, 0.0)
    if present(source) and present(rows.offset):
        for i in range(rows.n):
            job.offset[i] = rows.offset[source[i]]


@inline
def _evaluate(job: Job, model: int, point: Floats, sums: Floats) -> None:
    """Write the log-likelihood, its gradient and its Hessian's lower triangle to `sums`."""
    none, p = cast(0, sums), job.p
    if model == RANDOM:
        doubtful = _integrate(
            job.integrate_address,
            (job.plan, 0, job.tiles.n_tiles, 2, job.offset, job.x, p, point, point + p, 0, none,
             job.room, sums + -_SKIP, none, none, none, none, none),
        )  # fmt: skip
        sums[LOGLIK] = np.nan if doubtful else sums[intercept.LOGLIK - _SKIP]
    else:
        plan = job.plan if model == FIXED else job.pooled_plan
        profile.call_profile(
            job.profile_address,
            (plan, 2, job.offset, job.x, p, point, none, job.room, job.state, sums, none, none,
             none),
        )  # fmt: skip


@helper
def _newton_step(n: int, sums: Floats, least: float, step: Floats) -> tuple[float, bool]:
    """Solve by LDLᵀ, in place. Returns the decrement, and whether the function is concave.

    An aliased coordinate stays put. One that bends upwards moves by at least a standard error.
    """
    gradient, lower = sums + GRADIENT, sums + (GRADIENT + n)
    decrement, concave = 0.0, True
    for i in range(n):
        row = lower + i * (i + 1) // 2
        diagonal = pivot = -row[i]
        slope = gradient[i]
        for j in range(i):
            other, value = lower + j * (j + 1) // 2, -row[j]
            for k in range(j):
                value -= row[k] * other[k]
            row[j] = value
        for j in range(i):
            factor = row[j] * lower[j * (j + 3) // 2]
            pivot -= factor * row[j]
            slope -= factor * gradient[j]
            row[j] = factor
        inverse = 0.0 if abs(pivot) <= ALIASED * abs(diagonal) + least else 1.0 / abs(pivot)
        row[i], gradient[i], step[i] = inverse, slope, slope * inverse
        if inverse > 0.0 and pivot < 0.0:
            concave = False
            step[i] = math.copysign(max(abs(step[i]), math.sqrt(inverse)), slope)
        decrement += slope * step[i]
    for i in range(n - 1, 0, -1):
        for j in range(i):
            step[j] -= lower[i * (i + 1) // 2 + j] * step[i]
    return decrement, concave


@helper
def _climb(job: Job, model: int) -> float:
    """The maximum, or NaN. It starts from the point at `job.numbers`, and leaves its last there."""
    point, n = job.numbers, job.p + (model == RANDOM)
    trial, step, sums = point + (job.p + 1), point + 2 * (job.p + 1), point + 3 * (job.p + 1)
    sums = sums + _SKIP
    value, decrement, fraction, reach = -np.inf, 0.0, 0.0, FIRST_REACH * job.unit
    for i in range(n):
        step[i] = 0.0
    allowed = 0.0
    for _ in range(MAX_STEPS):
        for halvings in range(MAX_HALVINGS + 1):
            if halvings == MAX_HALVINGS:
                return np.nan
            for i in range(n):
                moved = point[i] + fraction * step[i]
                trial[i] = abs(moved) if i == job.p else moved  # the likelihood is even in sd
            _evaluate(job, model, trial, sums)
            if sums[LOGLIK] - value > 1e-4 * fraction * decrement - allowed:
                break
            fraction *= 0.4
        value = sums[LOGLIK]
        decrement, concave = _newton_step(n, sums, EMPTY * job.rows.n, step)
        length = 0.0
        for i in range(n):
            point[i], length = trial[i], max(length, abs(step[i]))
        if concave and decrement < TOLERANCE:
            return value + 0.5 * decrement
        allowed = NOISE if model == RANDOM and concave and decrement < TRUSTED else 0.0
        fraction = min(1.0, reach / length)
        reach *= 2.0 if length > reach else 1.0
    return np.nan


@helper
def _starts_of_sd(job: Job) -> tuple[float, int]:
    """After a pooled fit: the sd whose square is a standard error above zero, and a count of peaks.

    The best-informed clusters set that value. Far smaller ones can add a peak further out.
    """
    width = profile.FALL + job.p
    count = total = square = lanes(0.0)
    for t in range(job.tiles.n_tiles):
        copies, information = job.tiles.copies[t], job.state[t * width + profile.INFORMATION]
        count += copies
        total += copies * information
        square += copies * information * information
    unlike = lane_sum(square) * lane_sum(count) > UNLIKE * lane_sum(total) ** 2
    return min(job.unit, math.sqrt(math.sqrt(2.0 / lane_sum(square)))), 1 + unlike


@Kernel
def refit(
    words: Integers, n_replicates: int, y: Floats, side: Floats, source: Integers, out: Floats
) -> int:
    """Write each replicate's likelihood-ratio statistic to `out`, or NaN if a fit fails.

    `words` is a packed `Job`. Either `y` and `side`, as `Family.side` gives it, are
    (n_replicates, n_rows); or they are (n_rows,), and `source` has a permutation per replicate.
    """
    job = _read_job(words)
    for r in range(n_replicates):
        first = r * job.rows.n
        if present(source):
            _load(job, y, side, source + first)
        else:
            _load(job, y + first, side + first, source)
        for c in range(job.p):
            job.numbers[c] = job.start[c]
        # The pooled fit also leaves a state that starts every intercept at zero.
        best = pooled = _climb(job, np.int64(POOLED))  # type: ignore  # a literal compiles twice
        near, n_peaks = _starts_of_sd(job)
        for peak in range(n_peaks if job.model == RANDOM else 1):
            job.numbers[job.p] = job.unit if peak else near
            best = np.maximum(best, _climb(job, job.model))
        if job.model == RANDOM and SUSPECT_SD < job.numbers[job.p] / job.unit < VAST_SD:
            stretch = VAST_SD * job.unit / job.numbers[job.p]
            for c in range(job.p + 1):
                job.numbers[c] *= stretch
            best = np.maximum(best, _climb(job, job.model))
        out[r] = 2.0 * (best - pooled)
    return 0
