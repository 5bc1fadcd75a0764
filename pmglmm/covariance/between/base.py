"""What every dependence between clusters provides."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pmglmm.covariance.base import Covariance


class Precision(NamedTuple):
    """Q, or its derivative."""

    entries: np.ndarray  # at `Dependence.links`
    half_log_det: np.ndarray  # a share for each cluster


class Dependence(ABC):
    """Effects are Λu, and each column of u has the covariance K = Q⁻¹ over the clusters.

    K may depend on the term's `scale`. Vectors have the clusters as their first axis.
    """

    @property
    def variance(self) -> float:
        """The diagonal of K for a cluster of which nothing is known."""
        return 1.0

    @property
    @abstractmethod
    def links(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells of one triangle of Q that may differ from zero, the diagonal among them."""

    @abstractmethod
    def precision(self, covariance: Covariance, scale: np.ndarray) -> Precision: ...

    def d_precision(self, covariance: Covariance, scale: np.ndarray) -> Precision | None:
        """In the last value of `scale`, if Q depends on that."""
        return None

    @abstractmethod
    def correlate(self, covariance: Covariance, scale: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A root of K times x, which turns standard normal draws into draws of u."""

    @abstractmethod
    def times(self, covariance: Covariance, scale: np.ndarray, x: np.ndarray) -> np.ndarray:
        """K times x."""
