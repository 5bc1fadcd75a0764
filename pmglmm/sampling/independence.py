"""Metropolis with proposals that ignore the current draw, so that all can be evaluated at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pmglmm.core.pareto import TRUSTED_K, pareto_k

# Takes points as rows, and returns their log-densities.
LogDensities = Callable[[np.ndarray], np.ndarray]

# Mixtures of t distributions, as (share, degrees of freedom). The first explores. The second
# follows a near-normal posterior closely, and its heavy part keeps the weights bounded.
EXPLORING = ((1.0, 5.0),)
CLOSE = ((0.92, 60.0), (0.08, 3.0))
MIDDLE = ((0.9, 10.0), (0.1, 3.0))
N_ROUNDS = 3
PRIOR_DRAWS = 5.0  # per coordinate: the weight of the curvature at the mode against the draws'
LEAST_ACCEPTANCE = 0.25
# The weights' effective share of the proposals. Above it, a high Pareto k is the noise of its own
# estimate: the proposal's heavy part bounds the weights, and none of them stands out.
LEAST_EVENNESS = 0.5


class Proposing(Protocol):
    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray: ...

    def log_density(self, points: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Proposal:
    mean: np.ndarray
    root: np.ndarray  # lower triangular
    parts: tuple[tuple[float, float], ...]

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        shares, dfs = np.transpose(self.parts)
        df = rng.choice(dfs, n, p=shares)[:, None]
        standard = rng.standard_normal((n, len(self.mean))) * np.sqrt(df / rng.chisquare(df))
        return self.mean + standard @ self.root.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        d, standard = len(self.mean), np.linalg.solve(self.root, (points - self.mean).T)
        square = (standard**2).sum(axis=0)
        terms = [
            math.log(share) + math.lgamma((df + d) / 2) - math.lgamma(df / 2)
            - d / 2 * math.log(df * math.pi) - (df + d) / 2 * np.log1p(square / df)
            for share, df in self.parts
        ]  # fmt: skip
        return np.logaddexp.reduce(terms) - np.log(self.root.diagonal()).sum()


class Chains(NamedTuple):
    points: np.ndarray  # (chain, draw, coordinate)
    log_density: np.ndarray  # (chain, draw), and so `accepted`
    accepted: np.ndarray
    pareto_k: float
    log_integral: float  # of the density, by importance sampling
    log_integral_se: float

    def is_sound(self, thinning: int = 1) -> bool:
        """Whether the proposal fitted well enough, if so many steps make a draw."""
        evenness = 1 / (1 + self.accepted.size * self.log_integral_se**2)
        heavy = self.pareto_k > TRUSTED_K and not evenness >= LEAST_EVENNESS
        return thinning * self.accepted.mean() >= LEAST_ACCEPTANCE and not heavy


def inefficiency(log_weights: np.ndarray) -> float:
    """The steps for each effective draw, from how long a chain would stay at each proposal."""
    if not np.isfinite(log_weights.max()):
        return math.inf
    weights = np.sort(np.exp(log_weights - log_weights.max()))
    # A chain at weight w accepts with probability E min(w', w) / w.
    reached = (np.cumsum(weights) + weights * np.arange(len(weights))[::-1]) / len(weights)
    stays = np.divide(weights, reached, out=np.ones(len(weights)), where=reached > 0)
    return float(np.average(2 * stays - 1, weights=weights))


def truncated_weights(log_weights: np.ndarray) -> np.ndarray:
    """With the largest cut down, as Ionides (2008) does, and a sum of one."""
    weights = np.exp(log_weights - log_weights.max())
    weights = np.minimum(weights, weights.mean() * math.sqrt(len(weights)))
    return weights / weights.sum()


def _refit(points: np.ndarray, target: np.ndarray, proposed: np.ndarray) -> Proposal:
    """The weighted moments, and the tails under which the weights would vary least."""
    d, weights = points.shape[1], truncated_weights(target - proposed)
    trust = 1 / (1 + PRIOR_DRAWS * d * (weights @ weights))
    mean = trust * (weights @ points)
    covariance = trust * (weights * (points - mean).T) @ (points - mean) + (1 - trust) * np.eye(d)
    root, counted = np.linalg.cholesky(covariance), weights > 0

    def spread(proposal: Proposal) -> float:
        ratios = target[counted] - proposal.log_density(points[counted])
        return np.logaddexp.reduce(np.log(weights[counted]) + ratios)

    return min((Proposal(mean, root, parts) for parts in (CLOSE, MIDDLE, EXPLORING)), key=spread)


def fit_proposal(
    log_densities: LogDensities, size: int, n_tune: int, rng: np.random.Generator
) -> Proposal:
    """Start from the standard t, and refit it in rounds that use `n_tune` evaluations in all."""
    proposal, n = Proposal(np.zeros(size), np.eye(size), EXPLORING), n_tune // N_ROUNDS
    used, points, target = [], np.empty((0, size)), np.empty(0)
    for _ in range(N_ROUNDS if n else 0):
        used.append(proposal)
        points = np.vstack([points, proposal.draw(rng, n)])
        target = np.concatenate([target, log_densities(points[-n:])])
        if np.isfinite(target).any():  # all rounds together are draws from an even mixture
            proposed = np.logaddexp.reduce([earlier.log_density(points) for earlier in used])
            proposal = _refit(points, target, proposed)
    return proposal


def run_chains(
    log_densities: LogDensities,
    proposal: Proposing,
    chains: int,
    draws: int,
    rng: np.random.Generator,
) -> Chains:
    """Each chain starts from one of 20 further proposals, chosen by weight, so none is burnt in."""
    n_starts = 20
    points = proposal.draw(rng, chains * (n_starts + draws))
    target = log_densities(points)
    log_weights = target - proposal.log_density(points)
    current, accepted = np.empty((chains, draws), int), np.zeros((chains, draws), bool)
    for chain, own in enumerate(np.arange(len(points)).reshape(chains, -1)):
        at = int(own[np.argmax(log_weights[own[:n_starts]] + rng.gumbel(size=n_starts))])
        bars = log_weights[own[n_starts:]] + rng.standard_exponential(draws)
        for draw, (new, bar) in enumerate(zip(own[n_starts:].tolist(), bars.tolist(), strict=True)):
            if bar > log_weights[at]:
                at, accepted[chain, draw] = new, True
            current[chain, draw] = at
    weights = np.exp(log_weights - log_weights.max())
    return Chains(
        points[current],
        target[current],
        accepted,
        pareto_k(log_weights),
        float(log_weights.max() + np.log(weights.mean())),
        float(weights.std() / weights.mean() / math.sqrt(len(weights))),
    )
