"""Quadrature rules for one intercept: where the nodes go, and the log of each one's term.

Gauss-Hermite has a fixed number of nodes. The two trapezoid rules aim at a relative error of
exp(-depth). They walk outwards until the terms are that small, and shorten their step until the
terms change smoothly enough from node to node. docs/methods.md has the reasoning.
"""

import math
from typing import NamedTuple

import numpy as np

from pmglmm import mixing
from pmglmm.kernels.family_calls import Clusters, values
from pmglmm.kernels.modes import FLAT, Mode, find_cliff, find_mode
from pmglmm.mixing import cauchy, normal
from pmglmm.simd import Floats, Mask, Vec, Vectors, any_lane, helper, inline, lane_max, lanes

MAX_NODES = 2048
MIDDLE = MAX_NODES // 2
NODE_VECTORS = 5 * MAX_NODES  # the room that `nodes_at` takes
MAX_EVEN_NODES = 160  # beyond which the stretched rule is the cheaper
MAX_EVEN_REACH = 4.5  # sd over the longest step, likewise, for one-sided clusters
MAX_ATTEMPTS = 6
USUAL_DEPTH = 16.0  # at which a family's `max_step` holds
STRETCHED_STEP = 0.24
MIXTURE_STEP = 0.19  # without concavity, a bend may hide between the features that nodes gather at
ALIASING = 2 * math.pi**2  # a normal density of width w, at step h, errs by exp(-2π²w²/h²)
ROUNDING = 64 * float(np.finfo(float).eps)  # of a difference of log terms, relative to their size


class Nodes(NamedTuple):
    u: Vectors
    effect: Vectors
    exp_effect: Vectors
    term: Vectors  # the log of the integrand times the weight; later, its share of the sum
    spare: Vectors


class Placed(NamedTuple):
    """Nodes `first` to `first + size` hold a rule."""

    first: int
    size: int
    top: Vec  # the largest log term
    log_scale: Vec  # of a factor that all terms share
    doubtful: Mask  # lanes whose accuracy could not be reached


class Integrand(NamedTuple):
    code: int  # of the mixing distribution
    log_concave: int  # whether the likelihood is
    sd: Vec
    side: Vec  # -1 or 1 if the likelihood rises for ever that way, else 0
    max_step: Vec


@inline
def nodes_at(room: Vectors) -> Nodes:
    n = MAX_NODES
    return Nodes(room, room + n, room + 2 * n, room + 3 * n, room + 4 * n)


@inline
def from_node(nodes: Nodes, k: int) -> Nodes:
    return Nodes(
        nodes.u + k, nodes.effect + k, nodes.exp_effect + k, nodes.term + k, nodes.spare + k
    )


@inline
def curvature(code: int, sd: Vec, mode: Mode) -> Vec:
    return -sd * sd * mode.second - mixing.derivatives(code, mode.u)[1]


@helper
def _add_terms(clusters: Clusters, code: int, nodes: Nodes, count: int, top: Vec) -> Vec:
    """Add the log integrand to log weights that wait in `term`; return the largest so far."""
    values(clusters, count, nodes.effect, nodes.exp_effect, nodes.spare)
    for k in range(count):
        term = nodes.term[k] + nodes.spare[k] + mixing.log_density(code, nodes.u[k])
        nodes.term[k] = term
        top = np.maximum(top, term)
    return top


@helper
def gauss_hermite(
    clusters: Clusters, f: Integrand, mode: Mode, n_nodes: int, table: Floats, nodes: Nodes
) -> Placed:
    """`table` holds the abscissae x, and then the logs of their weights plus x²/2."""
    width = 1.0 / np.sqrt(curvature(f.code, f.sd, mode))
    for k in range(n_nodes):
        u = mode.u + width * table[k]
        nodes.u[k], nodes.effect[k], nodes.exp_effect[k] = u, f.sd * u, np.exp(f.sd * u)
        nodes.term[k] = table[n_nodes + k]
    top = _add_terms(clusters, f.code, nodes, n_nodes, lanes(-np.inf))
    return Placed(0, n_nodes, top, np.log(width), width < 0.0)


class Spacing(NamedTuple):
    """Node k is at t = origin + (k - MIDDLE) step. Evenly, u = t. If `stretched`, u solves
    t = asinh(u) + asinh((sd u - center) / width), which gathers nodes at 0 and at `center`.
    """

    stretched: bool
    origin: Vec
    step: Vec
    center: Vec
    width: Vec


