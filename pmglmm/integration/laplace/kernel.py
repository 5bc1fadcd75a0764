"""Laplace's approximation for any terms, and its gradient. It is exact for a Gaussian response.

With the effects as Λu, Z̃ = ZΛ, W = diag(-l''), H = I + Z̃ᵀWZ̃ at the mode m, and c = diag Z̃H⁻¹Z̃ᵀ:

    loglik = Σl - mᵀm / 2 - log det H / 2          v = l''' c / 2,   q = H⁻¹Z̃ᵀv
    d_eta  = l' + v - WZ̃q                          d_Z̃[j] = d_eta[j] m + l'[j] q - W[j] H⁻¹Z̃[j]
"""

import math
from typing import NamedTuple

from pmglmm.integration.laplace import elimination
from pmglmm.integration.laplace.elimination import (
    BOTH,
    call_product,
    call_solve,
    dot,
    fill,
    read_pattern,
)
from pmglmm.integration.laplace.row_terms import Rows, call_in_aux, call_in_eta
from pmglmm.simd import (
    LANES,
    Floats,
    Integers,
    Kernel,
    Vectors,
    caller,
    cast,
    helper,
    present,
    unpacker,
)

MAX_STEPS = 150  # from far above, a step lowers an exponential's argument by only one
MAX_CUTS, CUT = 60, 0.3  # of a step that does not gain
# Newton decrements. The determinant feels the mode's error, which is the root of the decrement.
SETTLED = 1e-19
ROUNDING = 1e-9  # below this, a decrement that no longer falls has met rounding error
NEAR = 1.0  # below this, the last factor of H may do for another step
STILL_GOOD = 1e-3  # as it does if the decrement has fallen by this ratio
STIFFEST = 1e13  # the trace of H, beside which its identity still has some digits
NOISE = 1e-13  # of a sum of log-densities, relative to the sum of their sizes


class Room(NamedTuple):
    """Where each array starts in the scratch space. Those with a value per row are padded."""

    eta: int  # with the effects
    terms: int  # the log-density and three derivatives
    spare: int  # five arrays
    zt: int
    solved: int
    u: int
    gradient: int
    step: int  # after the gradient of the log-likelihood, q
    factor: int
    inverse: int


class Calls(NamedTuple):
    scale_design: int
    spread: int
    collect: int
    factor: int
    solve: int
    invert: int
    in_eta: int
    in_aux: int


class Plan(NamedTuple):
    pattern: Integers
    rows: Rows
    constant: Floats  # of each component's log-likelihood
    linear: int  # whether the log-density is quadratic, so that one step finds the mode
    at: Room
    calls: Calls


_read_plan = unpacker(Plan)
_scale_design = caller(elimination.scale_design.function)
_factor, _invert = caller(elimination.factor.function), caller(elimination.invert.function)


@helper
def _move(words: Integers, eta: Floats, aux: Floats, room: Floats, by: float) -> Floats:
    """Move u `by` times the step and update the rows. Returns the joint density and its noise."""
    plan = _read_plan(words)
    p, at = read_pattern(plan.pattern), plan.at
    u, whole, terms, out = room + at.u, room + at.eta, room + at.terms, room + at.spare
    for i in range(p.n_all if by else 0):
        u[i] += by * room[at.step + i]
    for j in range(LANES * plan.rows.n_vectors):
        whole[j] = eta[min(j, p.n_rows - 1)]
    call_product(plan.calls.spread, (plan.pattern, room + at.zt, u, whole))
    call_in_eta(plan.calls.in_eta, (plan.rows, whole, aux, terms))
    total = size = 0.0
    first = terms + LANES * plan.rows.n_vectors
    for j in range(p.n_rows):
        total += terms[j]
        size += abs(terms[j]) + abs(first[j] * whole[j])
    out[0], out[1] = total - 0.5 * dot(u, u, p.n_all), NOISE * size
    return out


