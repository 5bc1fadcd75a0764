"""Higher derivatives in the given effects, by differences of the quadrature's gradient.

The integrated clusters are independent. So each takes a copy of the given effects that its rows
have, and one call moves the first copy of every cluster, the next the second, and so on. That
needs as many calls as one cluster has copies, however many effects there are.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmglmm.integration.crossed.given import GivenEffects

# In units of each effect. The errors, about their squares, stay far above the rule's own ripples.
STEP, MIXED_STEP = 2e-3, 2e-2
LEVEL = 1  # of the rule, whose ripples a difference magnifies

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
        self.n_turns = int(counts.max())

        # A row's score is about one over the width of its density.
        d_eta = likelihood(*point).d_eta.reshape(len(integrator.codes), -1)
        widest = integrator.family.eta_scales(integrator.response)
        self.units = design.units(1 / np.fmax(np.sqrt(np.mean(d_eta**2, axis=0)), 1 / widest))

    def _turns(self) -> Iterator[Turn]:
        rank = np.arange(len(self._effect)) - self._first
        for k in range(self.n_turns):
            paired = self._count > k
            column = self._effect[self._first[paired] + k]
            yield Turn(rank == k, paired, self._effect[paired], column)

    def gradient(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> np.ndarray:
        found = self.likelihood(eta, scale, aux, LEVEL)
        return np.concatenate([found.d_eta.ravel(), found.d_scale, found.d_aux])

    def _moved(self, point: Point, copies: np.ndarray) -> np.ndarray:
        return self.gradient(self._copies.add(point[0], copies), *point[1:])

    def information(self, point: Point) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Minus the Hessian in the given effects, as rows, columns and values to be added up."""
        eta, steps = point[0], STEP * self.units
        for turn in self._turns():
            move = turn.moved * steps[self._effect]
            fall = (self._moved(point, -move) - self._moved(point, move))[: eta.size]
            by_copy = self._copies.collect(fall.reshape(eta.shape))
            yield turn.row, turn.column, by_copy[turn.paired] / (2 * steps[turn.column])

    def along(self, point: Point, direction: np.ndarray) -> np.ndarray:
        """The derivative of the gradient along a vector of the given effects."""
        step = STEP / (np.abs(direction / self.units).max() or 1.0)
        move = step * direction[self._effect]
        return (self._moved(point, move) - self._moved(point, -move)) / (2 * step)

    def d_trace(self, point: Point, covariance: Cells) -> np.ndarray:
        """The gradient of the trace of the Hessian in the given effects times a fixed matrix."""
        total = 0.0
        for turn in self._turns():
            unit = turn.moved * self.units[self._effect]
            other = np.zeros(len(unit))
            other[turn.paired] = covariance(turn.row, turn.column) / self.units[turn.column]
            size = np.abs(other / self.units[self._effect]).max() or 1.0
            a, b = MIXED_STEP * unit, MIXED_STEP * other / size
            alike = self._moved(point, a + b) + self._moved(point, -a - b)
            unlike = self._moved(point, a - b) + self._moved(point, b - a)
            total += (alike - unlike) * (size / (4 * MIXED_STEP**2))
        return np.asarray(total)
