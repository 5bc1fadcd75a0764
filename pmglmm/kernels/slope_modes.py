"""The mode of a cluster with slopes, and what its movement adds to the gradient."""

import numpy as np

from pmglmm.families.tile_sums import Tile
from pmglmm.kernels.family_calls import Clusters, aux_slopes, prepare, rows, whole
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
from pmglmm.kernels.modes import FIRST_REACH, MAX_STEPS, value_at
from pmglmm.kernels.slope_leaves import Plan, Record, Work, column_sum, move_to
from pmglmm.simd import Mask, Vec, Vectors, any_lane, helper, inline, lane_max, lanes

VALUE_NOISE = 1e-11  # a relative fall that may be rounding error, and so rejects no step
LEAST_PIVOT = 0.01  # of the curvature, which is at least 1 if the likelihood is log-concave


@inline
def largest(spread: bool, value: Vec) -> Vec:
    """A maximum over each lane's rows, as that over its whole cluster."""
    return lanes(lane_max(value)) if spread else value


@helper
def derivatives_at(clusters: Clusters, work: Work, q: int) -> Vec:
    """Write the rows' derivatives at `work.u` to `work.by_row`, and return the log integrand."""
    value = move_to(clusters, work, q, 0) + value_at(clusters, lanes(0.0))
    rows(clusters, lanes(0.0), lanes(1.0), 3, work.by_row)
    return value


@helper
def find_peak(clusters: Clusters, work: Work, q: int, tolerance: float) -> Mask:
    """Newton's method, halving any step that loses. Returns the lanes that did not get there.

    It stops when the next step's squared length in peak widths is below `tolerance`, and a step
    later if that is tiny. `mode`, `curvature`, `root` and `by_row` then agree with each other.
    """
    n, loading, by_row = clusters.tile.n_rows, work.loading, work.by_row
    fill(work.mode, q, 0.0)
    fill(work.step, q, 0.0)
    best, reach = lanes(-np.inf), lanes(FIRST_REACH)
    moving, settled = reach > 0.0, False
    for _ in range(MAX_STEPS):
        for a in range(q):
            work.u[a] = work.mode[a] + work.step[a]
        value = derivatives_at(clusters, work, q)
        for a in range(q):
            for b in range(a, q):
                push = bend = lanes(0.0)
                for j in range(n):
                    push += by_row[3 * j] * loading[j * q + a]
                    bend += by_row[3 * j + 1] * loading[j * q + a] * loading[j * q + b]
                work.push[a] = whole(clusters.spread, push) - work.u[a]
                work.curvature[a * q + b] = (a == b) * 1.0 - whole(clusters.spread, bend)
        factorize(q, work.curvature, LEAST_PIVOT, work.root)
        decrement, move = solve(q, work.root, work.push), lanes(0.0)
        for j in range(n):
            move = np.maximum(move, np.abs(dot(q, loading + j * q, work.push)))
        move = largest(clusters.spread, move)

        gains = (value >= best - VALUE_NOISE * (1.0 + np.abs(best))) | (decrement < tolerance)
        best = np.where(gains, value, best)
        # A flat likelihood has a wide peak, in which a step can be short and yet change eta much.
        far = np.maximum(decrement, move * move) > tolerance
        moving = (far | ~gains) & (best > -np.inf)
        fraction = np.minimum(reach / move, 1.0)
        reach = np.where(gains, np.where(fraction < 1.0, 2.0 * reach, reach), 0.5 * reach)
        for a in range(q):
            work.mode[a] = np.where(gains, work.u[a], work.mode[a])
            work.step[a] = np.where(gains, fraction * work.push[a], 0.3 * work.step[a])
        if not any_lane(moving):
            if settled or tolerance > 1e-4:
                break
            settled = True
    return moving


@helper
def _by_curvature(q: int, work: Work, record: Record, out: Vectors) -> None:
    """The matrix B for which Gauss-Hermite's value changes by -tr(B dH), H being the curvature.

    With g the log integrand, N = I + E[root' g_u x'], and W half of N's upper triangle mirrored,
    it is root W root'. For Laplace's approximation, N = I.
    """
    first, second = out + 9, out + 18
    multiply(q, work.factor, record.cross, LEFT_TURNED, first)
    for a in range(q):
        for b in range(q):
            first[a * q + b] -= record.square[a * q + b] + work.mode[a] * record.mean[b]
    multiply(q, work.root, first, LEFT_TURNED, second)
    multiply(q, second, work.curvature, RIGHT_TURNED, first)
    for a in range(q):
        for b in range(q):
            second[a * q + b] = 0.5 * (first[min(a, b) * q + max(a, b)] + (a == b) * 1.0)
    multiply(q, work.root, second, PLAIN, first)
    multiply(q, first, work.root, RIGHT_TURNED, out)


@helper
def finish_gradient(
    plan: Plan, clusters: Clusters, z: Vectors, work: Work, record: Record, intact: bool
) -> None:
    """Add the movement of the nodes to `record`, and turn its `cross` into the factor's gradient.

    An accurate rule follows the mode only. That changes no exact value, but in a cluster with much
    information it cancels the rule's small error times the wide spread of the score. `intact` says
    that `work.by_row` is as `find_peak` left it.
    """
    q, n, tile, spread = plan.q, clusters.tile.n_rows, clusters.tile, clusters.spread
    loading, by_row, bend, drift, bent = work.loading, work.by_row, work.spare, work.push, work.step
    if plan.n_aux or not intact:
        for a in range(q):
            work.u[a] = work.mode[a]
        derivatives_at(clusters, work, q)
    fill(bend, q * q, 0.0)
    if plan.n_nodes:
        _by_curvature(q, work, record, bend)

    variance = work.eta  # which is no longer needed
    for j in range(n):
        variance[j] = 0.0
        for a in range(q):
            variance[j] += loading[j * q + a] * dot(q, bend + a * q, loading + j * q)
        record.d_eta[j] += by_row[3 * j + 2] * variance[j]
    for a in range(q):
        drift[a] = column_sum(clusters, record.d_eta, loading + a, q)
        drift[a] -= work.mode[a] + record.mean[a]
    solve(q, work.root, drift)

    sums = bend + 9
    fill(sums, q * q, 0.0)
    for j in range(n):
        record.d_eta[j] += by_row[3 * j + 1] * dot(q, loading + j * q, drift)
        for b in range(q):
            bent[b] = record.d_eta[j] * work.mode[b] + by_row[3 * j] * drift[b]
            bent[b] += 2.0 * by_row[3 * j + 1] * dot(q, bend + b * q, loading + j * q)
            for a in range(q):
                sums[a * q + b] += z[j * q + a] * bent[b]
    for i in range(q * q):
        record.cross[i] += whole(spread, sums[i])

    for i in range(plan.n_aux):
        total = lanes(0.0)
        for j in range(n):  # a family sums over rows, so each row is a tile of its own here
            y, trials, weight = tile.y + j, tile.trials + j, tile.weight + j
            alone = Tile(1, y, trials, weight, tile.eta + j, tile.work, tile.aux, tile.unit)
            row = Clusters(alone, clusters.calls, n < 0, clusters.spare)
            prepare(row)
            _, first, second = aux_slopes(row, lanes(0.0), i)
            total += first * dot(q, loading + j * q, drift) + second * variance[j]
        record.d_aux[i] += whole(spread, total)
