"""A covariance between clusters that is known but for its scale: a pedigree, a phylogeny."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pmglmm.covariance.between.base import Dependence, Precision

# A singular matrix has no inverse, so it gets this share of its mean diagonal added to that.
NUGGET = 4e-8
NO_LINK = 1e-12  # a partial correlation below this is the rounding error of a zero


@dataclass(frozen=True, eq=False)
class KnownCovariance(Dependence):
    matrix: np.ndarray  # symmetric, with no eigenvalue below minus half the nugget

    @property
    def variance(self) -> float:
        return float(self.matrix.diagonal().mean())

    @cached_property
    def _root(self) -> np.ndarray:
        nugget = NUGGET * self.variance
        try:
            root = np.linalg.cholesky(self.matrix)
            if root.diagonal().min() ** 2 > nugget:
                return root
        except np.linalg.LinAlgError:
            pass
        return np.linalg.cholesky(self.matrix + nugget * np.eye(len(self.matrix)))

    @cached_property
    def _sparse_inverse(self) -> tuple[Any, np.ndarray]:
        """That of a complete pedigree has cells only for parents and offspring, and for mates."""
        from scipy.linalg.lapack import dpotri

        inverse = np.tril(dpotri(self._root, lower=True)[0])
        size = np.sqrt(inverse.diagonal())
        links = np.nonzero(np.abs(inverse) > NO_LINK * np.outer(size, size))
        return links, inverse[links]

    @property
    def links(self) -> tuple[np.ndarray, np.ndarray]:
        return self._sparse_inverse[0]

    def precision(self, covariance: Any, scale: np.ndarray) -> Precision:
        return Precision(self._sparse_inverse[1], -np.log(self._root.diagonal()))

    def correlate(self, covariance: Any, scale: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._root @ x

    def times(self, covariance: Any, scale: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.matrix @ x
