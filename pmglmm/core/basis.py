"""A centred and orthonormal basis for a design, so that no fit depends on a column's units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# A column is aliased if earlier ones leave less than this share of its norm, as in R's lm.
ALIAS_TOLERANCE = 1e-7
# The Gram matrix squares that share, so below this one only a QR factorisation resolves it.
GRAM_LIMIT = 1e-3
# A spread below this share of a column's mean is rounding error about a constant.
CONSTANT_TOLERANCE = 1e-14
BLOCK_ROWS = 8192  # centred at a time, so that a large design is never copied whole
FEW_COLUMNS = 5  # whose products BLAS gives sooner one by one than as a matrix


@dataclass(frozen=True)
class Basis:
    """Working columns `(x - center) @ transform`, orthogonal and with a mean square of one.

    `center` is zero for the intercept, and for a design with neither that nor thresholds.
    """

    center: np.ndarray
    transform: np.ndarray  # upper triangular
    intercept: int | None  # the column of ones

    @classmethod
    def identity(cls, size: int) -> "Basis":
        return cls(np.zeros(size), np.eye(size), None)

    @classmethod
    def joined(cls, parts: Sequence["Basis"]) -> "Basis":
        """For designs side by side. Its `center` is what no intercept absorbs."""
        center = np.concatenate([part.center * (part.intercept is None) for part in parts])
        transform, first = np.zeros((len(center),) * 2), 0
        for part in parts:
            own = slice(first, first := first + len(part.center))
            transform[own, own] = part.to_coef
        return cls(center, transform, None)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """The working columns for rows of the design."""
        return (x - self.center) @ self.transform

    def without_intercept(self) -> "Basis":
        """For the other columns of a design whose first is the intercept.

        They stay centred, so a likelihood takes thresholds less `center @ coef`.
        """
        return Basis(self.center[1:], self.transform[1:, 1:].copy(), None)

    @property
    def to_coef(self) -> np.ndarray:
        """The matrix that takes working coefficients to those of the design's own columns."""
        matrix = self.transform.copy()
        if self.intercept is not None:
            matrix[self.intercept] -= self.center @ self.transform
        return matrix

    @property
    def from_coef(self) -> np.ndarray:
        """The inverse of `to_coef`."""
        matrix = np.linalg.inv(self.transform)
        if self.intercept is not None:
            matrix += matrix[:, self.intercept, None] * self.center
        return matrix


def find_basis(x: np.ndarray, intercept: int | None) -> tuple[Basis, np.ndarray]:
    """The basis of the columns that earlier ones do not determine, and a mask of those columns."""
    n_rows, n_columns = x.shape
    center = np.zeros(n_columns)
    if intercept is not None:
        center = x.sum(axis=0) / n_rows
        center[intercept] = 0.0
    starts = range(0, n_rows, BLOCK_ROWS)
    gram = np.zeros((n_columns, n_columns))
    for start in starts:
        block = x[start : start + BLOCK_ROWS]
        gram += _products(block if intercept is None else block - center)
    norm = np.sqrt(gram.diagonal())
    kept = norm > CONSTANT_TOLERANCE * math.sqrt(n_rows) * np.abs(center)

    root = _root_from_gram(gram, norm) if kept.all() else None
    if root is None:
        root = np.zeros((n_columns, n_columns))
        for start in starts:
            root = np.linalg.qr(np.vstack([root, x[start : start + BLOCK_ROWS] - center]), mode="r")
        kept = _independent_columns(root, norm, kept)
        root = np.linalg.qr(root[:, kept], mode="r")
        root *= np.sign(root.diagonal())[:, None]
    if intercept is not None:
        intercept = int(np.count_nonzero(kept[:intercept]))
    transform = np.linalg.inv(root) * math.sqrt(n_rows)
    return Basis(center[kept], transform, intercept), kept


def exceeds(matrix: np.ndarray, least: float) -> bool:
    """Whether every eigenvalue of a symmetric matrix does, told sooner than they are found."""
    try:
        np.linalg.cholesky(matrix - least * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True


def _products(x: np.ndarray) -> np.ndarray:
    return np.vecdot(x.T[:, None], x.T) if x.shape[1] <= FEW_COLUMNS else x.T @ x


def _root_from_gram(gram: np.ndarray, norm: np.ndarray) -> np.ndarray | None:
    try:
        root = np.linalg.cholesky(gram / (norm * norm[:, None])).T
    except np.linalg.LinAlgError:
        return None
    return root * norm if (root.diagonal() > GRAM_LIMIT).all() else None


def _independent_columns(root: np.ndarray, norm: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Gram-Schmidt from left to right, so that the last of a dependent set is the one left out."""
    kept, span = np.zeros_like(candidates), np.zeros_like(root)
    for j in np.flatnonzero(candidates):
        residual = root[:, j] / norm[j]
        for _ in range(2):  # the second pass restores the orthogonality that rounding loses
            residual = residual - span @ (span.T @ residual)
        size = np.linalg.norm(residual)
        if size > ALIAS_TOLERANCE:
            kept[j], span[:, j] = True, residual / size
    return kept
