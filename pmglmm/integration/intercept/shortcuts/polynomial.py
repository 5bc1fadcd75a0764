"""A small Bernoulli-logit cluster as one polynomial, so that a node needs no division per row.

With f = exp(effect), the likelihood is exp(Σ y eta) f^(Σ y) / P(f), where P(f) = Π (1 + odds f).
No coefficient of P is negative, so its evaluation loses no digits. Derivatives in the coefficients
are moments of f, and running the multiplication backwards turns them into those of the rows.
"""

import math

from pmglmm.compiler import Vec, Vectors, helper, inline, lanes
from pmglmm.integration.sums.logit import LARGEST_LOG, TOP
from pmglmm.integration.sums.tile import Tile

MAX_ROWS = 32  # above which the coefficients cost more than they save
# Every partial product, and then three more lists of coefficients and one of moments.
N_VECTORS = (MAX_ROWS + 1) * (MAX_ROWS + 2) // 2 + 4 * (MAX_ROWS + 1)


def largest_effect(tile: Tile) -> Vec:
    """At which P, and its inverse times a node's share, are still ordinary numbers."""
    return 0.8 * LARGEST_LOG / tile.n_rows - math.log(2) - tile.totals[TOP]


@helper
def expand(tile: Tile, scratch: Vectors) -> Vectors:
    """The rising coefficients of P. Those of the partial products stay before them in `scratch`."""
    before = scratch
    before[0] = 1.0
    for j in range(tile.n_rows):
        odds, after, lower = tile.kept[j], before + (j + 1), lanes(1.0)
        after[0] = 1.0
        for m in range(1, j + 1):
            same = before[m]
            after[m], lower = same + odds * lower, same
        after[j + 1] = odds * lower
        before = after
    return before


@inline
def times_degree(coefficients: Vectors, n: int) -> Vectors:
    """The derivative in log f, stored after the polynomial."""
    out = coefficients + (n + 1)
    for m in range(n + 1):
        out[m] = coefficients[m] * m
    return out


@inline
def at_two(coefficients: Vectors, n: int, f: Vec, g: Vec) -> tuple[Vec, Vec]:
    """Horner's rule at two points, whose chains the processor runs side by side."""
    at_f = at_g = coefficients[n]
    for m in range(n - 1, -1, -1):
        at_f, at_g = at_f * f + coefficients[m], at_g * g + coefficients[m]
    return at_f, at_g


@inline
def two_at(one: Vectors, other: Vectors, n: int, f: Vec) -> tuple[Vec, Vec]:
    a, b = one[n], other[n]
    for m in range(n - 1, -1, -1):
        a, b = a * f + one[m], b * f + other[m]
    return a, b


@inline
def add_moments(moments: Vectors, n: int, f: Vec, of_f: Vec, g: Vec, of_g: Vec) -> None:
    """Add two points' powers 1 to n, with these weights."""
    for m in range(1, n + 1):
        of_f, of_g = of_f * f, of_g * g
        moments[m] += of_f + of_g


@helper
def to_rows(tile: Tile, coefficients: Vectors, moments: Vectors, d_eta: Vectors) -> None:
    """Write the gradient of Σ y eta - Σ moments × coefficients. It overwrites `moments`."""
    before = coefficients
    for j in range(tile.n_rows - 1, -1, -1):
        odds, before = tile.kept[j], before - (j + 1)
        total = moments[1]
        for m in range(1, j + 1):
            higher = moments[m + 1]
            total += higher * before[m]
            moments[m] += odds * higher
        d_eta[j] = tile.weight[j] * tile.data[j] - odds * total
