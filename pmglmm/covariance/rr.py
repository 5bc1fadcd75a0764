"""Reduced rank: each effect is a weighted sum of the same few independent latent variables."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmglmm.covariance.base import Covariance, EffectRow

N_OTHER_STARTS = 6
START_SHARE = 0.3  # of an effect's unit, for a loading below the diagonal


@dataclass(frozen=True)
class ReducedRank(Covariance):
    """Its values are the loadings, the entries of Λ. That has `d` columns, zeros above its
    diagonal and no negative entry on it, which fixes the latent variables' rotation and signs.
    """

    d: int = 2

    structure = "rr"
    linear = True
    most_effects = 200

    def fault(self) -> str | None:
        n = len(self.names)
        return None if 1 <= self.d <= n else f"needs d from 1 to its {n} effects, not {self.d}"

    @cached_property
    def cells(self) -> tuple[np.ndarray, ...]:
        return np.tril_indices(len(self.names), m=self.d)

    @property
    def rank(self) -> int:
        return self.d

    def value_names(self) -> dict[str, list[str]]:
        return {"loading": [f"{self.names[i]},{j + 1}" for i, j in zip(*self.cells, strict=True)]}

    @property
    def bounds(self) -> np.ndarray:
        return np.array([np.where(np.equal(*self.cells), 0.0, -np.inf), np.full(self.size, np.inf)])

    def units(self, effect_units: np.ndarray) -> np.ndarray:
        return effect_units[self.cells[0]] / np.sqrt(len(self.names))

    def start(self, effect_units: np.ndarray) -> np.ndarray:
        row, column = self.cells
        below = START_SHARE * np.cos(np.pi * column * (row + 0.5) / len(self.names))
        return self.units(effect_units) * np.where(row == column, 1.0, below)

    def other_starts(self, effect_units: np.ndarray) -> list[np.ndarray]:
        """Too few latent variables can serve one group of effects or another."""
        rng = np.random.default_rng(0)
        return [self.units(effect_units) * self.arbitrary(rng) for _ in range(N_OTHER_STARTS)]

    def describe(self, values: np.ndarray, covariance: np.ndarray) -> Iterator[EffectRow]:
        for i, name in enumerate(self.names):
            own = self.cells[0] == i
            sd = float(np.linalg.norm(values[own]))
            slope = values[own] / (sd or np.nan)
            se = np.sqrt(slope @ covariance[np.ix_(own, own)] @ slope)
            loadings = " ".join(f"{value:7.3g}" for value in values[own])
            yield EffectRow(name, sd, se, loadings + " " * 8 * (self.d - own.sum()))