@helper
def _newton_step(words: Integers, room: Floats) -> float:
    """Write the step with the factor as it stands, and return its decrement."""
    plan = _read_plan(words)
    n_all, at = read_pattern(plan.pattern).n_all, plan.at
    gradient, step = room + at.gradient, room + at.step
    for i in range(n_all):
        gradient[i] = -room[at.u + i]
    first = room + (at.terms + LANES * plan.rows.n_vectors)
    call_product(plan.calls.collect, (plan.pattern, room + at.zt, first, gradient))
    for i in range(n_all):
        step[i] = gradient[i]
    call_solve(plan.calls.solve, (plan.pattern, room + at.factor, step, BOTH))
    return dot(gradient, step, n_all)


@helper
def _tame(second: Floats, zt: Floats, n: int, n_effects: int, out: Floats) -> None:
    """Curvatures that give a step uphill where the true ones fail: without the rows that bend
    upwards, and not so large that the identity in H is lost to rounding.
    """
    total = STIFFEST
    for e in range(n_effects):
        for j in range(n):
            total -= min(second[j], 0.0) * zt[e * n + j] * zt[e * n + j]
    for j in range(n):
        out[j] = min(second[j], 0.0) * (STIFFEST / total)


@helper
def _find_mode(words: Integers, eta: Floats, aux: Floats, room: Floats, warm: int) -> bool:
    """Damped Newton steps, which keep an old factor of H while it serves. On success the factor
    is that at the mode.
    """
    plan = _read_plan(words)
    p, at = read_pattern(plan.pattern), plan.at
    zt, factor, spare = room + at.zt, room + at.factor, room + at.spare
    second = room + (at.terms + 2 * LANES * plan.rows.n_vectors)
    if not warm:
        fill(room + at.u, p.n_all, 0.0)
    value = _move(words, eta, aux, room, 0.0)[0]
    if not abs(value) < math.inf:
        return False
    previous = math.inf
    for n_steps in range(MAX_STEPS):
        reuse = previous < NEAR if n_steps else warm > 0 and not plan.linear
        decrement = _newton_step(words, room) if reuse else math.inf
        if not SETTLED < decrement < STILL_GOOD * previous:
            definite = _factor(plan.calls.factor, (plan.pattern, zt, second, factor)) > 0
            if decrement <= SETTLED:
                return definite
            if not definite:
                _tame(second, zt, p.n_rows, p.n_effects, spare)
                if plan.linear or not _factor(plan.calls.factor, (plan.pattern, zt, spare, factor)):
                    return False
            decrement = _newton_step(words, room)
            if decrement <= SETTLED or previous / 4 < decrement < ROUNDING:
                return definite
        if not decrement < math.inf:
            return False
        fraction = by = 1.0
        for n_cuts in range(MAX_CUTS + 1):
            found = _move(words, eta, aux, room, by)
            if plan.linear:
                return abs(found[0]) < math.inf
            gain = found[0] - value
            if 0.1 * fraction * decrement <= gain + found[1] < math.inf:
                break
            if n_cuts == MAX_CUTS:
                return False
            if decrement < ROUNDING and abs(gain) < math.inf:
                break
            by, fraction = (CUT - 1.0) * fraction, CUT * fraction
        value, previous = spare[0], decrement
    return False


@helper
def _add_by_component(out: Floats, stride: int, codes: Integers, values: Floats, n: int) -> None:
    """Runs of one code add up in a register."""
    total, code = 0.0, codes[0]
    for j in range(n):
        if codes[j] != code:
            out[code * stride] += total
            total, code = 0.0, codes[j]
        total += values[j]
    out[code * stride] += total


