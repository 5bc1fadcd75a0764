"""The mode of a cluster's effects, and what its movement adds to the gradient."""

import numpy as np

from pmglmm.compiler import Mask, Vec, Vectors, any_lane, helper, inline, lane_dot, lanes
from pmglmm.integration.modes import (
    BACKTRACK,
    EXACT_ASCENT,
    LEAST_PIVOT,
    MAX_STEPS,
    Ascent,
    judge,
)
from pmglmm.integration.multivariate.matrices import (
    Matrix,
    apply,
    factorize,
    multiply,
    sandwich,
    solve,
    upper_place,
)
from pmglmm.integration.multivariate.task import MultivariateScratch, Peak
from pmglmm.integration.sums.calls import Clusters, expand, movement, speed
from pmglmm.integration.tiles.tiles import fill

# One row's curvature needs fewer nodes than all rows', for which a family's `max_step` holds.
# The inner integrals blur it, and the more so the more effects there are.
STEP_ALLOWANCE = {2: 1.25, 3: 2.5}


@helper
def _expand(clusters: Clusters, peak: Peak, spare: Matrix) -> Vec:
    """Fill in the peak as it is at `peak.mode`, and return the log integrand there."""
    q = peak.factor.q
    apply(peak.factor, peak.mode, clusters.tile.base)
    expand(clusters, q, peak.expansion)
    for a in range(q):
        for b in range(a, q):
            peak.hessian[a, b] = peak.hessian[b, a] = peak.expansion[1 + q + upper_place(q, a, b)]
    sandwich(peak.factor.T, peak.hessian, spare, peak.cholesky)
    for a in range(q):
        for b in range(a, q):
            peak.cholesky[a, b] = (a == b) * 1.0 - peak.cholesky[a, b]
    factorize(peak.cholesky, LEAST_PIVOT, peak.root)
    return peak.expansion[0] - 0.5 * lane_dot(q, peak.mode, peak.mode)


@inline
def find_peak(clusters: Clusters, work: MultivariateScratch, tolerance: float) -> Mask:
    """Newton's method. Returns the lanes that did not get there."""
    peak, (last, step, newton, spare), q = work.peak, work.vectors, work.peak.factor.q
    fill(last, q, 0.0)
    fill(step, q, 0.0)
    ascent, settled = Ascent(*map(lanes, Ascent())), tolerance > EXACT_ASCENT
    moving = ascent.reach > 0.0
    for _ in range(MAX_STEPS):
        for a in range(q):
            peak.mode[a] = last[a] + step[a]
        value = _expand(clusters, peak, work.matrices[0])
        apply(peak.factor.T, peak.expansion + 1, newton)
        for a in range(q):
            newton[a] -= peak.mode[a]
        decrement = solve(peak.root, newton, spare)
        apply(peak.factor, newton, spare)
        ascent, kept, share, moving = judge(
            ascent, value, decrement, speed(clusters, spare), tolerance
        )
        for a in range(q):
            last[a] = np.where(kept, peak.mode[a], last[a])
            step[a] = np.where(kept, share * newton[a], BACKTRACK * step[a])
        if settled and not any_lane(moving):
            break
        settled = settled or not any_lane(moving)
    return moving


@helper
def _move(
    clusters: Clusters, a: Vectors | None, b: Matrix | None, factors: Vectors, q: int,
    adjoint: Vectors, out: Vectors,
) -> None:  # fmt: skip
    """`movement` at the tile's base."""
    for i in range(q):
        factors[i] = 0.0 if a is None else a[i]
        for j in range(i, q):
            factors[q + upper_place(q, i, j)] = 0.0 if b is None else b[i, j]
    movement(clusters, q, lanes(0.0), factors, adjoint, out)


@inline
def describe_axes(clusters: Clusters, work: MultivariateScratch, max_step: Vec) -> None:
    peak, (direction, third, _, _), (moves, outer, _) = work.peak, work.vectors, work.matrices
    q = peak.factor.q
    multiply(peak.factor, peak.root, moves)
    for axis in range(q):
        for a in range(q):
            direction[a] = moves[a, axis]
            for b in range(a, q):
                outer[a, b] = moves[a, axis] * moves[b, axis]
        _move(clusters, None, outer, work.factors, q, work.point.adjoint, third)
        work.axes.skew[axis], work.axes.shrink[axis] = lane_dot(q, third, direction), 1.0
        work.axes.limit[axis] = (
            (STEP_ALLOWANCE[q] if axis else 1.0) * max_step / speed(clusters, direction)
        )


@inline
def _follow_curvature(clusters: Clusters, work: MultivariateScratch, third: Vectors) -> None:
    """Add what the rule's value gains as the curvature H changes, which is -tr(B dH).

    With g the log integrand, N = I + E[root' g_u x'], and W half of N's upper triangle mirrored,
    B is root W root'. For Laplace's approximation, N = I. `third` gets the gradient in the effects.
    """
    peak, found, (one, two, three), q = work.peak, work.averages, work.matrices, work.peak.factor.q
    multiply(peak.factor.T, found.cross, one)
    for a in range(q):
        for b in range(q):
            one[a, b] -= found.square[a, b] + peak.mode[a] * found.mean[b]
    multiply(one, peak.cholesky.T, two)
    multiply(peak.root.T, two, one)
    for a in range(q):
        for b in range(a, q):
            one[a, b] = one[b, a] = 0.5 * (one[a, b] + (a == b) * 1.0)
    sandwich(peak.root, one, two, three)
    multiply(peak.factor, three, two)
    multiply(two, peak.factor.T, one)
    _move(clusters, None, one, work.factors, q, found.adjoint, third)
    multiply(peak.hessian, two, three)
    for i in range(q * q):
        found.cross.cells[i] += 2.0 * three.cells[i]


@inline
def add_movement(clusters: Clusters, work: MultivariateScratch) -> None:
    """Add the movement of the nodes to the averages, and turn `cross` into the factor's gradient.

    That changes no exact value. But in a cluster with much information it cancels an accurate
    rule's small error times the wide spread of the score.
    """
    peak, found, (total, drift, moved, spare) = work.peak, work.averages, work.vectors
    q = peak.factor.q
    apply(peak.factor, peak.mode, clusters.tile.base)
    _follow_curvature(clusters, work, total)
    for a in range(q):
        total[a] += found.score[a]
    apply(peak.factor.T, total, drift)
    for a in range(q):
        drift[a] -= peak.mode[a] + found.mean[a]
    solve(peak.root, drift, spare)
    apply(peak.factor, drift, moved)
    _move(clusters, moved, None, work.factors, q, found.adjoint, spare)
    for a in range(q):
        for b in range(q):
            by_mode = (total[a] + spare[a]) * peak.mode[b]
            found.cross[a, b] += by_mode + peak.expansion[1 + a] * drift[b]
