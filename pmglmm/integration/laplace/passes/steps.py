"""The passes over the rows that make up Laplace's approximation, and the arrays that they share.

A kernel with `first` and `end` writes only those rows, and adds to the arrays that follow these.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.compiler import (
    LANES,
    Floats,
    Integers,
    Kernel,
    Scratch,
    Vectors,
    cast,
    helper,
    inline,
    lane_sum,
    lanes,
)
from pmglmm.integration.laplace.passes import links, products
from pmglmm.integration.laplace.passes.links import Links
from pmglmm.integration.laplace.passes.loops import add_multiple, copy, dot, fill, scatter_products
from pmglmm.integration.laplace.passes.products import SparseDesign, pair
from pmglmm.integration.laplace.passes.rows import PaddedRows, call_on_rows
from pmglmm.integration.laplace.passes.sharing import over_rows

STIFFEST = 1e13  # the trace of H, beside which its identity still has some digits
NOISE = 1e-13  # of a sum of log-densities, relative to the sum of their sizes
VALUE, VALUE_NOISE, DECREMENT = range(3)  # the places in `totals`


class JointDensity(NamedTuple):
    """Of the rows and the effects."""

    design: SparseDesign
    links: Links
    rows: PaddedRows
    stride: int  # the rows with their padding
    n_predictors: int
    n_aux: int
    order: Integers  # of the predictors, as `RowDensity` has them
    constant: Floats  # of each set's log-likelihood
    linear: int  # whether the log-density is quadratic, so that one step finds the mode
    # The addresses of the kernels for these formulas of `rows`.
    expansion: int
    unmoved: int
    skewness: int
    other_gradients: int


class JointState(NamedTuple):
    """A `d_` is the gradient of the log-likelihood in that array, with those before it held."""

    aux: Floats
    offset: Floats  # eta without the effects
    zt: Floats
    u: Floats
    links: Floats  # their values, which the caller writes
    linked: Floats  # (Q - I) u
    # The next three follow one another, as the inputs of `on_rows`, and so do its three outputs.
    eta: Floats
    d_second: Floats
    d_first: Floats
    value: Floats
    first: Floats
    second: Floats
    unmoved: Floats
    skew: Floats  # the gradient in eta that comes through `second`
    others: Floats
    d_zt: Floats
    gradient: Floats
    step: Floats  # Newton's; after the gradient of the log-likelihood, H⁻¹Z̃ᵀ skew
    half_log: Floats
    factor: Floats
    inverse: Floats
    totals: Floats


def lay_out(scratch: Scratch, joint: JointDensity) -> JointState:
    d, stride = joint.design, joint.stride
    n_first, n_second = d.n_predictors * stride, pair(d.n_predictors, 0) * stride
    return JointState(
        aux=scratch.floats(joint.n_aux),
        offset=scratch.floats(joint.n_predictors * stride),
        zt=scratch.floats(d.n_entries * d.n_rows),
        u=scratch.floats(d.n_all),
        links=scratch.floats(joint.links.n),
        linked=scratch.floats(joint.links.n_all),
        eta=scratch.floats(joint.n_predictors * stride),
        d_second=scratch.floats(n_second),
        d_first=scratch.floats(n_first),
        value=scratch.floats(stride),
        first=scratch.floats(n_first),
        second=scratch.floats(n_second),
        unmoved=scratch.floats(stride),
        skew=scratch.floats(n_first),
        others=scratch.floats((1 + joint.n_predictors + joint.n_aux) * stride - n_first),
        d_zt=scratch.floats(d.n_entries * d.n_rows),
        gradient=scratch.floats(d.n_all),
        step=scratch.floats(d.n_all),
        half_log=scratch.floats(d.n_all),
        factor=scratch.floats(d.n_cells),
        inverse=scratch.floats(d.n_cells),
        totals=scratch.floats(3),
    )


def _vectors(first: int, end: int) -> tuple[int, int]:
    return first // LANES, (end + (LANES - 1)) // LANES


def _on_rows(
    address: int, joint: JointDensity, at: JointState, out: Floats, first: int, end: int
) -> None:
    eta, ends = cast(at.eta, Vectors), _vectors(first, end)
    call_on_rows(address, joint.rows, eta, at.aux, cast(out, Vectors), *ends)


@Kernel
def begin(
    joint: JointDensity,
    at: JointState,
    eta: Floats,
    scale: Floats,
    scale_stride: int,
    aux: Floats,
    warm: int,
) -> None:
    """Take the parameters in. Unless `warm`, the effects start at zero."""
    d, n = joint.design, joint.n_predictors
    products.scale_design(d, scale, scale_stride, at.zt)
    copy(at.aux, aux, joint.n_aux)
    for k in range(n + pair(d.n_predictors, 0) + d.n_predictors):  # the inputs of `on_rows`
        fill(at.eta + k * joint.stride + d.n_rows, joint.stride - d.n_rows, 0.0)
    for k in range(n):
        offset, given = at.offset + k * joint.stride, eta + joint.order[k]
        for j in range(d.n_rows):
            offset[j] = given[j * n]
        fill(offset + d.n_rows, joint.stride - d.n_rows, 0.0)
    if not warm:
        fill(at.u, d.n_all, 0.0)
    if joint.unmoved:
        offset, out = cast(at.offset, Vectors), cast(at.unmoved, Vectors)
        call_on_rows(joint.unmoved, joint.rows, offset, at.aux, out, 0, joint.rows.n_vectors)


@Kernel
def _move_effects(joint: JointDensity, at: JointState, by: float) -> None:
    n = joint.design.n_all
    if by:
        add_multiple(at.u, at.step, n, by)
    at.totals[VALUE], at.totals[VALUE_NOISE] = -0.5 * dot(at.u, at.u, n), 0.0
    for i in range(n):
        at.gradient[i] = -at.u[i]
    if joint.links.n:
        links.multiply(joint.links, at.links, at.u, at.linked, 1)
        add_multiple(at.gradient, at.linked, n, -1.0)
        at.totals[VALUE] -= 0.5 * dot(at.u, at.linked, n)
        at.totals[VALUE_NOISE] = NOISE * links.size_of_form(joint.links, at.links, at.u)


@Kernel
def _move_rows(
    joint: JointDensity, at: JointState, first: int, end: int, totals: Floats, gradient: Floats
) -> None:
    d, stride, (low, high) = joint.design, joint.stride, _vectors(first, end)
    for k in range(joint.n_predictors):
        copy(at.eta + k * stride + first, at.offset + k * stride + first, end - first)
    products.spread(d, at.zt, at.u, at.eta, stride, 1, first, end)
    _on_rows(joint.expansion, joint, at, at.value, first, end)
    if joint.unmoved:
        add_multiple(at.value + first, at.unmoved + first, end - first, 1.0)
    total = size = lanes(0.0)
    for j in range(low, high):
        value = cast(at.value, Vectors)[j]
        total, size = total + value, size + abs(value)
    for k in range(d.n_predictors):
        slope, eta = cast(at.first + k * stride, Vectors), cast(at.eta + k * stride, Vectors)
        for j in range(low, high):
            size += abs(slope[j] * eta[j])
    totals[VALUE] += lane_sum(total)
    totals[VALUE_NOISE] += NOISE * lane_sum(size)
    products.collect(d, at.zt, at.first, stride, 1, first, end, gradient)


def move(joint: JointDensity, at: JointState, by: float) -> None:
    """Move u `by` times the step. Update the rows, the joint density, its noise and gradient."""
    _move_effects(joint, at, by)
    over_rows(_move_rows, joint.design.n_rows, (joint, at), at.totals, at.gradient)


@Kernel
def begin_step(joint: JointDensity, at: JointState) -> None:
    """Write the gradient as the step, for a solver to finish."""
    copy(at.step, at.gradient, joint.design.n_all)


@Kernel
def find_decrement(joint: JointDensity, at: JointState) -> None:
    at.totals[DECREMENT] = dot(at.gradient, at.step, joint.design.n_all)


@helper
def _size(values: Floats, n: int) -> float:
    total = 1e-300
    for j in range(n):
        total += abs(values[j])
    return np.sqrt(total)


@Kernel
def make_concave(joint: JointDensity, at: JointState) -> None:
    """Write to `d_second` curvatures that give a step uphill where the true ones fail.

    Each row's diagonal dominates, in units that give the predictors like curvatures. All are small
    enough that rounding spares the identity in H.
    """
    d, stride, out, bound = joint.design, joint.stride, at.d_second, at.d_first
    n_values = pair(d.n_predictors, 0) * stride
    copy(out, at.second, n_values)
    for a in range(d.n_predictors):
        own = out + pair(a, a) * stride
        fill(bound, d.n_rows, 0.0)
        for b in range(d.n_predictors):
            if a != b:
                ratio = _size(own, d.n_rows) / _size(at.second + pair(b, b) * stride, d.n_rows)
                for j in range(d.n_rows):
                    bound[j] -= ratio * abs(out[pair(a, b) * stride + j])
        for j in range(d.n_rows):
            own[j] = min(own[j], bound[j])
    trace = STIFFEST
    for s in range(d.n_entries):
        own, z = out + pair(d.predictor[s], d.predictor[s]) * stride, at.zt + s * d.n_rows
        for j in range(d.n_rows):
            trace -= own[j] * z[j] * z[j]
    for j in range(n_values):
        out[j] *= STIFFEST / trace


@Kernel
def add_up(joint: JointDensity, at: JointState, loglik: Floats) -> None:
    d = joint.design
    copy(loglik, joint.constant, d.n_sets)
    scatter_products(loglik, d.codes, (at.value,), 0, d.n_rows)
    for i in range(d.n_all):
        loglik[d.owner[i]] -= 0.5 * at.u[i] * at.u[i] + at.half_log[i]
    for i in range(joint.links.n_all):
        loglik[d.owner[i]] -= 0.5 * at.u[i] * at.linked[i]


@Kernel
def _clear(values: Floats, n: int) -> None:
    fill(values, n, 0.0)


@Kernel
def _skew_rows(joint: JointDensity, at: JointState, first: int, end: int, step: Floats) -> None:
    d, stride = joint.design, joint.stride
    products.differentiate_determinant(
        d, at.zt, at.second, stride, at.inverse, at.d_zt, at.d_second, first, end
    )
    if joint.linear:
        for k in range(d.n_predictors):
            fill(at.skew + k * stride + first, end - first, 0.0)
    else:
        _on_rows(joint.skewness, joint, at, at.skew, first, end)
        products.collect(d, at.zt, at.skew, stride, 1, first, end, step)


def find_skew(joint: JointDensity, at: JointState) -> None:
    """Write `d_zt`, `d_second` and `skew`, and Z̃ᵀ skew as the step, for a solver to finish."""
    _clear(at.step, joint.design.n_all)
    over_rows(_skew_rows, joint.design.n_rows, (joint, at), at.step)


@inline
def _differentiate_moved(
    joint: JointDensity, at: JointState, d_eta: Floats, first: int, end: int
) -> None:
    d, stride, total = joint.design, joint.stride, at.others
    for a in range(d.n_predictors):
        for j in range(first, end):
            total[j] = at.first[a * stride + j] + at.skew[a * stride + j]
        for b in range(d.n_predictors):
            second, d_first = at.second + pair(a, b) * stride, at.d_first + b * stride
            for j in range(first, end):
                total[j] += second[j] * d_first[j]
        for j in range(first, end):
            d_eta[j * joint.n_predictors + joint.order[a]] = total[j]


@inline
def _differentiate_scale(
    joint: JointDensity, at: JointState, d_eta: Floats, first: int, end: int, d_scale: Floats
) -> None:
    d, n, by_row = joint.design, joint.design.n_rows, at.others
    for s in range(d.n_scale):
        z, entry = d.z + d.scale_entries[2 * s] * n, d.scale_entries[2 * s + 1]
        place, a, d_zt = d.places(entry), d.predictor[entry], at.d_zt + entry * n
        own, slope = d_eta + joint.order[a], at.first + a * joint.stride
        for j in range(first, end):
            direct = own[j * joint.n_predictors] * at.u[place[j]]
            by_row[j] = direct + slope[j] * at.step[place[j]] + d_zt[j]
        scatter_products(d_scale + s, d.codes, (z, by_row), first, end, 1.0, d.n_scale)


@Kernel
def _differentiate_rows(
    joint: JointDensity,
    at: JointState,
    d_eta: Floats,
    first: int,
    end: int,
    d_scale: Floats,
    d_aux: Floats,
) -> None:
    d, stride, n = joint.design, joint.stride, joint.n_predictors
    for k in range(d.n_predictors):
        fill(at.d_first + k * stride + first, end - first, 0.0)
    if not joint.linear:
        products.spread(d, at.zt, at.step, at.d_first, stride, 1, first, end)
    _differentiate_moved(joint, at, d_eta, first, end)
    _differentiate_scale(joint, at, d_eta, first, end, d_scale)
    if joint.other_gradients:
        _on_rows(joint.other_gradients, joint, at, at.others, first, end)
    found = at.others
    for k in range(d.n_predictors, n):
        for j in range(first, end):
            d_eta[j * n + joint.order[k]] = found[j]
        found += stride
    for i in range(joint.n_aux):
        scatter_products(d_aux + i, d.codes, (found + i * stride,), first, end, 1.0, joint.n_aux)


def differentiate(
    joint: JointDensity, at: JointState, d_eta: Floats, d_scale: Floats, d_aux: Floats
) -> None:
    d = joint.design
    _clear(d_scale, d.n_sets * d.n_scale)
    _clear(d_aux, d.n_sets * joint.n_aux)
    over_rows(_differentiate_rows, d.n_rows, (joint, at, d_eta), d_scale, d_aux)


@Kernel
def give_up(
    joint: JointDensity, loglik: Floats, d_eta: Floats, d_scale: Floats, d_aux: Floats, order: int
) -> None:
    d = joint.design
    fill(loglik, d.n_sets, -np.inf)
    if order:
        fill(d_eta, d.n_rows * joint.n_predictors, 0.0)
        fill(d_scale, d.n_sets * d.n_scale, 0.0)
        fill(d_aux, d.n_sets * joint.n_aux, 0.0)
