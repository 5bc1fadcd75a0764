"""Laplace's approximation for any terms, and its gradient. It is exact for a Gaussian response.

With the effects as Λu, Z̃ = ZΛ, W = -l'', H = I + Z̃ᵀWZ̃ at the mode m, and c = diag Z̃H⁻¹Z̃ᵀ:

    loglik = Σl - mᵀm / 2 - log det H / 2          skew = l''' c / 2,   q = H⁻¹Z̃ᵀ skew
    d_eta  = l' + skew - WZ̃q                       d_Z̃[j] = d_eta[j] m + l'[j] q - W[j] H⁻¹Z̃[j]

With several predictors, W and c are a small matrix for each row. `approximate` only calls kernels
and a solver, so it runs both compiled and in Python.
"""

import math
from typing import Any, NamedTuple

from pmglmm.compiler import Floats, Kernel, Scratch, Vectors, inline
from pmglmm.integration.laplace.passes import links, products, steps
from pmglmm.integration.laplace.passes.steps import (
    DECREMENT,
    VALUE,
    VALUE_NOISE,
    JointDensity,
    JointState,
)
from pmglmm.integration.laplace.solvers.base import BOTH, ROUGHLY
from pmglmm.integration.laplace.solvers.cholesky import Cholesky

MAX_STEPS = 150  # from far above, a step lowers an exponential's argument by only one
MAX_CUTS, CUT = 60, 0.3  # of a step that does not gain
# Newton decrements. The determinant feels the mode's error, which is the root of the decrement.
SETTLED = 1e-19
ROUNDING = 1e-9  # below this, a decrement that no longer falls has met rounding error
NEAR = 1.0  # below this, the last factor of H may do for another step
STILL_GOOD = 1e-3  # as it does if the decrement has fallen by this ratio


def _factor(joint: JointDensity, solver: Any, at: JointState, second: Floats) -> bool:
    products.assemble(joint.design, at.zt, second, joint.stride, at.factor)
    links.add_to_cells(joint.links, at.links, at.factor)
    return solver.factor(at.factor) > 0


@inline
def _newton_step(joint: JointDensity, solver: Any, at: JointState) -> float:
    """Write the step with the factor as it stands, and return its decrement."""
    steps.begin_step(joint, at)
    if not solver.solve(at.factor, at.step, 1, BOTH if joint.linear else BOTH | ROUGHLY):
        return math.inf
    steps.find_decrement(joint, at)
    return at.totals[DECREMENT]


@inline
def _search_line(joint: JointDensity, at: JointState, decrement: float) -> bool:
    """Take as much of the step as gains."""
    before = at.totals[VALUE]
    fraction = by = 1.0
    for _ in range(MAX_CUTS):
        steps.move(joint, at, by)
        gain = at.totals[VALUE] - before
        if 0.1 * fraction * decrement <= gain + at.totals[VALUE_NOISE] < math.inf:
            return True
        if joint.linear or (decrement < ROUNDING and abs(gain) < math.inf):
            return abs(gain) < math.inf
        by, fraction = (CUT - 1.0) * fraction, CUT * fraction
    return False


@inline
def _find_mode(joint: JointDensity, solver: Any, at: JointState, warm: int) -> bool:
    """Damped Newton steps, which keep an old factor of H while it serves. On success the factor
    is that at the mode.
    """
    steps.move(joint, at, 0.0)
    if not abs(at.totals[VALUE]) < math.inf:
        return False
    previous = math.inf
    for n_steps in range(MAX_STEPS):
        reuse = previous < NEAR if n_steps else warm > 0 and not joint.linear
        decrement = _newton_step(joint, solver, at) if reuse else math.inf
        if not SETTLED < decrement < STILL_GOOD * previous:
            definite = _factor(joint, solver, at, at.second)
            if decrement <= SETTLED:
                return definite
            decrement = _newton_step(joint, solver, at) if definite else math.inf
            if not decrement < math.inf:
                steps.make_concave(joint, at)
                if joint.linear or not _factor(joint, solver, at, at.d_second):
                    return False
                definite, decrement = False, _newton_step(joint, solver, at)
            if decrement <= SETTLED or previous / 4 < decrement < ROUNDING:
                return definite
        if not (decrement < math.inf and _search_line(joint, at, decrement)):
            return False
        if joint.linear:
            return True
        previous = decrement
    return False


@inline
def approximate(
    joint: JointDensity, solver: Any, at: JointState, inputs: Any, out: Any, order: int, warm: int
) -> None:
    """Overwrite `out`: `loglik` per set and, at order 1, `d_eta`, `d_scale` and `d_aux`.

    `inputs` are `eta`, `scale`, its stride and `aux`. If `warm`, it starts from the mode and the
    factor that a successful call left. If there is no mode, or none that doubles can hold,
    `loglik` is -inf and the gradients are 0.
    """
    steps.begin(joint, at, *inputs, warm)
    found = _find_mode(joint, solver, at, warm)
    found = found and solver.determinant(at.factor, at.half_log, at.inverse if order else None) > 0
    if found and order:
        steps.find_skew(joint, at)
        found = joint.linear > 0 or solver.solve(at.factor, at.step, 1, BOTH) > 0
    if not found:
        steps.give_up(joint, *out, order)
        return
    steps.add_up(joint, at, out[0])
    if order:
        steps.differentiate(joint, at, *out[1:])


class LaplaceTask(NamedTuple):
    joint: JointDensity
    solver: Cholesky
    order: int
    warm: int


@Kernel
def by_cluster(
    task: LaplaceTask,
    eta: Floats,
    scale: Floats,
    scale_stride: int,
    aux: Floats,
    scratch: Vectors,
    loglik: Floats,
    d_eta: Floats,
    d_scale: Floats,
    d_aux: Floats,
) -> None:
    """`approximate` as a `NativeCall`."""
    at = steps.lay_out(Scratch(scratch), task.joint)
    inputs, out = (eta, scale, scale_stride, aux), (loglik, d_eta, d_scale, d_aux)
    approximate(task.joint, task.solver, at, inputs, out, task.order, task.warm)
