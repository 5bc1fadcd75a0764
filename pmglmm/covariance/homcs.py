"""Homogeneous compound symmetry: one sd for all effects, and one correlation for all pairs."""

import numpy as np

from pmglmm.covariance.base import magnitude
from pmglmm.covariance.cs import CompoundSymmetry


class HomogeneousSymmetry(CompoundSymmetry):
    structure = "homcs"

    def value_names(self) -> dict[str, list[str]]:
        return super().value_names() | {"sd": [self.stem]}

    def units(self, effect_units: np.ndarray) -> np.ndarray:
        return np.sum(effect_units**-2.0, keepdims=True) ** -0.5

    def _sd(self, free: np.ndarray) -> np.ndarray:
        return magnitude(free)

    def _free(self, sd: np.ndarray) -> np.ndarray:
        return sd
