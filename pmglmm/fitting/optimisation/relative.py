"""Coordinates for a Gaussian likelihood from which the coefficients and sigma are profiled out."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np

from pmglmm.core.problem import ClusterTerm
from pmglmm.fitting.optimisation.blocks import likelihood_block
from pmglmm.fitting.optimisation.coordinates import effect_units


class RelativeScale:
    """The map to the relative scale from each term's coordinates of maximum likelihood."""

    def __init__(self, terms: Sequence[ClusterTerm]) -> None:
        self.terms, self.linear = terms, all(term.covariance.linear for term in terms)
        self._units = [
            np.ones(t.n_effects) if t.covariance.linear else effect_units(t, np.ones(1))
            for t in terms
        ]
        self.blocks = list(map(likelihood_block, (t.covariance for t in terms), self._units))
        ends = list(accumulate(block.size for block in self.blocks))
        self.slices, self.size = list(map(slice, [0, *ends], ends)), max(ends, default=0)

    def __call__(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scale and its Jacobian."""
        if self.linear:
            return at, np.eye(self.size)
        scales, jacobians = [], []
        for block, own in zip(self.blocks, self.slices, strict=True):
            found, rows = block(at[own]), np.eye(self.size)[own]
            scales.append(at[own] if block.linear else found.point)
            jacobians.append(rows if block.linear else found.d_point @ rows)
        return np.concatenate(scales), np.vstack(jacobians)

    @cached_property
    def _identity(self) -> np.ndarray:
        return np.concatenate([np.equal(*term.covariance.cells) for term in self.terms])

    def start(self, size: float) -> np.ndarray:
        """Free coordinates, before the `gauge`, of effects of that size beside the noise."""
        if self.linear:
            return size * self._identity
        parts = zip(self.blocks, self.terms, self._units, strict=True)
        return np.concatenate([b.free(t.covariance.start(size * units)) for b, t, units in parts])

    def other_starts(self, i: int) -> list[np.ndarray]:
        """Likewise for term i alone, at those that its structure knows."""
        starts = self.terms[i].covariance.other_starts(self._units[i])
        return [self.blocks[i].free(values) for values in starts]

    @cached_property
    def gauge(self) -> np.ndarray:
        """The map from coordinates in which a linear structure's columns are orthonormal."""
        gauge = np.eye(self.size)
        for term, own in zip(self.terms, self.slices, strict=True):
            if term.covariance.linear:
                gauge[own, own] = term.gauge
        return gauge

    def units_at(self, free: np.ndarray) -> np.ndarray:
        """Effects far larger than the noise set their own unit."""
        squares = free**2
        for term, own in zip(self.terms, self.slices, strict=True):
            if term.covariance.linear:
                row = term.covariance.cells[0]
                squares[own] = np.bincount(row, squares[own])[row]
        return np.sqrt(np.maximum(squares, 1.0))
