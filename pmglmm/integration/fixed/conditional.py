"""The likelihood given each cluster's total, which is free of the intercepts."""

import math

import numpy as np

from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.integration.base import Evaluation
from pmglmm.integration.fixed.integrator import ProfileIntegrator, ProfileLikelihood

DEPTH = 36.0  # terms below exp(-DEPTH) are lost in rounding


def trials_per_row(problem: Problem, family: Family) -> np.ndarray:
    """Each row's trials, times its weight."""
    weights = (
        np.ones(problem.n_rows) if problem.response.weights is None else problem.response.weights
    )
    return weights * family.size(**problem.response.columns)


class ConditionalLogit(ProfileLikelihood):
    """The profile log-likelihood less log P(S = k), for a cluster's total S with observed value k.

    P(S = k) is the mean of φ(θ) = E exp(iθ(S - k)) over M equally spaced angles, provided that
    S = k ± M is impossible or negligible. At the profile's intercept k is the mean of S, so φ is
    one bell about θ = 0: nothing cancels, and 30 angles serve a cluster of any size.
    """

    def __init__(self, integrator: ProfileIntegrator, problem: Problem) -> None:
        super().__init__(integrator, problem)
        rows = np.flatnonzero(integrator.side[integrator.codes] == 0)
        rows = rows[np.argsort(integrator.codes[rows], kind="stable")]
        self._codes = integrator.codes[rows]
        self._sizes = np.unique(self._codes, return_counts=True)[1]
        self._columns = problem.basis.apply(problem.x[rows]).T.copy()
        self._offset = 0.0 if problem.offset is None else problem.offset[rows]
        self._trials = trials_per_row(problem, integrator.family)[rows]

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        profile = super().__call__(point, 1)
        if not math.isfinite(profile.value):
            return Evaluation(-np.inf, profile.gradient, np.zeros((len(point),) * 2))
        eta = point @ self._columns + self._offset + self.intercepts(point).value[self._codes]
        p, q = np.exp(-np.logaddexp(0.0, -eta)), np.exp(-np.logaddexp(0.0, eta))
        log_chance, mean, covariance = _given_totals(p, q, self._trials, self._columns, self._sizes)
        return Evaluation(profile.value - log_chance, profile.gradient - mean, -covariance)


def _given_totals(
    p: np.ndarray, q: np.ndarray, trials: np.ndarray, columns: np.ndarray, sizes: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Sums over clusters of log P(S = k), and of the mean and covariance of Σ x (y - Ey) given it.

    Rows are in the order of clusters, which have `sizes`.
    """
    first = np.cumsum(sizes) - sizes
    total, successes, variance = np.add.reduceat([trials, trials * p, trials * p * q], first, 1)
    successes = np.rint(successes)
    negligible = DEPTH / 3 + np.sqrt(DEPTH**2 / 9 + 2 * DEPTH * variance)  # Bernstein's inequality
    period = np.minimum(np.maximum(successes, total - successes) + 1, np.ceil(negligible))
    period += period % 2 == 0  # an odd one avoids θ = π, where a factor of φ can vanish
    # |φ| is at most exp(-variance (1 - cos θ)), and φ(-θ) is its conjugate.
    widest = np.arccos(1 - DEPTH / np.maximum(variance, DEPTH / 2))
    n_angles = np.floor(widest * period / (2 * np.pi))

    n_columns, n_clusters = len(columns), len(sizes)
    chance, spread = np.ones(n_clusters), p * q  # the terms at θ = 0
    mean, square = np.zeros((n_columns, n_clusters)), np.zeros((n_columns, n_columns, n_clusters))
    for m in range(1, int(n_angles.max()) + 1):
        active = n_angles >= m
        rows, size = np.repeat(active, sizes), sizes[active]
        first, angle = np.cumsum(size) - size, 2 * np.pi * m / period[active]
        turn = np.repeat(np.expm1(1j * angle), size)
        p_here, pq, n = p[rows], (p * q)[rows], trials[rows]
        factor = 1 + p_here * turn
        log_factor = 0.5 * np.log1p(2 * pq * turn.real) + 1j * np.angle(factor)
        term = 2 * np.exp(np.add.reduceat(n * log_factor, first) - 1j * angle * successes[active])
        # Tilting by θ moves each trial's mean by pq turn / factor, and scales its variance.
        shift = np.add.reduceat(columns[:, rows] * (n * pq * turn / factor), first, axis=1)
        chance[active] += term.real
        mean[:, active] += (term * shift).real
        square[:, :, active] += (term * shift * shift[:, None]).real
        spread[rows] += (np.repeat(term, size) * pq * (1 + turn) / factor**2).real
    mean /= chance
    covariance = (columns * (trials * spread / np.repeat(chance, sizes))) @ columns.T
    covariance += square @ (1 / chance) - mean @ mean.T
    return float(np.log(chance / period).sum()), mean.sum(axis=1), covariance


class ConditionalGaussian(ProfileLikelihood):
    """The profile log-likelihood less the log-density of each cluster's total at its mean."""

    def __init__(self, integrator: ProfileIntegrator, problem: Problem) -> None:
        super().__init__(integrator, problem)
        self._sizes = np.bincount(integrator.codes, problem.response.weights)

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        found, sigma = super().__call__(point, order), point[-1]
        found.gradient[-1] += len(self._sizes) / sigma
        gain = 0.5 * np.log(2 * np.pi * self._sizes * sigma**2).sum()
        return found._replace(value=found.value + gain)


def conditional_likelihood(integrator: ProfileIntegrator, problem: Problem) -> ProfileLikelihood:
    kind = ConditionalGaussian if integrator.family.linear else ConditionalLogit
    return kind(integrator, problem)
