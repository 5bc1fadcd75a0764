"""Higher derivatives in the given effects, by differences of the quadrature's gradient.

The integrated clusters are independent. So each takes a copy of the given effects that its rows
have, and one call moves the first copy of every cluster, the next the second, and so on. That
needs as many calls as one cluster has copies, however many effects there are.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from pmglmm.integration.crossed.given import GivenEffects
from pmglmm.parallel.threads import share

# In units of each effect. The errors, about their squares, stay far above the rule's own ripples.
STEP, MIXED_STEP = 2e-3, 2e-2
LEVEL = 1  # of the rule, whose ripples a difference magnifies
SHARED_ROWS = 16_384  # with fewer, threads would mostly wait for one another's Python
TURNS_AT_ONCE = 8  # each of which returns a value or so per row

Found = TypeVar("Found")
Point = tuple[np.ndarray, np.ndarray, np.ndarray]  # `eta` with the given effects, `scale`, `aux`
Cells = Callable[[np.ndarray, np.ndarray], np.ndarray]  # a matrix, read at rows and columns


class Turn(NamedTuple):
    """One copy of each cluster that has so many, paired with all the copies of that cluster."""

    moved: np.ndarray  # a mask of the copies
    paired: np.ndarray  # likewise
    row: np.ndarray  # for each of the paired, its own effect
    column: np.ndarray  # and the effect that was moved


class Differences:
    """Steps are sized at the `point` that it is built with. Its gradients are flat vectors of
    `d_eta`, `d_scale` and `d_aux`.
    """

    def __init__(self, likelihood: GivenEffects, point: Point) -> None:
        design, integrator = likelihood.design, likelihood.integrator
        keys = integrator.codes * design.size + np.array(design.places)
        distinct, places = np.unique(keys, return_inverse=True)
        self.likelihood = likelihood
        self._copies = replace(design, size=len(distinct), places=list(places.reshape(keys.shape)))
        cluster, self._effect = np.divmod(distinct, design.size)
        counts = np.bincount(cluster)
        self._count, self._first = counts[cluster], (np.cumsum(counts) - counts)[cluster]
        self._rank, self.n_turns = np.arange(len(distinct)) - self._first, int(counts.max())

        # A row's score is about one over the width of its density.
        d_eta = likelihood(*point).d_eta.reshape(len(integrator.codes), -1)
        widest = integrator.family.eta_scales(integrator.response)
        self.units = design.units(1 / np.fmax(np.sqrt(np.mean(d_eta**2, axis=0)), 1 / widest))

    def _by_turns(self, work: Callable[[Turn], Found]) -> Iterator[Found]:
        def at_turn(k: int) -> Found:
            paired = self._count > k
            column = self._effect[self._first[paired] + k]
            return work(Turn(self._rank == k, paired, self._effect[paired], column))

        n = TURNS_AT_ONCE if len(self.likelihood.integrator.codes) >= SHARED_ROWS else 1
        for first in range(0, self.n_turns, n):
            yield from share(at_turn, range(self.n_turns)[first : first + n])

    def gradient(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> np.ndarray:
        found = self.likelihood(eta, scale, aux, LEVEL)
        return np.concatenate([found.d_eta.ravel(), found.d_scale, found.d_aux])

    def _moved(self, point: Point, copies: np.ndarray) -> np.ndarray:
        return self.gradient(self._copies.add(point[0], copies), *point[1:])

    def information(self, point: Point) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Minus the Hessian in the given effects, as rows, columns and values to be added up."""
        eta, steps = point[0], STEP * self.units
        by_copy = steps[self._effect]

        def columns(turn: Turn) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            move = turn.moved * by_copy
            fall = (self._moved(point, -move) - self._moved(point, move))[: eta.size]
            values = self._copies.collect(fall.reshape(eta.shape))[turn.paired]
            return turn.row, turn.column, values / (2 * steps[turn.column])

        return self._by_turns(columns)

    def along(self, point: Point, direction: np.ndarray) -> np.ndarray:
        """The derivative of the gradient along a vector of the given effects."""
        step = STEP / (np.abs(direction / self.units).max() or 1.0)
        move = step * direction[self._effect]
        return (self._moved(point, move) - self._moved(point, -move)) / (2 * step)

    def d_trace(self, point: Point, covariance: Cells) -> np.ndarray:
        """The gradient of the trace of the Hessian in the given effects times a fixed matrix."""
        units = self.units[self._effect]

        def of_columns(turn: Turn) -> np.ndarray:
            other = np.zeros(len(units))
            other[turn.paired] = covariance(turn.row, turn.column) / self.units[turn.column]
            size = np.abs(other / units).max() or 1.0
            a, b = MIXED_STEP * turn.moved * units, MIXED_STEP * other / size
            alike = self._moved(point, a + b) + self._moved(point, -a - b)
            unlike = self._moved(point, a - b) + self._moved(point, b - a)
            return (alike - unlike) * (size / (4 * MIXED_STEP**2))

        return np.asarray(sum(self._by_turns(of_columns)))
