"""Monte Carlo over all the effects, from the normal density of Laplace's approximation.

Both functions take any integrator of normal effects. Give them `as_laplace(integrator)`, built
once, to call them at many values.
"""

import math
from typing import NamedTuple

import numpy as np

from pmglmm.errors import check_count
from pmglmm.integration.laplace.elimination import BACKWARD, FORWARD
from pmglmm.integration.laplace.integrator import LaplaceIntegrator
from pmglmm.likelihood.base import Integrator
from pmglmm.pareto import pareto_k

BATCH_CELLS = 200_000  # draws times rows at a time, which then stay in the cache
# The tail's shape knows no scale, so it is fitted only if some weight is this many times the mean.
LARGE_WEIGHT = 3.0
# Of the Student's t that proposes a component's effects. Its tails bound the weights of few
# effects, and it costs many effects little.
DF_PER_EFFECT = 6.0
# Each transition turns by a quarter, which for a normal target is an independent draw.
N_TRANSITIONS, N_TURNS = 6, 3


class ImportanceEstimate(NamedTuple):
    loglik: float  # of the exact integral
    se: float  # its Monte Carlo error
    pareto_k: float  # the largest of any independent cluster, from 0 up; above 0.7, trust nothing
    laplace: float


def as_laplace(integrator: Integrator) -> LaplaceIntegrator:
    if isinstance(integrator, LaplaceIntegrator):
        return integrator
    if any(term.mixing != "normal" for term in integrator.terms):
        raise ValueError('Sampling all effects jointly needs mixing="normal".')
    return LaplaceIntegrator(integrator.response, integrator.terms, integrator.family)


