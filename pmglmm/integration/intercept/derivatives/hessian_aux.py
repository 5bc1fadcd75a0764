"""The rows of `aux` in the mean curvature, E[g_tt], of Louis's identity."""

import numpy as np

from pmglmm.compiler import Vec, Vectors, add_at, helper, lanes
from pmglmm.integration.sums.aux_rows import aux_row
from pmglmm.integration.sums.calls import Clusters, make_whole
from pmglmm.integration.tiles.tiles import TiledDesign, entry, fill


@helper
def _add_at(out: Vectors, places: Vec, value: Vec) -> None:
    add_at(out, places, value)


def _cell(row: Vec, column: Vec) -> Vec:
    """In a lower triangle that is stored by rows."""
    return 0.5 * row * (row + 1.0) + column


@helper
def _sum_mixed_in_lanes(clusters: Clusters, aux_rows: Vectors, out: Vectors) -> None:
    m = clusters.sums.n_row_aux
    fill(out, clusters.sums.n_aux, 0.0)
    for j in range(clusters.tile.n_rows):
        own = aux_row(aux_rows, j, m)
        for a in range(m):
            _add_at(out, own.place[a], own.mixed[a])


def sum_mixed(clusters: Clusters, aux_rows: Vectors, out: Vectors) -> None:
    """Write each cluster's second derivatives in `aux` and its effect."""
    _sum_mixed_in_lanes(clusters, aux_rows, out)
    make_whole(clusters.spread, out, clusters.sums.n_aux)


@helper
def add_aux_curvature(
    clusters: Clusters, design: TiledDesign, sd: Vec, drift: Vectors, copies: Vec,
    aux_rows: Vectors, curvature: Vectors, curvature_sd: Vectors, spare: Vectors, d_sum: Vectors,
    dd_sum: Vectors,
) -> None:  # fmt: skip
    """Add those rows, and the gradient of the part that no effect changes.

    Besides its own part in the density, parameter c moves every predictor by `sd * drift[c]`.
    """
    p, m, first = design.p, clusters.sums.n_row_aux, design.p + 1
    with_eta, total = spare, lanes(0.0)  # the curvature in each parameter and `eta`, and in `eta`
    fill(with_eta, first, 0.0)
    _sum_mixed_in_lanes(clusters, aux_rows, with_eta + first)
    for j in range(clusters.tile.n_rows):
        total += curvature[j]
        with_eta[p] += curvature_sd[j]
        for c in range(p):
            with_eta[c] += curvature[j] * (entry(design, j, c) + sd * drift[c])
        own, cell = aux_row(aux_rows, j, m), 0
        for a in range(m):
            place = own.place[a] + first
            _add_at(d_sum, place, copies * own.gradient[a])
            for c in range(p):
                part = own.mixed[a] * (entry(design, j, c) + sd * drift[c])
                _add_at(dd_sum, _cell(place, c), copies * part)
            _add_at(dd_sum, _cell(place, p), copies * own.mixed_along[a])
            for b in range(a + 1):
                other, part = own.place[b] + first, copies * own.square[cell + b]
                part = np.where((other == place) & (b < a), 2.0 * part, part)
                _add_at(dd_sum, _cell(np.maximum(place, other), np.minimum(place, other)), part)
            cell += a + 1
    for c in range(first, first + clusters.sums.n_aux):
        row, moved = dd_sum + c * (c + 1) // 2, sd * drift[c]
        for d in range(c + 1):
            row[d] += copies * moved * with_eta[d]
        for d in range(first, c + 1):
            row[d] += copies * sd * drift[d] * (with_eta[c] + moved * total)
