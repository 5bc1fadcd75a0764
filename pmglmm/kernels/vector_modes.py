"""The mode of a cluster whose rows have q predictors, and what its movement adds to a gradient."""

import numpy as np

from pmglmm.families.tile_sums import weighted
from pmglmm.families.vector_rows import SECOND, THIRD, row_at, row_size
from pmglmm.kernels.family_calls import whole
from pmglmm.kernels.matrices import (
    LEFT_TURNED,
    PLAIN,
    RIGHT_TURNED,
    dot,
    factorize,
    fill,
    multiply,
    solve,
)
from pmglmm.kernels.modes import FIRST_REACH, MAX_STEPS
from pmglmm.kernels.slope_modes import LEAST_PIVOT, VALUE_NOISE
from pmglmm.kernels.vector_leaves import Plan, Record, Work, apply, evaluate_row
from pmglmm.simd import Mask, Vectors, any_lane, helper, inline, lanes

SETTLED = 1e-9  # a squared step after which one more reaches the mode to rounding error


@inline
def _pull_back(q: int, factor: Vectors, values: Vectors, less: Vectors, out: Vectors) -> None:
    """factor' values - less: from a gradient in the effects to one in u."""
    for b in range(q):
        total = -less[b]
        for a in range(q):
            total += factor[a * q + b] * values[a]
        out[b] = total


@helper
def _expand(plan: Plan, work: Work) -> None:
    """Fill in `by_row`, `peak`, `score`, `information`, `curvature` and `root` at `work.u`."""
    q, size = plan.q, row_size(plan.q)
    apply(q, work.factor, work.u, work.effect)
    for j in range(work.n_rows):
        evaluate_row(plan, work, j, SECOND, work.by_row + j * size)
    for i in range(1 + q + q * q):
        total = lanes(0.0)
        for j in range(work.n_rows):
            total += weighted(work.weight[j], work.by_row[j * size + i])
        work.one_row[i] = whole(work.spread, total)
    sums = row_at(q, work.one_row)
    work.peak[0] = sums.value[0]
    for i in range(q * q):
        work.information[i] = -sums.second[i]
    multiply(q, work.information, work.factor, PLAIN, work.spare)
    multiply(q, work.factor, work.spare, LEFT_TURNED, work.curvature)
    for a in range(q):
        work.score[a] = sums.first[a]
        work.curvature[a * q + a] += 1.0
    factorize(q, work.curvature, LEAST_PIVOT, work.root)


@helper
def find_peak(plan: Plan, work: Work) -> Mask:
    """Newton's method, shortening any step that loses. Returns the lanes that did not get there.

    `mode` then agrees with all that `_expand` fills in.
    """
    q, best, reach, settled = plan.q, lanes(-np.inf), lanes(FIRST_REACH), False
    fill(work.mode, q, 0.0)
    fill(work.step, q, 0.0)
    moving = reach > 0.0
    for _ in range(MAX_STEPS):
        for a in range(q):
            work.u[a] = work.mode[a] + work.step[a]
        _expand(plan, work)
        value = work.peak[0] - 0.5 * dot(q, work.u, work.u)
        _pull_back(q, work.factor, work.score, work.u, work.push)
        decrement = solve(q, work.root, work.push)
        apply(q, work.factor, work.push, work.moved)
        move = dot(q, work.moved, work.moved)
        kept = (decrement < SETTLED) | (value >= best - VALUE_NOISE * (1.0 + np.abs(best)))
        best, fraction = np.where(kept, value, best), np.minimum(reach / np.sqrt(move), 1.0)
        reach *= np.where(kept, np.where(fraction < 1.0, 2.0, 1.0), 0.5)
        for a in range(q):
            work.step[a] = np.where(kept, fraction * work.push[a], 0.3 * work.step[a])
            work.mode[a] = np.where(kept, work.u[a], work.mode[a])
        moving = (~kept | (np.maximum(decrement, move) > SETTLED)) & (best > -np.inf)
        if settled and not any_lane(moving):
            break
        settled = not any_lane(moving)
    for a in range(q):
        work.mode[a] = work.u[a]
    return moving


@helper
def third_derivatives(plan: Plan, work: Work, total: Vectors) -> None:
    """Fill in the rows' `third` at the mode, for the form in `work.spare`, and sum them."""
    q = plan.q
    apply(q, work.factor, work.mode, work.effect)
    fill(total, q, 0.0)
    for j in range(work.n_rows):
        out = work.by_row + j * row_size(q)
        evaluate_row(plan, work, j, THIRD, out)
        for a in range(q):
            total[a] += whole(work.spread, weighted(work.weight[j], row_at(q, out).third[a]))


@helper
def _follow_curvature(plan: Plan, work: Work, record: Record) -> None:
    """Add what Gauss-Hermite's value gains as the curvature H changes, which is -tr(B dH).

    B is as in `slope_modes._by_curvature`.
    """
    q = plan.q
    one, two, three = work.spare, work.spare + q * q, work.spare + 2 * q * q
    multiply(q, work.factor, record.cross, LEFT_TURNED, one)
    for i in range(q * q):
        one[i] -= record.square[i] + work.mode[i // q] * record.mean[i % q]
    multiply(q, one, work.curvature, RIGHT_TURNED, two)
    multiply(q, work.root, two, LEFT_TURNED, one)
    for a in range(q):
        for b in range(a, q):
            two[a * q + b] = two[b * q + a] = 0.5 * (one[a * q + b] + (a == b) * 1.0)
    multiply(q, work.factor, work.root, PLAIN, one)
    multiply(q, one, two, PLAIN, three)
    multiply(q, three, work.root, RIGHT_TURNED, two)  # factor B
    multiply(q, two, work.factor, RIGHT_TURNED, one)
    multiply(q, work.information, two, PLAIN, three)
    for i in range(q * q):
        record.cross[i] -= 2.0 * three[i]
    third_derivatives(plan, work, work.push)
    for j in range(work.n_rows):
        third = row_at(q, work.by_row + j * row_size(q)).third
        for a in range(q):
            record.d_eta[j * q + a] += weighted(work.weight[j], third[a])


@helper
def finish_gradient(plan: Plan, work: Work, record: Record, gauss_hermite: bool) -> None:
    """Add the movement of the nodes to `record`, and turn its `cross` into the factor's gradient.

    An accurate rule follows the mode only, as in `slope_modes.finish_gradient`.
    """
    q, total, drift = plan.q, work.step, work.push
    if gauss_hermite:
        _follow_curvature(plan, work, record)
    for a in range(q):
        total[a], work.u[a] = 0.0, work.mode[a] + record.mean[a]
        for j in range(work.n_rows):
            total[a] += record.d_eta[j * q + a]
        total[a] = whole(work.spread, total[a])
    _pull_back(q, work.factor, total, work.u, drift)
    solve(q, work.root, drift)
    apply(q, work.factor, drift, work.moved)
    for j in range(work.n_rows):
        second = row_at(q, work.by_row + j * row_size(q)).second
        for a in range(q):
            record.d_eta[j * q + a] += weighted(work.weight[j], dot(q, second + a * q, work.moved))
    for a in range(q):
        pull = total[a] - dot(q, work.information + a * q, work.moved)
        for b in range(q):
            record.cross[a * q + b] += pull * work.mode[b] + work.score[a] * drift[b]