@helper
def _differentiate(
    words: Integers, aux: Floats, room: Floats, d_eta: Floats, d_scale: Floats, d_aux: Floats
) -> None:
    plan = _read_plan(words)
    p, at, calls = read_pattern(plan.pattern), plan.at, plan.calls
    n, padded = p.n_rows, LANES * plan.rows.n_vectors
    zt, solved, u, q = room + at.zt, room + at.solved, room + at.u, room + at.step
    first = room + (at.terms + padded)
    second, third = first + padded, first + 2 * padded
    half_c, moved, out = room + at.spare, room + (at.spare + padded), room + (at.spare + 2 * padded)

    _invert(calls.invert, (plan.pattern, zt, room + at.factor, room + at.inverse, solved))
    fill(half_c, 2 * padded, 0.0)
    fill(q, p.n_all, 0.0)
    for e in range(p.n_effects):
        for j in range(n):
            half_c[j] += 0.5 * zt[e * n + j] * solved[e * n + j]
    if not plan.linear:
        for j in range(n):
            out[j] = third[j] * half_c[j]
        call_product(calls.collect, (plan.pattern, zt, out, q))
        call_solve(calls.solve, (plan.pattern, room + at.factor, q, BOTH))
        call_product(calls.spread, (plan.pattern, zt, q, moved))
    for j in range(n):
        d_eta[j] = first[j] + third[j] * half_c[j] + second[j] * moved[j]

    for s in range(p.n_scale):
        z, e = p.z + p.scale_cell[2 * s] * n, p.scale_cell[2 * s + 1]
        for j in range(n):
            i = p.index[e * n + j]
            out[j] = z[j] * (d_eta[j] * u[i] + first[j] * q[i] + second[j] * solved[e * n + j])
        _add_by_component(d_scale + s, p.n_scale, p.codes, out, n)
    for i in range(plan.rows.n_aux):
        call_in_aux(calls.in_aux, (plan.rows, room + at.eta, aux, i, out))
        for j in range(n):
            out[j] += out[padded + j] * moved[j] + out[2 * padded + j] * half_c[j]
        _add_by_component(d_aux + i, plan.rows.n_aux, p.codes, out, n)


@Kernel
def integrate(
    words: Integers,
    eta: Floats,
    scale: Floats,
    scale_stride: int,
    aux: Floats,
    room: Floats,
    loglik: Floats,
    d_eta: Floats,
    d_scale: Floats,
    d_aux: Floats,
    warm: int,
) -> int:
    """Overwrite `loglik` per component and, unless `d_eta` is absent, its gradients.

    If `warm`, start from the mode and factor that a successful call left in `room`. Returns 0 if
    there is no mode, or none that doubles can hold; `loglik` is then -inf, and the gradients 0.
    """
    plan = _read_plan(words)
    p, at = read_pattern(plan.pattern), plan.at
    _scale_design(plan.calls.scale_design, (plan.pattern, scale, scale_stride, room + at.zt))
    if present(d_eta):
        fill(d_eta, p.n_rows, 0.0)
        fill(d_scale, p.n_components * p.n_scale, 0.0)
        fill(d_aux, p.n_components * plan.rows.n_aux, 0.0)
    if not _find_mode(words, eta, aux, room, warm):
        fill(loglik, p.n_components, -math.inf)
        return 0
    for c in range(p.n_components):
        loglik[c] = plan.constant[c]
    _add_by_component(loglik, 1, p.codes, room + at.terms, p.n_rows)
    for i in range(p.n_all):
        u = room[at.u + i]
        loglik[p.owner[i]] -= 0.5 * u * u + math.log(room[at.factor + p.diagonal[i]])
    if present(d_eta):
        _differentiate(words, aux, room, d_eta, d_scale, d_aux)
    return 1


_integrate = caller(integrate.function)


@Kernel
def by_cluster(
    words: Integers,
    eta: Floats,
    scale: Floats,
    scale_stride: int,
    aux: Floats,
    room: Vectors,
    loglik: Floats,
    d_eta: Floats,
    d_scale: Floats,
    d_aux: Floats,
) -> int:
    """`integrate` as a `NativeCall`. `words` is its address, followed by the `Plan`."""
    arguments = (eta, scale, scale_stride, aux, cast(room, eta), loglik, d_eta, d_scale, d_aux)
    _integrate(words[0], (words + 1, *arguments, 0))
    return 0
