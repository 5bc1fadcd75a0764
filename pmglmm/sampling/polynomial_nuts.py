"""NUTS in one kernel, for a whitened posterior that a polynomial follows.

A step then takes under a microsecond, so any call of Python would be most of the work. This is the
sampler of Hoffman and Gelman (2014) with Betancourt's (2017) choice among a trajectory's points.
Its metric is the identity. A point fits in the lanes of one vector.

Beyond the polynomial's radius the kernel stops. Python evaluates the density there, and the kernel
repeats that transition, with the same random numbers and one more known point.
"""

import math
from collections.abc import Callable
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
    inline,
    lane_sum,
    pack,
)
from pmglmm.sampling.interpolation import Terms, evaluate
from pmglmm.sampling.target import Target

MAX_DEPTH, DIVERGENCE = 10, 1000.0  # as in PyMC and nutpie; the latter is a gain of energy
N_UNIFORMS = 3 * MAX_DEPTH  # for each doubling: its direction, its point, and a move to that
JITTER = 0.1  # of the step, so that no trajectory keeps to a period of the density
TUNING_BLOCK, DRAWING_BLOCK = 10, 500  # transitions
STATS = {
    "lp": float,
    "energy": float,
    "energy_error": float,
    "acceptance_rate": float,
    "step_size": float,
    "n_steps": np.uint64,
    "tree_depth": np.uint64,
    "diverging": bool,
    "reached_max_treedepth": bool,
}


class Workspace(NamedTuple):
    monomials: Floats
    asked: Vectors  # the last point that was evaluated
    # The points beyond the radius: how many are known and how many were needed, and what is known.
    counts: Integers
    known_values: Floats
    known_gradients: Vectors
    # The points of the latest doubling.
    z: Vectors
    momentum: Vectors
    value: Floats
    energy: Floats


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


def _turns(span: Vec, one: Vec, other: Vec) -> bool:
    """Whether the momentum at either end of a trajectory points against its span."""
    return (lane_sum(span * one) < 0.0) | (lane_sum(span * other) < 0.0)


@inline
def _transition(
    terms: Terms, work: Workspace, z: Vec, momentum: Vec, step: float, uniform: Floats, out: Floats
) -> Vec:
    """The next draw. `out` gets its `STATS`."""
    value, gradient = _density(terms, work, z)
    first_energy = energy = 0.5 * lane_sum(momentum * momentum) - value
    # Each end has the momentum that leads away from the other.
    end, other = (z, momentum, gradient), (z, -momentum, gradient)
    weight, accepted, n_steps, depth, length, diverged = 1.0, 0.0, 0, 0, 1, 0
    stopped = 0 if value == value else 1
    while stopped == 0 and depth < MAX_DEPTH:
        if uniform[3 * depth] < 0.5:
            end, other = other, end
        (at, moving, gradient), new_weight = end, 0.0
        for k in range(length):
            moving = moving + 0.5 * step * gradient
            at = at + step * moving
            work.value[k], gradient = _density(terms, work, at)
            moving = moving + 0.5 * step * gradient
            work.z[k], work.momentum[k], n_steps = at, moving, n_steps + 1
            work.energy[k] = 0.5 * lane_sum(moving * moving) - work.value[k]
            if not work.energy[k] - first_energy < DIVERGENCE:
                stopped = diverged = 1
                break
            ratio = np.exp(first_energy - work.energy[k])
            new_weight, accepted, size = new_weight + ratio, accepted + min(ratio, 1.0), 2
            while (k + 1) % size == 0:  # each subtree that ends here
                if _turns(at - work.z[k + 1 - size], moving, work.momentum[k + 1 - size]):
                    stopped = 1
                size *= 2
            if stopped:
                break
        if stopped:
            break
        if uniform[3 * depth + 1] * weight < new_weight:
            left, chosen = uniform[3 * depth + 2] * new_weight, 0
            while chosen < length - 1:
                left -= np.exp(first_energy - work.energy[chosen])
                if left < 0.0:
                    break
                chosen += 1
            z, value, energy = work.z[chosen], work.value[chosen], work.energy[chosen]
        end, weight = (at, moving, gradient), weight + new_weight
        depth, length = depth + 1, 2 * length
        if _turns(at - other[0], moving, -other[1]):
            stopped = 1
    floats = (value, energy, energy - first_energy, accepted / max(n_steps, 1), step)
    for i, stat in enumerate((*floats, n_steps, depth, diverged, 1 - stopped)):
        out[i] = stat
    return z


@Kernel
def _transitions(
    terms: Terms, work: Workspace, n: int, momenta: Vectors, steps: Floats, uniforms: Floats,
    first: int, draws: Vectors, stats: Floats,
) -> int:  # fmt: skip
    """Move from `draws[i]` to the next, from `first` on. It returns where it stopped, or `n`."""
    for i in range(first, n):
        work.counts[1] = 0
        uniform, out = uniforms + i * N_UNIFORMS, stats + i * len(STATS)
        draws[i + 1] = _transition(terms, work, draws[i], momenta[i], steps[i], uniform, out)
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
            *np.zeros((3, most, LANES)),
            *np.empty((2, most)),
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
            excess = max((accepted - target_accept) / (1 - target_accept), -2.0)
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
