"""Independent effects, each with an sd of its own."""

from functools import cached_property

import numpy as np

from pmglmm.covariance.base import Covariance


class Diagonal(Covariance):
    structure = "diag"
    linear = entrywise = True
    most_effects = 200  # each row holds a product for every pair of them

    @cached_property
    def cells(self) -> tuple[np.ndarray, ...]:
        return np.diag_indices(len(self.names))
