"""The exact density of all the effects given the data, and draws from it."""

import math

import numpy as np

from pmglmm.integration.laplace.passes.rows import RowDensity, expansion
from pmglmm.integration.laplace.solvers.base import BACKWARD, FORWARD
from pmglmm.integration.laplace.structure import EffectStructure
from pmglmm.integration.laplace.workspace import JointMode

BATCH_CELLS = 200_000  # draws times rows at a time, which then stay in the cache
# Each transition turns by a quarter, which for a normal target is an independent draw.
N_TRANSITIONS, N_TURNS = 6, 3


def _by_set(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.array([np.bincount(codes, one) for one in values])


class ConditionalEffects:
    """In coordinates x, with a row for each draw, that Laplace takes to be standard normal."""

    def __init__(
        self,
        structure: EffectStructure,
        rows: RowDensity,
        mode: JointMode,
        aux: np.ndarray,
        is_normal: bool,
    ) -> None:
        self.structure, self.mode, self.is_normal = structure, mode, is_normal
        self._rows, self._aux = rows, np.asarray(aux, dtype=float).ravel()
        self.batch_size = max(BATCH_CELLS // structure.n_rows, 1)
        if mode.found and not is_normal:
            self._at_mode = rows.evaluate(expansion, mode.eta, self._aux)[0]

    def half_square(self, x: np.ndarray) -> np.ndarray:
        return _by_set(self.structure.owner, x * x) / 2

    def _at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far u is from the mode, and the rows' `expansion` there."""
        move, n = self.structure.solve(self.mode.factor, x, BACKWARD), self._rows.n_moved
        eta = np.tile(self.mode.eta, (len(x), 1, 1))
        eta[:, :n] += self.structure.spread(self.mode.zt, move).reshape(len(x), n, -1)
        return move, self._rows.evaluate(expansion, eta, self._aux)

    def log_weight(self, x: np.ndarray) -> np.ndarray:
        """Per draw and set, the log of the density over the normal one; 0 at the mode."""
        (move, terms), structure = self._at(x), self.structure
        rows = terms[:, 0] - self._at_mode
        moved = structure.times_precision(self.mode.links, move + 2 * self.mode.u)
        effects = (x * x - move * moved) / 2
        total = _by_set(structure.codes, rows) + _by_set(structure.owner, effects)
        return np.where(np.isnan(total), -np.inf, total)

    def _d_log_weight(self, x: np.ndarray) -> np.ndarray:
        (move, terms), mode = self._at(x), self.mode
        first = terms[:, 1 : 1 + self._rows.n_moved].reshape(len(x), -1)
        score = self.structure.collect(mode.zt, first)
        score -= self.structure.times_precision(mode.links, mode.u + move)
        return np.nan_to_num(self.structure.solve(mode.factor, score, FORWARD) + x)

    def _transition(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Hamiltonian Monte Carlo that follows the normal part exactly, and is kicked by the rest.

        Each set of each draw is accepted on its own.
        """
        moved, speed = x, rng.standard_normal(x.shape)
        before = self.log_weight(x) - self.half_square(x) - self.half_square(speed)
        angle = rng.uniform(0.5, 1.2, (len(x), 1)) * math.pi / (2 * N_TURNS)
        cos, sin = np.cos(angle / 2), np.sin(angle / 2)
        for _ in range(N_TURNS):
            moved, speed = cos * moved + sin * speed, cos * speed - sin * moved
            speed = speed + angle * self._d_log_weight(moved)
            moved, speed = cos * moved + sin * speed, cos * speed - sin * moved
        after = self.log_weight(moved) - self.half_square(moved) - self.half_square(speed)
        accepted = before - after < rng.standard_exponential(after.shape)
        return np.where(accepted[:, self.structure.owner], moved, x)

    def draw(self, rng: np.random.Generator, n_draws: int) -> np.ndarray:
        """Independent draws of u, which are exact for a Gaussian response.

        For others, each starts from Laplace's normal density and takes some Metropolis steps whose
        target is the exact one. Resampling by importance would do as well for few effects, but its
        weights collapse as their number grows.
        """
        if not self.mode.found:
            raise ValueError(
                "The likelihood is zero at these parameters, so effects have no draws."
            )
        parts = []
        with np.errstate(all="ignore"):
            for done in range(0, n_draws, self.batch_size):
                shape = (min(self.batch_size, n_draws - done), self.structure.n_all)
                x = rng.standard_normal(shape)
                for _ in range(0 if self.is_normal else N_TRANSITIONS):
                    x = self._transition(x, rng)
                parts.append(self.mode.u + self.structure.solve(self.mode.factor, x, BACKWARD))
        return np.concatenate(parts)
