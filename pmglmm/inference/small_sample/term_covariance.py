"""The covariance of a term's effects, K ⊗ Σ, and the directions in which it can move.

Σ is that of one cluster's effects. K, between clusters, is the identity unless they are dependent.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pmglmm.core.problem import ClusterTerm
from pmglmm.fitting.diagnosis.components import whitening

# On a boundary derivatives vanish, though the covariance could move off it. So they are taken this
# share of the way from the estimate to ordinary values.
INSET = 1e-4
STEP = INSET / 100


@dataclass(frozen=True, eq=False)
class TermCovariance:
    """In columns that are well scaled."""

    term: ClusterTerm
    values: np.ndarray
    inside: np.ndarray  # values near those, on no boundary
    transform: np.ndarray  # from the term's own columns
    matrix: np.ndarray  # Σ
    directions: np.ndarray  # of Σ: (n_directions, n_effects, n_effects)

    @classmethod
    def of(cls, term: ClusterTerm, values: np.ndarray, sigma: float) -> "TermCovariance":
        structure, transform = term.covariance, whitening(term)
        back, units = np.linalg.inv(transform), sigma / np.sqrt(term.z_products.diagonal())
        inside = (1 - INSET) * np.nan_to_num(values) + INSET * structure.start(units)
        sizes = np.append(structure.units(units), np.ones(structure.size - structure.n_sizes))
        steps = np.diag(STEP * sizes)[: structure.size - structure.serial]
        moves = [
            structure.matrix(inside + step) - structure.matrix(inside - step) for step in steps
        ]
        moves, cells = back @ np.array(moves) @ back.T, np.tril_indices(term.n_effects)
        directions = np.zeros_like(moves)
        directions[:, *cells] = np.linalg.qr(moves[:, *cells].T)[0].T
        directions += np.tril(directions, -1).swapaxes(1, 2)
        factor = back @ structure.cholesky(structure.scale(values))
        return cls(term, values, inside, transform, factor @ factor.T, directions)

    @property
    def n_derivatives(self) -> int:
        return len(self.directions) + self.term.covariance.serial

    def design(self, root_weights: np.ndarray) -> sparse.csr_array:
        """The term's part of Z, in which the effects of a cluster are side by side."""
        n, parts = self.term.n_effects, self.term.parts
        z = np.hstack([part.columns @ self.transform for part in parts]) * root_weights
        columns = np.hstack([part.codes[:, None] * n + np.arange(n) for part in parts])
        starts, shape = np.arange(len(z) + 1) * z.shape[1], (len(z), self.term.n_clusters * n)
        return sparse.csr_array((z.ravel(), columns.ravel(), starts), shape)

    def between(self, places: np.ndarray) -> list[np.ndarray]:
        """Each cluster's row of K within its block, in which it has that place, and then of K's
        derivative if it has one. The list is empty if K is the identity.
        """
        structure, dependence = self.term.covariance, self.term.dependence
        if dependence is None:
            return []
        columns = np.equal.outer(places, np.arange(places.max() + 1)).astype(float)

        def rows(values: np.ndarray) -> np.ndarray:
            return dependence.times(structure, structure.scale(values), columns)

        if not structure.serial:
            return [rows(self.values)]
        step = STEP * np.eye(structure.size)[-1]
        return [
            rows(self.values),
            (rows(self.inside + step) - rows(self.inside - step)) / (2 * STEP),
        ]

    def on_blocks(self, z: np.ndarray, between: list[np.ndarray]) -> list[np.ndarray]:
        """Its part of V, and that part's derivatives, for blocks with this Z and these K."""
        (m, n, width), n_effects = z.shape, self.term.n_effects

        def sandwich(left: np.ndarray, matrix: np.ndarray) -> np.ndarray:
            return (left.reshape(-1, n_effects) @ matrix).reshape(z.shape) @ z.swapaxes(1, 2)

        def times(k: np.ndarray) -> np.ndarray:
            by_effect = z.reshape(m, n, -1, n_effects).swapaxes(2, 3).reshape(m, n * n_effects, -1)
            return (by_effect @ k).reshape(m, n, n_effects, -1).swapaxes(2, 3).reshape(m, n, width)

        spread, *moved = map(times, between) if between and width else [z] * max(len(between), 1)
        parts = [sandwich(spread, matrix) for matrix in (self.matrix, *self.directions)]
        return parts + [sandwich(one, self.directions[0]) for one in moved]
