"""Tuned sums for a density made of logistic terms: successes under the logit link, ordered
categories under it, and negative binomial counts.

A term's odds split into a factor per row and one per node, so no row needs an exponential at a
node. Probabilities are multiplied, so few need a logarithm. Values that could overflow go to the
derived sums.
"""

import math
from collections.abc import Sequence

import numpy as np

from pmglmm.compiler import Kernel, Vec, Vectors, any_lane, helper, inline, lane_max, lanes
from pmglmm.compiler.elementary import log1p_of_finite, log_of_finite
from pmglmm.compiler.expressions import depends_on, expit, gradient, logistic_density, softplus
from pmglmm.integration.sums import aux_rows, derived
from pmglmm.integration.sums.integrand import Integrand
from pmglmm.integration.sums.tile import (
    Known,
    Tile,
    add_by_place,
    aux_places,
    compute,
    read_row,
    shared_by_rows,
)
from pmglmm.integration.sums.tuned import add_scores

LARGEST = 80.0  # of log-odds, and of an effect: a product of four odds then stays finite
LARGEST_LOG = 700.0  # of a product that is still finite
LOWEST = -1e300  # stands for the log-odds at an infinite threshold
MOST_TRIALS = 1e4  # that read `aux`. The derivatives in it are differences of terms of this size
SUCCESSES, AT_ZERO, TOP = range(3)  # places in `Tile.totals`


def _row(tile: Tile, j: int, integrand: Integrand) -> Known:
    return shared_by_rows(tile, integrand) | read_row(tile, j, integrand)


def _terms(tile: Tile, j: int, integrand: Integrand) -> list[tuple[Vec, Vec, Vec]]:
    """Row j's successes and trials, with its weight, and its odds where the line begins."""
    row, kept = _row(tile, j, integrand), tile.kept + j * integrand.n_kept
    return [
        (*(tile.weight[j] * count for count in compute(term[:2], row)), kept[i])
        for i, term in enumerate(integrand.logistic.terms)
    ]


def _trials_vary(integrand: Integrand) -> bool:
    return any(depends_on(term.trials, integrand.row_aux) for term in integrand.logistic.terms)


@Kernel
def move(tile: Tile, *, integrand: Integrand) -> None:
    """Keep each term's odds."""
    successes, at_zero, top = lanes(0.0), derived.invariant_total(tile, integrand), lanes(0.0)
    for j in range(tile.n_rows):
        row, weight = _row(tile, j, integrand), tile.weight[j]
        if not integrand.logistic.rest.equals(0):
            at_zero += weight * compute([integrand.logistic.rest], row)[0]
        for i, term in enumerate(integrand.logistic.terms):
            y, trials, log_odds = compute(term, row)
            successes += weight * y
            at_zero += weight * y * np.maximum(log_odds, LOWEST)  # which passes a NaN on
            top = np.maximum(top, log_odds)
            if _trials_vary(integrand):
                top = np.where(trials < MOST_TRIALS, top, np.inf)
            odds = np.where(weight * trials > 0.0, np.exp(log_odds), 0.0)
            tile.kept[j * integrand.n_kept + i] = odds
    tile.totals[SUCCESSES], tile.totals[AT_ZERO], tile.totals[TOP] = successes, at_zero, top


def _out_of_range(tile: Tile, n_nodes: int, effect: Vectors) -> bool:
    """Nodes are in order, rising or falling, so the ends are the extremes."""
    top = np.maximum(np.maximum(tile.totals[TOP], effect[0]), effect[n_nodes - 1])
    return any_lane(top > LARGEST)


@inline
def _any_out_of_range(tile: Tile, n_nodes: int, effect: Vectors) -> bool:
    top = tile.totals[TOP]
    for k in range(n_nodes):
        top = np.maximum(top, effect[k])
    return any_lane(top > LARGEST)


