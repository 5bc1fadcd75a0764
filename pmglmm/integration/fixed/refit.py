"""The kernel that refits replicates of a response, without and with an intercept per cluster."""

from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler import (
    LANES,
    Floats,
    Integers,
    Kernel,
    Scratch,
    Vectors,
    gather,
    helper,
    inline,
    lane_sum,
    lanes,
    present,
)
from pmglmm.integration.fixed import kernels as profile
from pmglmm.integration.fixed.kernels import GRADIENT, LOGLIK, ProfileTask
from pmglmm.integration.intercept import kernels as intercept
from pmglmm.integration.intercept.tile import InterceptTask, Method
from pmglmm.integration.sums.calls import whole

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


class RefitTask(NamedTuple):
    """One thread's work. The kernel overwrites the tiles, which the three tasks share."""

    pooled: ProfileTask
    fixed: ProfileTask
    random: InterceptTask
    n_rows: int
    p: int
    data: Floats  # (n_columns, n_rows): the response's columns, which move with a permuted row
    columns: Floats  # (p, n_rows): and so does the working design
    given_offset: Floats  # and the offset, if any
    x: Vectors
    offset: Floats
    start: Floats  # (p,) near the pooled fit
    state: Vectors  # as `profile.total` takes it
    scratch: Vectors  # for that kernel, or for `intercept.total`


class RefitScratch(NamedTuple):
    point: Floats
    trial: Floats
    step: Floats
    totals: Floats
    places: Integers


def refit_scratch(scratch: Scratch, p: int) -> RefitScratch:
    here, there, step = (scratch.floats(p + 1) for _ in range(3))
    totals = scratch.floats(intercept.n_totals(p, 0, 2))
    return RefitScratch(here, there, step, totals, scratch.integers(LANES))


@helper
def _load(job: RefitTask, y: Floats, side: Floats, source: Integers, spare: Integers) -> None:
    """Fill the tiles from `y`, and from the rows at `source` if they are permuted."""
    tiles, n_rows = job.fixed.tiles, job.n_rows
    for t in range(tiles.end_tile):
        agreement = size = lanes(0.0)
        for slot in range(tiles.start[t], tiles.start[t + 1]):
            places = tiles.row + slot * LANES
            if present(source):
                for lane in range(LANES):
                    spare[lane] = source[places[lane]]
                places = spare
                for c in range(job.p):
                    job.x[slot * job.p + c] = gather(job.columns + c * n_rows, places, 1)
                for c in range(1, tiles.n_columns):
                    tiles.data[slot * tiles.n_columns + c] = gather(
                        job.data + c * n_rows, places, 1
                    )
            tiles.data[slot * tiles.n_columns] = gather(y, places, 1)
            weight = tiles.weight[tiles.weight_start[t] + slot - tiles.start[t]]
            agreement += weight * gather(side, places, 1)
            size += weight
        agreement = whole(t < tiles.n_spread, agreement) / whole(t < tiles.n_spread, size)
        tiles.side[t] = np.where(np.abs(agreement) == 1.0, agreement, 0.0)
    if present(source) and present(job.given_offset):
        for i in range(n_rows):
            job.offset[i] = job.given_offset[source[i]]


@inline
def _evaluate(
    job: RefitTask, model: int, method: Method | None, point: Floats, sums: Floats
) -> None:
    """Write the log-likelihood, its gradient and its Hessian's lower triangle to `sums`."""
    design = (2, job.offset, job.x, job.p)
    if method is not None and model == RANDOM:
        kernel = intercept.total.given(method=method, hessian=True)
        if kernel(job.random, *design, 0, point, job.scratch, sums):
            sums[LOGLIK] = np.nan
    elif model == FIXED:
        profile.total(job.fixed, *design, point, job.scratch, job.state, sums)
    else:
        profile.total(job.pooled, *design, point, job.scratch, job.state, sums)


@helper
def _newton_step(n: int, sums: Floats, least: float, step: Floats) -> tuple[float, bool]:
    """Solve by LDLᵀ, in place. Returns the decrement, and whether the function is concave.

    An aliased coordinate stays put. One that is convex moves by at least a standard error.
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
            step[i] = max(abs(step[i]), np.sqrt(inverse)) * np.where(slope < 0.0, -1.0, 1.0)
        decrement += slope * step[i]
    for i in range(n - 1, 0, -1):
        for j in range(i):
            step[j] -= lower[i * (i + 1) // 2 + j] * step[i]
    return decrement, concave


@helper
def _climb(job: RefitTask, model: int, method: Method | None, work: RefitScratch) -> float:
    """The maximum, or NaN. It starts from `work.point`, and leaves its last there."""
    (point, trial, step, sums), n = work[:4], job.p + (model == RANDOM)
    value, decrement, fraction, reach = -np.inf, 0.0, 0.0, FIRST_REACH * job.fixed.unit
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
            _evaluate(job, model, method, trial, sums)
            if sums[LOGLIK] - value > 1e-4 * fraction * decrement - allowed:
                break
            fraction *= 0.4
        value = sums[LOGLIK]
        decrement, concave = _newton_step(n, sums, EMPTY * job.n_rows, step)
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
def _starts_of_sd(job: RefitTask) -> tuple[float, int]:
    """After a pooled fit: the sd whose square is a standard error above zero, and a count of peaks.

    The best-informed clusters set that value. Far smaller ones can add a peak further out.
    """
    width = profile.FALL + job.p
    count = total = square = lanes(0.0)
    for t in range(job.fixed.tiles.end_tile):
        copies, information = job.fixed.tiles.copies[t], job.state[t * width + profile.INFORMATION]
        count += copies
        total += copies * information
        square += copies * information * information
    unlike = lane_sum(square) * lane_sum(count) > UNLIKE * lane_sum(total) * lane_sum(total)
    return min(job.fixed.unit, np.sqrt(np.sqrt(2.0 / lane_sum(square)))), 1 + unlike


def _higher(a: float, b: float) -> Any:
    """NaN if either is."""
    return np.where(b == b, np.maximum(a, b), b)


@Kernel
def refit(
    job: RefitTask,
    n_replicates: int,
    y: Floats,
    side: Floats,
    source: Integers,
    scratch: Vectors,
    out: Floats,
    *,
    method: Method | None,
) -> None:
    """Write each replicate's likelihood-ratio statistic to `out`, or NaN if a fit fails.

    Without a `method`, the effects are fixed. Either `y` and `side`, as `Family.side` gives it, are
    (n_replicates, n_rows); or they are (n_rows,), and `source` has a permutation per replicate.
    """
    work, model = refit_scratch(Scratch(scratch), job.p), FIXED if method is None else RANDOM
    for r in range(n_replicates):
        first = r * job.n_rows
        if present(source):
            _load(job, y, side, source + first, work.places)
        else:
            _load(job, y + first, side + first, source, work.places)
        for c in range(job.p):
            work.point[c] = job.start[c]
        # The pooled fit also leaves a state that starts every intercept at zero.
        best = pooled = _climb(job, POOLED, method, work)
        near, n_peaks = _starts_of_sd(job)
        for peak in range(n_peaks if model == RANDOM else 1):
            work.point[job.p] = job.fixed.unit if peak else near
            best = _higher(best, _climb(job, model, method, work))
        if model == RANDOM and SUSPECT_SD < work.point[job.p] / job.fixed.unit < VAST_SD:
            stretch = VAST_SD * job.fixed.unit / work.point[job.p]
            for c in range(job.p + 1):
                work.point[c] *= stretch
            best = _higher(best, _climb(job, model, method, work))
        out[r] = 2.0 * (best - pooled)
