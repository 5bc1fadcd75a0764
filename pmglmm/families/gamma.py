"""Positive responses with mean exp(eta) and shape `alpha`, so with variance mean² / alpha."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler import expressions
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Family, Limit, Pair, RowFormulas, Stages, Three, joined
from pmglmm.simd import Floats, Vec, inline
from pmglmm.simd.stirling import stirling_error


@inline
def prepare(y: Vec, aux: Floats, n_aux: int) -> tuple[Vec, Vec, Pair]:
    """alpha log alpha - alpha - log Γ(alpha), by Stirling's formula, and log y for later."""
    error, d_error = stirling_error(0.0 * y + aux[0])
    return 0.5 * np.log(aux[0]) - error, 0.5 / aux[0] - d_error, (np.log(y), y)


@inline
def aux_derivatives(y: Vec, pair: Pair, eta: Vec, aux: Floats, i: int) -> Three:
    log_ratio = pair[0] - eta
    excess = np.expm1(log_ratio)
    return log_ratio - excess, excess, -1.0 - excess


@inline
def log_density(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Vec:
    return aux[0] * aux_derivatives(y, pair, eta, aux, 0)[0]


@inline
def derivatives(y: Vec, pair: Pair, eta: Vec, aux: Floats) -> Three:
    bend = aux[0] * np.exp(pair[0] - eta)
    return bend - aux[0], -bend, bend


STAGES = Stages(prepare, RowFormulas(log_density, derivatives, aux_derivatives))


@dataclass(frozen=True)
class Gamma(Family):
    name = "gamma"
    links = ("log",)
    support = "numbers above 0"
    remedy = "Model the zeros apart, as a yes/no response, or choose another family."
    discrete = False

    @property
    def aux(self) -> tuple[Aux, ...]:
        return (Aux("alpha", "positive"),)

    def logp(self, y: Any, mean: Any, alpha: Any) -> Any:
        """By Stirling's formula, so that no terms cancel that grow with `alpha`."""
        log_ratio = np.log(y / mean)
        peak = 0.5 * np.log(alpha / (2 * math.pi)) - expressions.stirling_error(alpha)
        return alpha * (log_ratio - np.expm1(log_ratio)) + peak - np.log(y)

    @property
    def formulas(self) -> RowFormulas:
        return joined(STAGES, len(self.aux_labels))

    def constant(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return -np.log(y) - 0.5 * math.log(2 * math.pi)

    def in_support(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return y >= np.finfo(float).tiny  # kernels take a subnormal number for zero

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self.mean(2.0 * eta, aux) / aux[0]

    def cdf(self, y: np.ndarray, trials: Any, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        from scipy.special import gammainc

        return gammainc(aux[0], aux[0] * np.maximum(y, 0.0) * self.mean(-eta, aux))

    def sample(
        self, rng: np.random.Generator, trials: Any, eta: np.ndarray, aux: np.ndarray
    ) -> np.ndarray:
        return np.maximum(rng.gamma(aux[0], self.mean(eta, aux) / aux[0]), np.finfo(float).tiny)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        """The variance of log y is about 1 / alpha, and half of it may be the clusters'."""
        logs, size = np.log(response.y) - (0.0 if offset is None else offset), response.total(1.0)
        variance = response.total((logs - response.total(logs) / size) ** 2) / size or 1.0
        level = logs.max() + math.log(response.total(np.exp(logs - logs.max())) / size)
        return float(level), np.array([2 / variance + variance**-0.5])

    def limits(self, aux: np.ndarray) -> list[Limit]:
        message = (
            "alpha runs to infinity: the effects leave no variation to the rows, so its value "
            "means nothing. Remove an effect that has only one row in each cluster."
        )
        return [Limit(0, math.inf, message, valid=False)]