@helper
def _lay(sd: Vec, spacing: Spacing, nodes: Nodes, first: int, last: int) -> None:
    t = spacing.origin + (first - MIDDLE) * spacing.step
    unit = lanes(1.0) if spacing.stretched else sd
    power, ratio = np.exp(unit * t), np.exp(unit * spacing.step)
    c, s = spacing.center, spacing.width
    for k in range(first, last):
        if spacing.stretched:
            sinh, cosh = 0.5 * (power - 1.0 / power), 0.5 * (power + 1.0 / power)
            square = sd * sd + s * s + 2.0 * sd * s * cosh
            u = (s * sinh * np.sqrt(square + c * c) + (sd + s * cosh) * c) / square
            gap = sd * u - c
            nodes.term[k] = -np.log(1.0 / np.sqrt(1.0 + u * u) + sd / np.sqrt(s * s + gap * gap))
            nodes.exp_effect[k] = np.exp(sd * u)
        else:
            u = spacing.origin + (k - MIDDLE) * spacing.step
            nodes.term[k], nodes.exp_effect[k] = 0.0, power
        nodes.u[k], nodes.effect[k] = u, sd * u
        power *= ratio


@inline
def _matters(end: Vec, inner: Vec, floor: Vec, concave: bool) -> Mask:
    """Whether the term after `end` may exceed `floor`. A concave one is below the chord."""
    return (end + np.minimum(end - inner, 0.0) if concave else end) > floor


@helper
def _walk(
    clusters: Clusters, f: Integrand, spacing: Spacing, reach: int, depth: float, nodes: Nodes
) -> Placed:
    """Evaluate `reach` nodes each way, and then more for as long as they matter."""
    first, last, top = MIDDLE - reach, MIDDLE + reach + 1, lanes(-np.inf)
    begin, end, concave = first, last, not spacing.stretched
    most = MAX_EVEN_NODES // 2 if concave else MIDDLE
    while True:
        _lay(f.sd, spacing, nodes, begin, end)
        top = _add_terms(clusters, f.code, from_node(nodes, begin), end - begin, top)
        left = _matters(nodes.term[first], nodes.term[first + 1], top - depth, concave)
        right = _matters(nodes.term[last - 1], nodes.term[last - 2], top - depth, concave)
        more = 2 + (last - first) // 16
        if any_lane(left) and first - more >= MIDDLE - most:
            begin, end, first = first - more, first, first - more
        elif any_lane(right) and last + more <= MIDDLE + most:
            begin, end, last = last, last + more, last + more
        else:
            return Placed(first, last - first, top, np.log(np.abs(spacing.step)), left | right)


@helper
def roughness(term: Vectors, count: int, top: Vec, depth: float, poles: bool) -> Vec:
    """The square of the factor by which the step is too long, judged by differences of terms.

    A term that lies `drop` below the top, where the second difference is d, adds an error of about
    exp(-drop - 2π²/d). The logistic function's `poles` add exp(2.5 - drop - 2π²/h) at step h, and
    show as a fourth difference of h⁴/8.
    """
    worst, noise = lanes(0.0), ROUNDING * np.abs(top)
    for k in range(1, count - 1):
        room = term[k] - top + depth
        second = np.abs(term[k - 1] - 2.0 * term[k] + term[k + 1]) - noise
        rough = second * room * (1 / ALIASING)
        if poles and 1 < k < count - 2:
            fourth = term[k - 2] + term[k + 2] - 4.0 * (term[k - 1] + term[k + 1]) + 6.0 * term[k]
            need = (room + 2.5) * (1 / ALIASING)
            rough = np.maximum(rough, np.sqrt(8.0 * (np.abs(fourth) - 4.0 * noise)) * need * need)
        worst = np.where(room > 0.0, np.maximum(worst, rough), worst)
    return worst


@inline
def shortened(step: Vec, rough: Vec) -> Vec:
    return step * np.where(rough > 0.9, np.maximum(0.9 / np.sqrt(rough), 0.4), 1.0)


@helper
def _trapezoid(
    clusters: Clusters, f: Integrand, spacing: Spacing, span: Vec, depth: float, nodes: Nodes
) -> Placed:
    """Walk at least `span` each way in t, and again with a shorter step while it is too rough."""
    step, attempt = spacing.step, 0
    while True:
        reach = np.minimum(np.maximum(lanes(2.0), span / np.abs(step)), MIDDLE - 1)
        # A quarter step off the peak, the leading error of a symmetric integrand vanishes.
        shifted = Spacing(
            spacing.stretched, spacing.origin + 0.25 * step, step, spacing.center, spacing.width
        )
        placed = _walk(clusters, f, shifted, int(lane_max(reach)), depth, nodes)
        rough = roughness(nodes.term + placed.first, placed.size, placed.top, depth, shifted[0])
        attempt += 1
        if not any_lane(rough > 1.0) or any_lane(placed.doubtful) or attempt == MAX_ATTEMPTS:
            doubtful = placed.doubtful | (rough > 1.0)
            return Placed(placed.first, placed.size, placed.top, placed.log_scale, doubtful)
        step = shortened(step, rough)


