"""What every covariance of residuals provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

Product = Callable[[np.ndarray], np.ndarray]  # a matrix times columns that have a value per row


class Residuals(ABC):
    """R is a function of `aux`, the values of a structure. Rows may be in any order."""

    codes: np.ndarray  # each row's cluster

    @abstractmethod
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns at which R⁻¹ may differ from zero."""

    @abstractmethod
    def invert(self, aux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """R⁻¹ at `cells`, and each cluster's log|R|. Raises `LinAlgError` if R is not valid."""

    @abstractmethod
    def gradient(
        self, aux: np.ndarray, inverse: np.ndarray, a: np.ndarray, b: np.ndarray
    ) -> np.ndarray:
        """Of each cluster's part of -(log|R| + tr(aᵀR⁻¹b)) / 2, given R⁻¹ at `cells`."""

    @abstractmethod
    def change(self, aux: np.ndarray, direction: np.ndarray) -> Product:
        """The derivative of R as `aux` moves in this direction."""

    @abstractmethod
    def traces(self, aux: np.ndarray) -> np.ndarray:
        """Of R⁻¹G_iR⁻¹G_j, where G_i is the derivative of R in value i."""

    @abstractmethod
    def correlate(self, aux: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """A root of R times a vector, which turns standard normal draws into residuals."""

    @cached_property
    def _places(self) -> sparse.csr_array:
        row, column = self.cells()
        return sparse.csr_array((np.arange(len(row)), (row, column)))

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        """With these entries at `cells`."""
        places = self._places
        return sparse.csr_array((entries[places.data], places.indices, places.indptr), places.shape)
