"""The trapezoid rule for any integrand on a line: heavy tails, cliffs, kinks and several peaks.

Nodes are even in t = asinh(v) + asinh(zoom (v - focus)), where v is the distance from the mode in
a few of its widths. So they gather at the mode and at the focus, and thin out towards the tails.
At first there is no focus. It goes to where the terms are roughest, and closes in on that place.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.compiler import Mask, Vec, Vectors, any_lane, helper, inline, lanes, subroutine
from pmglmm.integration.intercept.nodes import (
    HIDDEN,
    MAX_NODES,
    MIDDLE,
    USUAL_DEPTH,
    Nodes,
    Shape,
    Span,
    add_terms,
    from_node,
    roughness,
    shortening,
)
from pmglmm.integration.modes import LineMode, curvature_at, mixing_terms
from pmglmm.integration.sums.calls import Clusters

WIDTHS = 4.0  # of the peak, within which nodes are about even
STEP = 0.17  # at the usual depth; a normal density allows 0.185
MARGIN = 3.0  # of depth, since nothing but the differences of terms vouches for a step
FIRST_REACH = 1.2  # in t, which takes in the peak
MAX_ATTEMPTS = 32  # each closes in about six times
LOCAL = 2.0  # the roughness above which a place gets the focus, and not all a shorter step
MOVED = 0.8  # shortens the step when a hidden peak takes the focus from another place
FARTHEST = 1e8  # in u, of a search for further peaks
FINEST = 1e-12  # the focus's width over its distance, beyond which u has too few digits
LARGEST = 1e40  # of exp(t), so that lanes that have long finished stay finite
KINK_DEPTH = 0.6  # errors at kinks have mixed signs, so each may be larger
# A step is shortened for kinks while the nodes would still fit. The error is then a third of the
# difference of the halves, of either sign, and is in doubt if that difference exceeds the second.
LAST_REFINED, KINK_DOUBT = int(0.55 * MIDDLE), 4e-4
N_GATHERINGS = 2  # walks that only measure the spread, each of which may narrow the nodes tenfold
PEAKS_ONLY = 0.75 * HIDDEN  # a roughness that only a hidden peak exceeds


class Spacing(NamedTuple):
    center: Vec  # in u, as is the next
    unit: Vec
    focus: Vec
    zoom: Vec  # 0 without a focus
    step: Vec  # negative if u falls from node to node


def _asinh(x: Vec) -> Vec:
    return np.where(x < 0.0, -1.0, 1.0) * np.log(np.abs(x) + np.sqrt(1.0 + x * x))


@helper
def _lay(sd: Vec, spacing: Spacing, origin: Vec, nodes: Nodes, first: int, end: int) -> None:
    """Write each node's place, and the log of dv/dt."""
    zoom, offset = spacing.zoom, spacing.zoom * spacing.focus
    focused, ratio = any_lane(zoom > 0.0), np.exp(spacing.step)
    power = np.exp(origin + (first - MIDDLE) * spacing.step)
    for k in range(first, end):
        bounded = np.minimum(np.maximum(power, 1.0 / LARGEST), LARGEST)
        v, cosh = 0.5 * (bounded - 1.0 / bounded), 0.5 * (bounded + 1.0 / bounded)
        slope = cosh
        if focused:
            square = 1.0 + zoom * (zoom + 2.0 * cosh)
            v = (v * np.sqrt(square + offset * offset) + (zoom + cosh) * offset) / square
            gap = zoom * v - offset
            slope = 1.0 / (1.0 / np.sqrt(1.0 + v * v) + zoom / np.sqrt(1.0 + gap * gap))
        u = spacing.center + spacing.unit * v
        nodes.u[k], nodes.effect[k], nodes.term[k] = u, sd * u, np.log(slope)
        nodes.exp_effect[k], power = np.exp(sd * u), power * ratio


@inline
def _matters(shape: Shape, nodes: Nodes, end: int, inner: int, floor: Vec, ceiling: Vec) -> Mask:
    """Whether anything beyond `end` may exceed `floor`, given a `ceiling` on the likelihood."""
    matters = nodes.term[end] > floor
    if shape.one_peak:
        return matters
    u, loglik = nodes.u[end], nodes.spare[end]
    if shape.log_concave:  # once it falls, it falls for ever
        ceiling = np.where(loglik < nodes.spare[inner], loglik, ceiling)
    nearest = np.where(u * (u - nodes.u[inner]) > 0.0, u, 0.0)
    possible = mixing_terms(shape.mixing, nearest, 0)[0] + ceiling > floor
    return matters | (possible & (np.abs(u) < FARTHEST))


@helper
def _walk(
    clusters: Clusters, shape: Shape, sd: Vec, spacing: Spacing, ceiling: Vec, depth: float,
    nodes: Nodes, negligible: Vec,
) -> Span:  # fmt: skip
    """Evaluate nodes about the mode, and then more each way for as long as they matter."""
    # A quarter step off the peak, the leading error of a symmetric integrand vanishes.
    origin = _asinh(-spacing.zoom * spacing.focus) + 0.25 * spacing.step
    reach = int(FIRST_REACH / STEP * np.sqrt(depth / USUAL_DEPTH)) + 2
    first, last, top = MIDDLE - reach, MIDDLE + reach + 1, lanes(-np.inf)
    begin, end, log_unit = first, last, np.log(spacing.unit)
    log_scale = log_unit + np.log(np.abs(spacing.step))
    while True:
        _lay(sd, spacing, origin, nodes, begin, end)
        top = add_terms(clusters, shape.mixing, from_node(nodes, begin), end - begin, top)
        floor = np.maximum(top - depth, negligible - log_scale)
        own = np.maximum(ceiling, top + 0.5 * np.abs(ceiling)) - log_unit
        left = _matters(shape, nodes, first, first + 1, floor, own)
        right = _matters(shape, nodes, last - 1, last - 2, floor, own)
        more = 2 + (last - first) // 16
        if any_lane(left) and first - more >= 0:
            begin, end, first = first - more, first, first - more
        elif any_lane(right) and last + more <= MAX_NODES:
            begin, end, last = last, last + more, last + more
        else:
            return Span(first, last - first, top, log_scale, left | right)