@Kernel
def derivatives(tile: Tile, effect: Vectors, out: Vectors, *, integrand: Integrand) -> None:
    if _out_of_range(tile, 1, effect):
        derived.derivatives.given(integrand=integrand)(tile, effect, out)
        return
    factor = np.exp(effect[0])
    first = second = third = lanes(0.0)
    for j in range(tile.n_rows):
        for y, trials, own in _terms(tile, j, integrand):
            q = 1.0 / (1.0 + own * factor)
            p = own * factor * q
            variance = trials * p * q
            first += y * q - (trials - y) * p
            second, third = second - variance, third + variance * (p - q)
    out[0], out[1], out[2] = first, second, third


@Kernel
def rows(
    tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, out: Vectors,
    *, integrand: Integrand,
) -> None:  # fmt: skip
    if _any_out_of_range(tile, n_nodes, effect):
        derived.rows.given(integrand=integrand)(tile, n_nodes, effect, exp_effect, out)
        return
    for j in range(tile.n_rows):
        terms = _terms(tile, j, integrand)
        for k in range(n_nodes):
            first = second = -0.0  # which, unlike 0.0, leaves no addition behind
            for y, trials, own in terms:
                odds = own * exp_effect[k]
                q = 1.0 / (1.0 + odds)
                expected = trials * (odds * q)
                first, second = first + (y - expected), second - expected * q
            here = out + 2 * (k * tile.n_rows + j)
            here[0], here[1] = first, second


@inline
def _longest_product(tile: Tile, effect: Vec) -> int:
    """How many factors of 1 + odds stay finite, up to this effect."""
    reach = np.maximum(effect, 0.0) + tile.totals[TOP]
    reach = lane_max(np.minimum(np.where(reach > 0.0, reach, 0.0), 2 * LARGEST))
    return int(LARGEST_LOG / (reach + math.log(2)))


@inline
def _log_product(tile: Tile, n_terms: int, run: int, factor: Vec) -> Vec:
    total = lanes(0.0)
    for first in range(0, n_terms, run):
        product = lanes(1.0)
        for i in range(first, min(first + run, n_terms)):
            product *= 1.0 + tile.kept[i] * factor
        total += log_of_finite(product)
    return total


@helper
def _total_softplus(tile: Tile, effect: Vec, factor: Vec) -> Vec:
    """The weighted sum of log(1 + odds) over rows of one term each.

    Where trials read `aux`, they do so alike in all rows, so a derivative needs only this sum.
    """
    if tile.unit:
        return _log_product(tile, tile.n_rows, _longest_product(tile, effect), factor)
    total = lanes(0.0)
    for j in range(tile.n_rows):
        total += tile.weight[j] * log1p_of_finite(tile.kept[j] * factor)
    return total


def _functions(integrand: Integrand, odds: Sequence[Vec]) -> Known:
    """The functions of each term's log-odds that its derivatives are made of, but for softplus."""
    found = {}
    for (_, _, x), own in zip(integrand.logistic.terms, odds, strict=True):
        q = 1.0 / (1.0 + own)
        found[expit(x)], found[logistic_density(x)] = own * q, own * q * q
        found[softplus(x)] = lanes(0.0)
    return found


@Kernel
def rows_with_aux(
    tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, share: Vectors, along: Vectors,
    out: Vectors, d_aux: Vectors, by_row: Vectors, *, integrand: Integrand,
) -> None:  # fmt: skip
    if _any_out_of_range(tile, n_nodes, effect):
        general = aux_rows.rows_with_aux.given(integrand=integrand)
        general(tile, n_nodes, effect, exp_effect, share, along, out, d_aux, by_row)
        return
    outputs, m = aux_rows.expansion(integrand.logistic.whole, integrand), len(integrand.row_aux)
    for j in range(tile.n_rows):
        row, terms, weight = _row(tile, j, integrand), _terms(tile, j, integrand), tile.weight[j]
        places, own = aux_places(row, integrand), aux_rows.aux_row(by_row, j, m)
        for k in range(n_nodes):
            known = row | _functions(integrand, [odds * exp_effect[k] for _, _, odds in terms])
            found, here = compute(outputs, known, effect[k]), out + 2 * (k * tile.n_rows + j)
            aux_rows.record(found, weight, share[k], along[k], places, here, d_aux + k, own)
    if _trials_vary(integrand):
        slopes = gradient(integrand.logistic.terms[0].trials, list(integrand.shared))
        for k in range(n_nodes):
            total = _total_softplus(tile, effect[k], exp_effect[k])
            parts = [-slope.value * total for slope in slopes]
            add_by_place(d_aux + k, aux_rows.BLOCK, list(integrand.shared.values()), parts)


