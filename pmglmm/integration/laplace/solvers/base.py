"""What a solver is told, and what it provides."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

FORWARD, BACKWARD, BOTH = 1, 2, 3  # with H = LLᵀ, solve with L, with Lᵀ, or with H
ROUGHLY = 4  # beside those: a few digits will do


class EffectGraph(NamedTuple):
    """Which cells of H may differ from zero, besides its diagonal.

    The first `n_lead` effects are those of the largest factor. Eliminating them adds no edge that
    has one of them at an end.
    """

    n_lead: int
    owner: np.ndarray  # each effect's set; no edge joins two sets
    cluster: np.ndarray  # each effect's, rising; all of a cluster's effects have the same edges
    low: np.ndarray  # each edge once, with low < high
    high: np.ndarray


class SparsePart(NamedTuple):
    """Effects to eliminate, in order, and the cells of L below their diagonal."""

    effects: np.ndarray
    column: np.ndarray
    row: np.ndarray


class Solver(Protocol):
    """It keeps no state: a matrix, its factor or its inverse is a flat array of `n_cells`."""

    n_cells: int
    exact: bool  # if not, it must `choose_probes` before it estimates a determinant

    def factor(self, cells: np.ndarray) -> int:
        """Turn H into its factor, in place. Returns 0 if H is not positive definite."""

    def solve(self, factor: np.ndarray, x: np.ndarray, count: int, which: int) -> int:
        """In place, for each of `count` vectors. Returns 0 if it fails."""

    def determinant(
        self, factor: np.ndarray, half_log: np.ndarray, inverse: np.ndarray | None
    ) -> int:
        """Write each effect's share of log det H / 2, and the gradient of log det H, which is H⁻¹
        in the cells of H. Returns 0 if it fails.
        """

    def error(self, factor: np.ndarray) -> float:
        """The Monte Carlo error of log det H / 2, once `determinant` has had this factor."""


class Arrangement(NamedTuple):
    """A solver, and where it wants things."""

    solver: Solver
    rank: np.ndarray  # each effect's place in the solver's vectors
    locate: Callable[[np.ndarray, np.ndarray], np.ndarray]  # the cells of pairs of such places


def starts(counts: np.ndarray) -> np.ndarray:
    """Where each of some stretches begins, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def distinct(keys: np.ndarray) -> np.ndarray:
    """As np.unique, whose hashing is slower than sorting here."""
    keys = np.sort(keys, axis=None)
    return keys[np.diff(keys, prepend=-1) > 0]
