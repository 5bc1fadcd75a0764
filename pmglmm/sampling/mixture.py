"""Proposals for a posterior that is skewed or bent: mixtures fitted to weighted draws."""

import math
from dataclasses import dataclass

import numpy as np

from pmglmm.sampling.independence import (
    MIDDLE,
    LogDensities,
    Proposal,
    Proposing,
    inefficiency,
    truncated_weights,
)

N_COMPONENTS, N_ITERATIONS = 4, 25
N_ROUNDS, N_ROUND = 3, 600  # of refitting, and the proposals of each
N_JUDGED = 200  # fresh proposals that judge the one to begin with
MOST_KEPT = 20_000  # of one round
# Inefficiencies: one that needs no mixture, one that a mixture may stop at, and one beyond help.
GOOD, GOOD_MIXTURE, HOPELESS = 1.25, 2.0, 100.0
PER_COORDINATE = 0.05  # is added to the first two, for the noise of a fitted covariance
# One component is as wide as the whole posterior, with heavy tails, and bounds the weights.
WIDE_SHARE, WIDE_TAILS = 0.1, ((1.0, 3.0),)
# A tail is long if, so many standard errors out, the log-density has fallen by less than this. A
# normal one has fallen by 8. The log of a scale that the data allow to be zero has such a tail.
TAIL_REACH, LONG_TAIL = 4.0, 6.5
TAIL_SHARE, TAIL_SPREAD, TAIL_TAILS = 0.1, 3.0, ((1.0, 5.0),)
NEAR_NORMAL = ((1.0, 100.0),)


@dataclass(frozen=True)
class MixtureProposal:
    shares: np.ndarray
    components: list[Proposing]

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        pairs = zip(self.components, rng.multinomial(n, self.shares), strict=True)
        return rng.permutation(np.vstack([one.draw(rng, count) for one, count in pairs]))

    def by_component(self, points: np.ndarray) -> np.ndarray:
        return np.log(self.shares)[:, None] + [one.log_density(points) for one in self.components]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.by_component(points))


def _moments(
    points: np.ndarray, weights: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and a root of the covariance, which is drawn towards `guess` if draws are few."""
    weights = weights / weights.sum()
    mean, trust = weights @ points, 1 / (1 + 2 * len(guess) * (weights @ weights))
    covariance = (weights * (points - mean).T) @ (points - mean)
    return mean, np.linalg.cholesky(trust * covariance + (1 - trust) * guess)


def _fit(points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> MixtureProposal:
    """By weighted EM, as in population Monte Carlo (Cappé et al., 2008)."""
    mean, root = _moments(points, weights, np.eye(points.shape[1]))
    starts = rng.choice(points, N_COMPONENTS, p=weights)
    shares = np.full(N_COMPONENTS, 1 / N_COMPONENTS)
    moments: list[tuple[np.ndarray, ...]] = [((mean + start) / 2, root) for start in starts]
    for _ in range(N_ITERATIONS):
        mixture = MixtureProposal(
            shares, [Proposal(one[0], one[1], NEAR_NORMAL) for one in moments]
        )
        terms = mixture.by_component(points)
        belonging = weights * np.exp(terms - np.logaddexp.reduce(terms)) + 1e-12
        shares = belonging.sum(axis=1) / belonging.sum()
        moments = [_moments(points, own, root @ root.T) for own in belonging]
    components: list[Proposing] = [Proposal(one[0], one[1], MIDDLE) for one in moments]
    components.append(Proposal(mean, root, WIDE_TAILS))
    return MixtureProposal(np.append((1 - WIDE_SHARE) * shares, WIDE_SHARE), components)


def long_tails(log_densities: LogDensities, axes: np.ndarray) -> list[Proposal]:
    """A component for each long tail, among both ends of the unit vectors in the rows of `axes`."""
    size, ends = axes.shape[1], np.vstack([axes, -axes])
    top, *far = log_densities(np.vstack([np.zeros(size), TAIL_REACH * ends]))
    stretch = TAIL_SPREAD**2 - 1
    return [
        Proposal(
            TAIL_REACH * end,
            np.linalg.cholesky(np.eye(size) + stretch * np.outer(end, end)),
            TAIL_TAILS,
        )
        for end in ends[top - np.array(far) < LONG_TAIL]
    ]


class Trials:
    """All the proposals so far, which together are draws from one mixture, and the latest one."""

    def __init__(self, first: Proposal, tails: list[Proposal]) -> None:
        self._tails = tails
        self._allowance = PER_COORDINATE * len(first.mean)
        self.proposal = self._with_tails(first)
        self._rounds: list[tuple[Proposing, np.ndarray, np.ndarray]] = []

    def _with_tails(self, bulk: Proposing) -> Proposing:
        if not (n := len(self._tails)):
            return bulk
        return MixtureProposal(
            np.array([1 - TAIL_SHARE, *[TAIL_SHARE / n] * n]), [bulk, *self._tails]
        )

    def evaluate(self, log_densities: LogDensities, points: np.ndarray) -> np.ndarray:
        """The log-densities of draws from `proposal`."""
        found = log_densities(points)
        self._rounds.append((self.proposal, points[:MOST_KEPT], found[:MOST_KEPT]))
        return found

    def judge(self, log_densities: LogDensities, n: int, rng: np.random.Generator) -> float:
        """The `inefficiency` of `proposal`, on draws that it was not fitted to."""
        points = self.proposal.draw(rng, n)
        return inefficiency(
            self.evaluate(log_densities, points) - self.proposal.log_density(points)
        )

    def refit(self, rng: np.random.Generator) -> None:
        _, *parts = zip(*self._rounds, strict=True)
        points, target = map(np.concatenate, parts)
        each = [one.log_density(points) + math.log(len(own)) for one, own, _ in self._rounds]
        weights = truncated_weights(target - np.logaddexp.reduce(each))
        self.proposal = self._with_tails(_fit(points, weights, rng))

    def improve(self, log_densities: LogDensities, rng: np.random.Generator) -> float:
        """Refit for as long as that may pay, and return the last proposal's `inefficiency`."""
        found = self.judge(log_densities, N_JUDGED, rng)
        if GOOD + self._allowance < found < HOPELESS:
            self.judge(log_densities, N_ROUND - N_JUDGED, rng)
            for _ in range(N_ROUNDS):
                self.refit(rng)
                if (
                    found := self.judge(log_densities, N_ROUND, rng)
                ) < GOOD_MIXTURE + self._allowance:
                    break
        return found
