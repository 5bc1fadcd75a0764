"""The effects of several terms as one vector, and its products with their design."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmglmm.core.problem import ClusterTerm


def effect_places(terms: Sequence[ClusterTerm]) -> list[np.ndarray]:
    """Where each term's effects are in the vector, as (n_clusters, n_effects)."""
    places, first = [], 0
    for term in terms:
        size = term.n_clusters * term.n_effects
        places.append(np.arange(first, first + size).reshape(-1, term.n_effects))
        first += size
    return places


@dataclass(frozen=True, eq=False)
class EffectDesign:
    """Z. Each field but `size` has an item for each of a row's effects."""

    size: int  # of the vector
    places: Sequence[np.ndarray]  # by row, in the vector
    z: Sequence[np.ndarray | None]  # by row, or None for ones
    predictors: Sequence[int]

    @classmethod
    def of(cls, terms: Sequence[ClusterTerm]) -> "EffectDesign":
        places, columns = [], []
        for term, own in zip(terms, effect_places(terms), strict=True):
            places += list(own.T.take(term.codes, axis=1))
            columns += [None] * term.n_effects if term.z is None else list(term.z.T.copy())
        size = sum(term.n_clusters * term.n_effects for term in terms)
        return cls(size, places, columns, [k for t in terms for k in t.predictor_of_effects])

    def add(self, eta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """`eta` + Z `effects`."""
        total = np.array(eta, dtype=float, order="C")
        columns = total.reshape(len(total), -1)
        for places, z, k in zip(self.places, self.z, self.predictors, strict=True):
            columns[:, k] += effects.take(places) if z is None else z * effects.take(places)
        return total

    def collect(self, d_eta: np.ndarray) -> np.ndarray:
        """Zᵀ `d_eta`."""
        total, columns = np.zeros(self.size), d_eta.reshape(len(d_eta), -1)
        for places, z, k in zip(self.places, self.z, self.predictors, strict=True):
            by_row = columns[:, k] if z is None else z * columns[:, k]
            total += np.bincount(places, by_row, self.size)
        return total

    def units(self, eta_units: np.ndarray) -> np.ndarray:
        """The size at which each effect changes its predictor by about that one's unit."""
        units = np.empty(self.size)
        for places, z, k in zip(self.places, self.z, self.predictors, strict=True):
            units[places] = eta_units[k] / (1.0 if z is None else np.sqrt(np.mean(z * z)) or 1.0)
        return units
