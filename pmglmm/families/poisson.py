"""Counts with mean exp(eta).

A cluster's likelihood depends on its effect through two sums, so nodes cost nothing per row.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import gammaln, xlogy
from pmglmm.core.problem import Response
from pmglmm.families.base import Family, RowFormulas, is_count, log_factorial
from pmglmm.families.tile_sums import DONE, EXTRA_WORK, Tile, weighted
from pmglmm.simd import Floats, Vec, Vectors, inline, lanes

COUNT, AT_ZERO, TOP, EXPOSURE = range(4)  # places in `Tile.work`
LARGEST_MEAN = 1e18  # that NumPy draws from, and that an int64 holds


@inline
def log_density(y: Vec, trials: Vec, eta: Vec, aux: Floats) -> Vec:
    return y * eta - np.exp(eta)


@inline
def derivatives(y: Vec, trials: Vec, eta: Vec, aux: Floats) -> tuple[Vec, Vec, Vec]:
    mean = np.exp(eta)
    return y - mean, -mean, -mean


def prepare(tile: Tile) -> int:
    """Keep each row's mean relative to the cluster's largest, so that none overflows."""
    count = at_zero = exposure = lanes(0.0)
    top = lanes(-1e300)
    for j in range(tile.n_rows):
        count += tile.weight[j] * tile.y[j]
        at_zero += tile.weight[j] * tile.y[j] * tile.eta[j]
        top = np.where(tile.weight[j] > 0.0, np.maximum(top, tile.eta[j]), top)
    for j in range(tile.n_rows):
        relative = tile.weight[j] * np.exp(np.minimum(tile.eta[j] - top, 0.0))
        tile.work[EXTRA_WORK + j] = relative
        exposure += relative
    tile.work[COUNT], tile.work[AT_ZERO] = count, at_zero
    tile.work[TOP], tile.work[EXPOSURE] = top, exposure
    return DONE


def slopes(tile: Tile, effect: Vectors, out: Vectors) -> int:
    mean = tile.work[EXPOSURE] * np.exp(tile.work[TOP] + effect[0])
    out[0], out[1], out[2] = tile.work[COUNT] - mean, -mean, -mean
    return DONE


def rows(
    tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, order: int, out: Vectors
) -> int:
    for k in range(n_nodes):
        factor = np.exp(tile.work[TOP] + effect[k])
        for j in range(tile.n_rows):
            mean, here = tile.work[EXTRA_WORK + j] * factor, out + 3 * (k * tile.n_rows + j)
            here[0], here[1] = tile.weight[j] * tile.y[j] - mean, -mean
            if order > 2:
                here[2] = -mean
    return DONE


def values(tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, out: Vectors) -> int:
    for k in range(n_nodes):
        mean = tile.work[EXPOSURE] * np.exp(tile.work[TOP] + effect[k])
        out[k] = tile.work[AT_ZERO] + tile.work[COUNT] * effect[k] - mean
    return DONE


def scores(
    tile: Tile,
    n_nodes: int,
    effect: Vectors,
    exp_effect: Vectors,
    share: Vectors,
    by_row: Vectors,
    by_node: Vectors,
) -> int:
    average = lanes(0.0)
    for k in range(n_nodes):
        factor = np.exp(tile.work[TOP] + effect[k])
        average += weighted(share[k], factor)
        by_node[k] = tile.work[COUNT] - tile.work[EXPOSURE] * factor
    for j in range(tile.n_rows):
        by_row[j] = tile.weight[j] * tile.y[j] - tile.work[EXTRA_WORK + j] * average
    return DONE


@dataclass(frozen=True)
class Poisson(Family):
    name = "poisson"
    links = ("log",)
    support = "whole numbers from 0 up"
    remedy = "For a rate, model the count and add offset(log(exposure)) to the formula."

    def logp(self, y: Any, mean: Any) -> Any:
        return xlogy(y, mean) - mean - gammaln(y + 1)

    @property
    def formulas(self) -> RowFormulas:
        return RowFormulas(log_density, derivatives)

    @property
    def tuned(self) -> str | None:
        return "poisson"

    def constant(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return -log_factorial(y)

    def in_support(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return is_count(y)

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self.mean(eta, aux)

    def cdf(self, y: np.ndarray, trials: Any, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        from scipy import stats

        return stats.poisson.cdf(y, self.mean(eta, aux))

    def sample(
        self, rng: np.random.Generator, trials: Any, eta: np.ndarray, aux: np.ndarray
    ) -> np.ndarray:
        return rng.poisson(np.minimum(self.mean(eta, aux), LARGEST_MEAN))

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        top = 0.0 if offset is None else float(offset.max())
        exposure = response.total(1.0 if offset is None else np.exp(offset - top))
        return math.log((response.total(response.y) + 0.5) / exposure) - top, np.empty(0)

    def side(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return -1.0 * (y == 0)
