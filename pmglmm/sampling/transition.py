"""One transition of NUTS under the identity metric. It runs in a kernel, and in Python too.

This is the sampler of Hoffman and Gelman (2014) with Betancourt's (2017) choice among a
trajectory's points. A vector is a `Vec` in a kernel, and an array of any length in Python.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from pmglmm.compiler import Floats, Vectors, inline

MAX_DEPTH = 10  # as in PyMC and nutpie
N_UNIFORMS = 3 * MAX_DEPTH  # for each doubling: its direction, its point, and a move to that
JITTER = 0.1  # of the step, so that no trajectory keeps to a period of the density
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


class NutsTarget(Protocol):
    @property
    def size(self) -> int: ...

    def with_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]: ...


class Dynamics(NamedTuple):
    density: Callable[[Any], tuple[float, Any]]  # the value and the gradient
    dot: Callable[[Any, Any], float]
    step: float  # of the position, along the momentum
    kick: float  # of the momentum, along the gradient: before that step, and again after it
    divergence: float  # the gain of energy that ends a trajectory


class Doubling(NamedTuple):
    """Scratch space for the points that double a trajectory."""

    z: Vectors
    momentum: Vectors
    gradient: Vectors
    value: Floats
    energy: Floats


def _turns(dot: Callable[[Any, Any], float], span: Any, one: Any, other: Any) -> bool:
    """Whether the momentum at either end of a trajectory points against its span."""
    return (dot(span, one) < 0.0) | (dot(span, other) < 0.0)


@inline
def transition(
    dynamics: Dynamics, work: Doubling, start: Any, momentum: Any, uniform: Any, out: Any
) -> tuple[Any, float, Any]:
    """The next draw with its value and gradient, from those in `start`. `out` gets its `STATS`."""
    (density, dot, step, kick, divergence), (z, value, z_gradient) = dynamics, start
    first_energy = energy = 0.5 * dot(momentum, momentum) - value
    # Each end has the momentum that leads away from the other.
    end, other = (z, momentum, z_gradient), (z, -momentum, z_gradient)
    weight, accepted, n_steps, depth, length, diverged = 1.0, 0.0, 0, 0, 1, 0
    stopped = 0 if value == value else 1
    while stopped == 0 and depth < MAX_DEPTH:
        if uniform[3 * depth] < 0.5:
            end, other = other, end
        (at, moving, gradient), new_weight = end, 0.0
        for k in range(length):
            moving = moving + kick * gradient
            at = at + step * moving
            work.value[k], gradient = density(at)
            moving, n_steps = moving + kick * gradient, n_steps + 1
            work.z[k], work.momentum[k], work.gradient[k] = at, moving, gradient
            work.energy[k] = 0.5 * dot(moving, moving) - work.value[k]
            if not work.energy[k] - first_energy < divergence:
                stopped = diverged = 1
                break
            ratio = np.exp(first_energy - work.energy[k])
            new_weight, accepted, size = new_weight + ratio, accepted + min(ratio, 1.0), 2
            while (k + 1) % size == 0:  # each subtree that ends here
                if _turns(dot, at - work.z[k + 1 - size], moving, work.momentum[k + 1 - size]):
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
            z, z_gradient = work.z[chosen], work.gradient[chosen]
            value, energy = work.value[chosen], work.energy[chosen]
        end, weight = (at, moving, gradient), weight + new_weight
        depth, length = depth + 1, 2 * length
        if _turns(dot, at - other[0], moving, -other[1]):
            stopped = 1
    floats = (value, energy, energy - first_energy, accepted / max(n_steps, 1), step)
    for i, stat in enumerate((*floats, n_steps, depth, diverged, 1 - stopped)):
        out[i] = stat
    return z, value, z_gradient


def named_stats(table: np.ndarray) -> dict[str, np.ndarray]:
    """From `STATS` along the last axis."""
    return {name: table[..., i].astype(kind) for i, (name, kind) in enumerate(STATS.items())}