@Kernel
def values(
    tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, out: Vectors,
    *, integrand: Integrand,
) -> None:  # fmt: skip
    if _out_of_range(tile, n_nodes, effect):
        derived.values.given(integrand=integrand)(tile, n_nodes, effect, exp_effect, out)
        return
    for k in range(n_nodes):
        out[k] = tile.totals[AT_ZERO] + tile.totals[SUCCESSES] * effect[k]
    if _trials_vary(integrand) or not tile.unit:
        for j in range(tile.n_rows):
            for _, trials, odds in _terms(tile, j, integrand):
                for k in range(n_nodes):
                    out[k] -= trials * log1p_of_finite(odds * exp_effect[k])
        return
    run = _longest_product(tile, np.maximum(effect[0], effect[n_nodes - 1]))
    for k in range(n_nodes):
        out[k] -= _log_product(tile, tile.n_rows * integrand.n_kept, run, exp_effect[k])


@inline
def _mean_chance(
    odds: Vec, n_nodes: int, exp_effect: Vectors, share: Vectors, moment: Vectors
) -> tuple[Vec, Vec]:
    """Summed in both ways. Nodes go in pairs that share a division: 1/a = b/(ab)."""
    chance = moved = lanes(0.0)
    for k in range(0, n_nodes - 1, 2):
        f, g = exp_effect[k], exp_effect[k + 1]
        one, other = 1.0 + odds * f, 1.0 + odds * g
        both = 1.0 / (one * other)
        one, other = f * other * both, g * one * both  # probabilities over the row's odds
        chance = chance + share[k] * one + share[k + 1] * other
        moved = moved + moment[k] * one + moment[k + 1] * other
    if n_nodes % 2:
        last = exp_effect[n_nodes - 1] / (1.0 + odds * exp_effect[n_nodes - 1])
        chance, moved = chance + share[n_nodes - 1] * last, moved + moment[n_nodes - 1] * last
    return odds * chance, odds * moved


@Kernel
def scores(
    tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, share: Vectors,
    moment: Vectors, adjoint: Vectors, out: Vectors, *, integrand: Integrand,
) -> None:  # fmt: skip
    """The adjoints are linear in each term's chance and softplus, so the means of those suffice."""
    if _out_of_range(tile, n_nodes, effect):
        general = derived.scores.given(integrand=integrand)
        general(tile, n_nodes, effect, exp_effect, share, moment, adjoint, out)
        return
    form, total = integrand.logistic, lanes(0.0)
    outputs = gradient(form.whole, list(integrand.blocks[0].inputs))
    for a in range(2 * len(integrand.z)):
        out[a] = 0.0
    for k in range(n_nodes):
        total += moment[k]
    mean_softplus = lanes(0.0)  # over the nodes and the rows
    if _trials_vary(integrand):
        weight = lanes(0.0)
        for j in range(tile.n_rows):
            weight += tile.weight[j]
        for k in range(n_nodes):
            mean_softplus += share[k] * _total_softplus(tile, effect[k], exp_effect[k])
        mean_softplus = np.where(weight > 0.0, mean_softplus / weight, 0.0)
    for j in range(tile.n_rows):
        known, mean, in_moment = _row(tile, j, integrand), -0.0, -0.0
        for (y, trials, odds), (_, _, x) in zip(_terms(tile, j, integrand), form.terms):  # noqa: B905
            chance, moved = _mean_chance(odds, n_nodes, exp_effect, share, moment)
            mean, in_moment = mean + (y - trials * chance), in_moment + (y * total - trials * moved)
            known[expit(x)], known[softplus(x)] = chance, mean_softplus
        for i, one in enumerate(compute(outputs, known)):
            adjoint[j * len(outputs) + i] = tile.weight[j] * one
        add_scores(tile, j, integrand, mean, in_moment, out)
