"""NUTS in one kernel, for a whitened posterior that a polynomial follows.

A step then takes under a microsecond, so any call of Python would be most of the work. A point
fits in the lanes of one vector.

Beyond the polynomial's radius the kernel stops. Python evaluates the density there, and the kernel
repeats that transition, with the same random numbers and one more known point.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pmglmm.compiler import (
    LANES,
    Floats,
    Integers,
    Kernel,
    Vec,
    Vectors,
    cast,
    helper,
    lane_sum,
    pack,
)
from pmglmm.sampling.interpolation import Terms, evaluate
from pmglmm.sampling.target import Target
from pmglmm.sampling.transition import (
    JITTER,
    MAX_DEPTH,
    N_UNIFORMS,
    STATS,
    Doubling,
    Dynamics,
    transition,
)

DIVERGENCE = 1000.0  # a gain of energy, as in PyMC and nutpie
# The share of the allowed rejections that tuning aims at. nutpie's ends about there too, and longer
# steps diverge more often in a skewed posterior's steep tail.
CAUTION = 0.75
TUNING_BLOCK, DRAWING_BLOCK = 10, 500  # transitions


class Workspace(NamedTuple):
    monomials: Floats
    asked: Vectors  # the last point that was evaluated
    # The points beyond the radius: how many are known and how many were needed, and what is known.
    counts: Integers
    known_values: Floats
    known_gradients: Vectors
    doubling: Doubling


@helper
def _density(terms: Terms, work: Workspace, z: Vec) -> tuple[float, Vec]:
    """The value is NaN at a point that Python must evaluate, which ends the trajectory."""
    work.asked[0] = z
    value, gradient = evaluate(terms, cast(work.asked, Floats), work.monomials)
    if value != value:
        if work.counts[1] < work.counts[0]:
            value = work.known_values[work.counts[1]]
            gradient = work.known_gradients[work.counts[1]]
        work.counts[1] += 1
    return value, gradient


def _dot(one: Vec, other: Vec) -> float:
    return lane_sum(one * other)


@Kernel
def _transitions(
    terms: Terms, work: Workspace, n: int, momenta: Vectors, steps: Floats, uniforms: Floats,
    first: int, draws: Vectors, stats: Floats,
) -> int:  # fmt: skip
    """Move from `draws[i]` to the next, from `first` on. It returns where it stopped, or `n`."""
    density = partial(_density, terms, work)
    for i in range(first, n):
        work.counts[1] = 0
        uniform, out = uniforms + i * N_UNIFORMS, stats + i * len(STATS)
        dynamics = Dynamics(density, _dot, steps[i], 0.5 * steps[i], DIVERGENCE)
        start = (draws[i], *density(draws[i]))
        draws[i + 1] = transition(dynamics, work.doubling, start, momenta[i], uniform, out)[0]
        if work.counts[1] > work.counts[0]:
            return i
        work.counts[0] = 0
    return n


class PolynomialChain:
    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        assert target.polynomial is not None
        self._target, self._rng, self._terms = target, rng, target.polynomial.packed
        most = 2**MAX_DEPTH
        self._work = Workspace(
            np.empty(target.polynomial.n_terms),
            np.zeros(LANES),
            np.zeros(2, np.int64),
            np.empty(most),
            np.zeros((most, LANES)),
            Doubling(*np.zeros((3, most, LANES)), *np.empty((2, most))),
        )
        self._z, self._step = rng.uniform(-1, 1, target.size), 1.5 / target.size**0.25

    def draw(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The next n draws and their `STATS`, as rows."""
        size, rng, work = self._target.size, self._rng, self._work
        momenta, draws = np.zeros((n, LANES)), np.zeros((n + 1, LANES))
        momenta[:, :size], draws[0, :size] = rng.standard_normal((n, size)), self._z
        steps = self._step * rng.uniform(1 - JITTER, 1 + JITTER, n)
        given = (self._terms, pack(work), n, momenta, steps, rng.random((n, N_UNIFORMS)))
        done, stats = 0, np.empty((n, len(STATS)))
        while (done := _transitions(*given, done, draws, stats)) < n:
            with np.errstate(all="ignore"):
                value, gradient = self._target.with_gradient(work.asked[:size])
            known = work.counts[0]
            work.known_values[known], work.known_gradients[known, :size] = value, gradient
            work.counts[0] += 1
        self._z = draws[-1, :size]
        return draws[1:, :size], stats

    def tune(self, n: int, target_accept: float) -> None:
        """Adjust the step by Robbins and Monro's method. The rate of rejection is as its square."""
        for k, block in enumerate(_blocks(n, TUNING_BLOCK), 1):
            accepted = self.draw(block)[1][:, list(STATS).index("acceptance_rate")].mean()
            excess = max(1 - (1 - accepted) / (CAUTION * (1 - target_accept)), -2.0)
            self._step *= math.exp(excess / (2 * k**0.75))


def _blocks(n: int, size: int) -> list[int]:
    return [min(size, n - first) for first in range(0, n, size)]


def run_polynomial_nuts(
    target: Target,
    rng: np.random.Generator,
    draws: int,
    tune: int,
    target_accept: float,
    advance: Callable[[int], None],
) -> tuple[np.ndarray, np.ndarray]:
    """One chain's draws of z and their `STATS`, as rows. `advance` is told of the progress."""
    chain, parts = PolynomialChain(target, rng), []
    chain.tune(tune, target_accept)
    advance(tune)
    for block in _blocks(draws, DRAWING_BLOCK):
        parts.append(chain.draw(block))
        advance(block)
    z, stats = map(np.vstack, zip(*parts, strict=True))
    return z, stats