@helper
def _asinh(x: Vec) -> Vec:
    size = np.minimum(np.abs(x), 1e50)
    return np.where(x < 0.0, -1.0, 1.0) * np.log(size + np.sqrt(1.0 + size * size))


@helper
def _stretched(clusters: Clusters, f: Integrand, mode: Mode, depth: float, nodes: Nodes) -> Placed:
    """Gather nodes at the mixing density's peak and at the likelihood's peak or cliff."""
    one_peak, one_sided = f.log_concave and f.code != cauchy.CODE, np.abs(f.side) > 0.0
    peak = np.where(np.abs(mode.u) < np.inf, mode.u, 0.0)
    center, bend = f.sd * peak, mode.second
    if not one_peak:
        alone = find_mode(clusters, FLAT, lanes(1.0), np.where(one_sided, np.nan, center), 0.1)
        found = np.abs(alone.u) < np.inf
        center, bend = np.where(found, alone.u, center), np.where(found, alone.second, bend)
    width = 1.0 / np.sqrt(np.abs(bend))
    if any_lane(one_sided):
        cliff, fall = find_cliff(clusters, f.side, center, not f.log_concave)
        use = one_sided & ((f.side * (center - cliff) > 0.0) if one_peak else one_sided)
        center, width = np.where(use, cliff, center), np.where(use, fall, width)
    width = np.minimum(4.0 * f.max_step, np.maximum(width, 1e-12 * np.abs(center) + 1e-100))
    width = np.minimum(width, 1e100)

    if one_peak:
        low = high = _asinh(peak) + _asinh((f.sd * peak - center) / width)
    else:  # a peak may stand at either feature, with a deep valley between
        low = _asinh(-center / width)
        high = np.where(f.sd > 0.0, _asinh(center / f.sd), low)
    step = lanes((STRETCHED_STEP if f.log_concave else MIXTURE_STEP) * USUAL_DEPTH / depth)
    spacing = Spacing(True, 0.5 * (low + high), step, center, width)
    return _trapezoid(clusters, f, spacing, 0.5 * np.abs(high - low) + 2.0, depth, nodes)


@inline
def even_step(sd: Vec, mode: Mode, max_step: Vec, depth: float) -> Vec:
    """A first guess under normal mixing, from the peak's width and skewness and the link's bend."""
    variance = 1.0 / curvature(normal.CODE, sd, mode)
    width = np.sqrt(variance)
    skew = sd * sd * sd * mode.third * variance * width
    step = width * np.sqrt(0.9 * ALIASING / depth / (1.0 + 2.5 * np.abs(skew)))
    return np.minimum(step, max_step * (USUAL_DEPTH / depth) / sd)


@helper
def accurate_rule(
    clusters: Clusters, f: Integrand, mode: Mode, depth: float, nodes: Nodes
) -> Placed:
    """Even steps about the mode where few suffice, and stretched ones elsewhere."""
    far = np.abs(f.side) * f.sd > MAX_EVEN_REACH * f.max_step
    if f.code == normal.CODE and f.log_concave and not any_lane(far):
        step = even_step(f.sd, mode, f.max_step, depth)
        # Every lane walks its long tail the same way, so that all end together.
        spacing = Spacing(False, mode.u, np.where(f.sd * mode.third < 0.0, -step, step), step, step)
        span = np.abs(step) * math.floor(depth / math.pi)
        placed = _trapezoid(clusters, f, spacing, span * 1.001, depth, nodes)
        if not any_lane(placed.doubtful):
            return placed
    return _stretched(clusters, f, mode, depth, nodes)


@helper
def normalize(nodes: Nodes, placed: Placed) -> Vec:
    """Turn log terms into shares of their sum, and return the log of the integral."""
    term, total = nodes.term + placed.first, lanes(0.0)
    for k in range(placed.size):
        term[k] = np.exp(np.maximum(lanes(-np.inf), term[k] - placed.top))  # NaN counts as 0
        total += term[k]
    inverse = 1.0 / total
    for k in range(placed.size):
        term[k] *= inverse
    return placed.top + placed.log_scale + np.log(total)
