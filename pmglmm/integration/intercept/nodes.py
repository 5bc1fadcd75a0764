"""Nodes on a line, the terms of a rule at them, and how well they resolve the integrand."""

import math
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pmglmm.compiler import Floats, Mask, Scratch, Vec, Vectors, helper, lanes
from pmglmm.families.mixing import Mixing
from pmglmm.integration.modes import mixing_terms
from pmglmm.integration.sums.calls import Clusters, values

MAX_NODES = 2048
MIDDLE = MAX_NODES // 2
USUAL_DEPTH = 16.0  # at which a family's `max_step` holds
ALIASING = 2 * math.pi**2  # a normal density of width w, at step h, errs by exp(-2π²w²/h²)
ROUNDING = 64 * float(np.finfo(float).eps)  # of a difference of log terms, relative to their size
SKEW_WEIGHT = 2.5  # how much the third derivative shortens a step
LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
# A peak between two nodes may stand this many second differences above them.
HIDDEN_HEIGHT = 4.0
HIDDEN = 1e6  # the roughness of such a place, which no other exceeds


class Rule(NamedTuple):
    n_nodes: int  # of Gauss-Hermite, or 0 for an accurate rule
    table: Floats  # as `hermite_table` gives it
    depth: float  # an accurate rule aims at a relative error of exp(-depth)


@cache
def hermite_table(n_nodes: int) -> np.ndarray:
    """Gauss-Hermite abscissae x, and then the logs of their weights plus x²/2."""
    x, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    return np.concatenate([x, np.log(weights) + x * x / 2])


class Shape(NamedTuple):
    """What is known of an integrand while compiling."""

    mixing: Mixing
    log_concave: bool  # whether the likelihood is, along the line
    has_kinks: bool
    jointly_concave: bool = False  # whether it is so in all of several effects

    @property
    def one_peak(self) -> bool:
        return self.log_concave and self.mixing.log_concave


class Nodes(NamedTuple):
    u: Vectors
    effect: Vectors
    exp_effect: Vectors
    term: Vectors  # the log of the integrand times the weight; later, its share of the sum
    spare: Vectors


def node_scratch(scratch: Scratch) -> Nodes:
    return Nodes(*(scratch.vectors(MAX_NODES) for _ in Nodes._fields))


def from_node(nodes: Nodes, k: int) -> Nodes:
    return Nodes(*(part + k for part in nodes))


class Span(NamedTuple):
    """Nodes `first` to `first + size` hold a rule."""

    first: int
    size: int
    top: Vec  # the largest log term
    log_scale: Vec  # of a factor that all terms share
    doubtful: Mask  # lanes whose accuracy could not be reached


@helper
def add_terms(clusters: Clusters, mixing: Mixing, nodes: Nodes, count: int, top: Vec) -> Vec:
    """Add the log integrand to log weights that wait in `term`; return the largest so far.

    It leaves the log-likelihood in `spare`. NaN counts as impossible, and so does the infinity
    that a density may reach far out, where what it divides by underflows.
    """
    values(clusters, count, nodes.effect, nodes.exp_effect, nodes.spare)
    for k in range(count):
        nodes.spare[k] = np.where(nodes.spare[k] < np.inf, nodes.spare[k], -np.inf)
        term = nodes.term[k] + nodes.spare[k] + mixing_terms(mixing, nodes.u[k], 0)[0]
        nodes.term[k] = np.maximum(lanes(-np.inf), term)
        top = np.maximum(top, term)
    return top


def first_step(skew: Vec, limit: Vec, depth: float) -> Vec:
    """In peak widths, the step that the third derivative and the link's curvature allow."""
    step = np.sqrt(0.9 * ALIASING / depth / (1.0 + SKEW_WEIGHT * np.abs(skew)))
    return np.minimum(step, limit * (USUAL_DEPTH / depth))


def _dips(term: Vectors, top: Vec) -> Mask:
    """Whether the log of the drop from the top is convex here, and not at the neighbours."""
    drops = [top + 1.0 - term[k] for k in range(-2, 3)]
    rises = [after / before for before, after in pairwise(drops)]
    before, here, after = (after / before for before, after in pairwise(rises))
    return (
        (here > 3.0) & (here * here > 6.0 * before * after) & (rises[0] > 0.0) & (rises[3] < np.inf)
    )


@helper
def roughness(
    term: Vectors, count: int, top: Vec, depth: float, poles: bool, peaks: bool
) -> tuple[Vec, Vec]:
    """The square of the factor by which the step is too long, and the node where it is most so.

    A term that lies `drop` below the top, where the second difference is d, adds an error of about
    exp(-drop - 2π²/d). The logistic function's `poles` add exp(2.5 - drop - 2π²/h) at step h, and
    show as a fourth difference of h⁴/8. Further `peaks` may hide between low terms. They show as a
    local maximum, or as a sudden dip in the drop.
    """
    worst = place = lanes(0.0)
    noise = ROUNDING * np.abs(top)
    for k in range(1, count - 1):
        before, here, after = term[k - 1], term[k], term[k + 1]
        height, second = here - top + depth, np.abs(before - 2.0 * here + after) - noise
        rough = second * height * (1 / ALIASING)
        if poles and 1 < k < count - 2:
            fourth = term[k - 2] + term[k + 2] - 4.0 * (before + after) + 6.0 * here
            need = (height + 2.5) * (1 / ALIASING)
            rough = np.maximum(rough, np.sqrt(8.0 * (np.abs(fourth) - 4.0 * noise)) * need * need)
        rough = np.where(height > 0.0, rough, 0.0)
        if peaks:
            hides = (here > np.maximum(before, after)) & (height + HIDDEN_HEIGHT * second > 0.0)
            if 1 < k < count - 2:
                hides |= _dips(term + k, top)
            rough = np.where(
                hides & (second > 2.0),
                HIDDEN * (1.0 + 1.0 / (1.0 + top - here)),
                np.minimum(rough, 0.5 * HIDDEN),
            )
        worst, place = np.maximum(worst, rough), np.where(rough > worst, k, place)
    return worst, place


def shortening(rough: Vec) -> Vec:
    """The factor for a step of this roughness."""
    return np.where(rough > 0.9, np.maximum(0.9 / np.sqrt(rough), 0.4), 1.0)


@helper
def normalize(nodes: Nodes, span: Span) -> Vec:
    """Turn log terms into shares of their sum, and return the log of the integral."""
    term, total = nodes.term + span.first, lanes(0.0)
    for k in range(span.size):
        term[k] = np.exp(term[k] - span.top)
        total += term[k]
    inverse = 1.0 / total
    for k in range(span.size):
        term[k] *= inverse
    return span.top + span.log_scale + np.log(total)