class _Target:
    """The effects' density given the data, in coordinates x that Laplace takes to be standard."""

    def __init__(
        self, integrator: Integrator, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray
    ) -> None:
        laplace = as_laplace(integrator)
        self.structure, self.mode = laplace.structure, laplace.mode(eta, scale, aux)
        self._response, self._family = laplace.response, laplace.family
        self._aux = np.asarray(aux, dtype=float)
        if self.mode.found:
            self._at_mode = self._log_density(self.mode.eta)

    def _log_density(self, eta: np.ndarray) -> np.ndarray:
        response = self._response
        trials = 1.0 if response.trials is None else response.trials
        return self._weighted(self._family.formulas.log_density(response.y, trials, eta, self._aux))

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        weights = self._response.weights
        return values if weights is None else np.where(weights > 0, weights * values, 0.0)

    def _by_component(self, codes: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(codes, one) for one in values])

    def half_square(self, x: np.ndarray) -> np.ndarray:
        return self._by_component(self.structure.pattern.owner, x * x) / 2

    def offsets(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far u, and each row's predictor, are from the mode."""
        move = self.structure.solve(self.mode.factor, x, BACKWARD)
        return move, self.structure.spread(self.mode.zt, move)

    def log_weight(self, x: np.ndarray) -> np.ndarray:
        """Per draw and component, the log of the density over the normal one; 0 at the mode."""
        (move, in_eta), structure = self.offsets(x), self.structure
        rows = self._log_density(self.mode.eta + in_eta) - self._at_mode
        effects = (x * x - move * (move + 2 * self.mode.u)) / 2
        total = self._by_component(structure.codes, rows)
        total += self._by_component(structure.pattern.owner, effects)
        return np.where(np.isnan(total), -np.inf, total)

    def force(self, x: np.ndarray) -> np.ndarray:
        """The gradient of `log_weight`."""
        (move, in_eta), response, mode = self.offsets(x), self._response, self.mode
        first = self._family.derivatives(response.y, response.trials, mode.eta + in_eta, self._aux)
        score = self.structure.collect(mode.zt, self._weighted(first[0])) - mode.u - move
        return np.nan_to_num(self.structure.solve(mode.factor, score, FORWARD) + x)


def _student(target: _Target, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draws, and per component the log of their density over the standard normal's at zero."""
    from scipy.special import gammaln

    owner = target.structure.pattern.owner
    size = np.bincount(owner)
    df = DF_PER_EFFECT * size
    noise = rng.standard_normal((n, len(owner)))
    noise /= np.sqrt(rng.chisquare(df, (n, len(df))) / df)[:, owner]
    at_zero = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(df / 2)
    return noise, at_zero - (df + size) / 2 * np.log1p(2 * target.half_square(noise) / df)


def importance_loglik(
    integrator: Integrator,
    eta: np.ndarray,
    scale: np.ndarray,
    aux: np.ndarray,
    rng: np.random.Generator,
    *,
    n_draws: int = 4000,
) -> ImportanceEstimate:
    """The exact log-likelihood. Its exponential is unbiased, so `loglik - laplace` is the log of
    the weight that corrects a draw of the parameters that was sampled under Laplace.

    Draws come from Student's t in pairs, mirrored about the mode plus its correction for skewness.
    """
    n_pairs = check_count("n_draws", n_draws, least=100) // 2
    with np.errstate(all="ignore"):
        target = _Target(integrator, eta, scale, aux)
        structure, mode = target.structure, target.mode
        laplace = float(mode.values.loglik.sum())
        if not mode.found:
            return ImportanceEstimate(laplace, math.nan, math.nan, laplace)
        if integrator.family.linear:
            return ImportanceEstimate(laplace, 0.0, 0.0, laplace)
        skew = structure.collect(mode.zt, mode.terms[3] * mode.variance / 2)
        centre = structure.solve(mode.factor, skew, FORWARD)
        batch, parts = max(BATCH_CELLS // structure.n_rows, 1), []
        for done in range(0, n_pairs, batch):
            noise, log_proposal = _student(target, min(batch, n_pairs - done), rng)
            sides = (centre + noise, centre - noise)
            one, other = (target.log_weight(x) - target.half_square(x) for x in sides)
            parts.append(np.logaddexp(one, other) - log_proposal - math.log(2))
        log_weights = np.concatenate(parts)
        top = log_weights.max(axis=0)
        weights = np.exp(log_weights - top)
        mean = weights.mean(axis=0)
        variance = np.sum(weights.var(axis=0, ddof=1) / mean**2) / n_pairs
        loglik = laplace + np.sum(top + np.log(mean))
        k = max([0.0, *map(pareto_k, log_weights.T[~(mean > 1 / LARGE_WEIGHT)])])
    return ImportanceEstimate(float(loglik), math.sqrt(variance), float(k), laplace)


def _transition(target: _Target, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Hamiltonian Monte Carlo that follows the normal part exactly, and is kicked by the rest.

    Each component of each draw is accepted on its own.
    """
    moved, speed = x, rng.standard_normal(x.shape)
    before = target.log_weight(x) - target.half_square(x) - target.half_square(speed)
    angle = rng.uniform(0.5, 1.2, (len(x), 1)) * math.pi / (2 * N_TURNS)
    cos, sin = np.cos(angle / 2), np.sin(angle / 2)
    for _ in range(N_TURNS):
        moved, speed = cos * moved + sin * speed, cos * speed - sin * moved
        speed = speed + angle * target.force(moved)
        moved, speed = cos * moved + sin * speed, cos * speed - sin * moved
    after = target.log_weight(moved) - target.half_square(moved) - target.half_square(speed)
    accepted = before - after < rng.standard_exponential(after.shape)
    return np.where(accepted[:, target.structure.pattern.owner], moved, x)


def draw_effects(
    integrator: Integrator,
    eta: np.ndarray,
    scale: np.ndarray,
    aux: np.ndarray,
    rng: np.random.Generator,
    *,
    n_draws: int = 1,
) -> list[np.ndarray]:
    """Independent joint draws given the data: for each term, (n_draws, n_clusters, n_effects).

    They are exact for a Gaussian response. For others, each starts from Laplace's normal density
    and takes some Metropolis steps whose target is the exact one. Resampling by importance would
    do as well for few effects, but its weights collapse as their number grows.
    """
    n_draws, parts = check_count("n_draws", n_draws), []
    with np.errstate(all="ignore"):
        target = _Target(integrator, eta, scale, aux)
        structure = target.structure
        if not target.mode.found:
            raise ValueError(
                "The likelihood is zero at these parameters, so effects have no draws."
            )
        batch = max(BATCH_CELLS // structure.n_rows, 1)
        for done in range(0, n_draws, batch):
            x = rng.standard_normal((min(batch, n_draws - done), structure.n_all))
            for _ in range(0 if integrator.family.linear else N_TRANSITIONS):
                x = _transition(target, x, rng)
            parts.append(target.mode.u + structure.solve(target.mode.factor, x, BACKWARD))
    return structure.effects(np.asarray(scale, dtype=float), np.concatenate(parts))