@helper
def _halves_differ(term: Vectors, count: int, top: Vec) -> Vec:
    """By how much every other node misses the sum. A kink errs by a third of that."""
    total = alternating = lanes(0.0)
    for k in range(count):
        share = np.exp(term[k] - top)
        total, alternating = total + share, share - alternating
    return np.abs(alternating) / total


@helper
def _spread(nodes: Nodes, count: int, top: Vec, center: Vec) -> Vec:
    """The root of the mean square distance from the center."""
    total = square = lanes(0.0)
    for k in range(count):
        share, away = np.exp(nodes.term[k] - top), nodes.u[k] - center
        total, square = total + share, square + share * away * away
    return np.sqrt(square / total)


@helper
def _refined(spacing: Spacing, u: Vectors, count: int, rough: Vec, place: Vec) -> Spacing:
    """Close in on the roughest place if the focus is free or there already; else step shorter."""
    there = gap = lanes(0.0)
    for k in range(1, count - 1):
        there = np.where(place == k, (u[k] - spacing.center) / spacing.unit, there)
        gap = np.where(place == k, 0.5 * np.abs(u[k + 1] - u[k - 1]) / spacing.unit, gap)
    zoom = 2.0 / gap
    near = spacing.zoom * np.abs(there - spacing.focus) < 4.0
    distance = np.abs(there) + np.abs(spacing.center / spacing.unit)
    closer, elsewhere = near & (zoom > spacing.zoom), ~near & (rough >= HIDDEN)
    local = (rough > LOCAL) & (closer | elsewhere) & (FINEST * distance * zoom < 1.0)
    factor = np.where(local, np.where(elsewhere, MOVED, 1.0), shortening(rough))
    focus, zoom = np.where(local, there, spacing.focus), np.where(local, zoom, spacing.zoom)
    return Spacing(spacing.center, spacing.unit, focus, zoom, factor * spacing.step)


@subroutine
def stretched_rule(
    clusters: Clusters,
    shape: Shape,
    sd: Vec,
    mode: LineMode,
    ceiling: Vec,
    depth: float,
    nodes: Nodes,
    ignored: float,
    negligible: Vec,
) -> Span:
    """`ceiling` is a generous guess at the highest log-likelihood, which bounds further peaks.

    Any roughness below `ignored` counts as none. A node needs no care if the log of what it adds
    to the integral is below `negligible`.
    """
    center = np.where(np.abs(mode.u) < FARTHEST**2, mode.u, 0.0)
    curvature = np.maximum(lanes(0.5), curvature_at(shape.mixing, sd, LineMode(center, *mode[1:])))
    unit = np.maximum(WIDTHS / np.sqrt(curvature), FINEST * np.abs(center) + 1e-100)
    # Every lane walks its long tail the same way, so that all end together.
    step = np.where(sd * mode.third < 0.0, -STEP, STEP) * (USUAL_DEPTH + MARGIN) / (depth + MARGIN)
    spacing, failed, attempt = Spacing(center, unit, lanes(0.0), lanes(0.0), step), unit < 0.0, 0
    for _ in range(N_GATHERINGS if shape.has_kinks else 0):  # a kink's curvature gives no width
        span = _walk(clusters, shape, sd, spacing, ceiling, depth, nodes, negligible)
        spread = _spread(from_node(nodes, span.first), span.size, span.top, center)
        unit = np.where(spread < unit, np.maximum(spread, 0.1 * unit), unit)
        spacing = Spacing(center, unit, *spacing[2:])
    while True:
        span = _walk(clusters, shape, sd, spacing, ceiling, depth, nodes, negligible)
        term, peaks = nodes.term + span.first, not shape.one_peak
        poles = not shape.has_kinks  # which would pass for poles, and have a test of their own
        highest = np.maximum(span.top, negligible - span.log_scale + depth)
        rough, place = roughness(term, span.size, highest, depth + MARGIN, poles, peaks)
        rough = np.where(rough < ignored, 0.0, rough)
        if peaks:  # a narrow support may lie between the nodes
            rough = np.where(span.top > -np.inf, rough, 8.0)
        if shape.has_kinks and not any_lane((rough > 1.0) & ~failed):
            differ = _halves_differ(term, span.size, span.top)
            if max(MIDDLE - span.first, span.first + span.size - MIDDLE) > LAST_REFINED:
                return Span(*span[:4], failed | span.doubtful | (differ > KINK_DOUBT))
            too_much = (differ > np.exp(-KINK_DEPTH * depth)) & ~failed
            rough = np.where(any_lane(too_much), lanes(LOCAL), rough)
        cut, attempt = span.doubtful & ~failed, attempt + 1
        if attempt == MAX_ATTEMPTS or not any_lane(cut | ((rough > 1.0) & ~failed)):
            return Span(*span[:4], failed | cut | (rough > 1.0))
        failed |= cut
        rough = np.where(failed, 0.0, rough)
        spacing = _refined(spacing, nodes.u + span.first, span.size, rough, place)
        spacing = Spacing(*spacing[:4], np.where(cut, 3.0, 1.0) * spacing.step)
