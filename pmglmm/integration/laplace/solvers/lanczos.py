"""Functions of a positive definite matrix A, from products with it alone (Lanczos's method).

Vectors are the columns of an array (n, width), whose width is 1 or `LANES`. Each column has a basis
Q of its own, in which A is a small tridiagonal matrix T, and f(A)b is about Q f(T) Qᵀb.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pmglmm.compiler import Floats, Kernel, Vectors, cast

MAX_ITERATIONS = 1000
BASIS_BYTES = 128_000_000  # a larger basis is not kept, but computed a second time
LEAST_KEPT = 4  # vectors of a basis; its recurrence reads two


def for_width(kernel: Kernel, width: int) -> Kernel:
    return kernel.given(kind=Floats if width == 1 else Vectors)


@Kernel
def _combine(
    basis: Floats, m: int, n: int, weights: Floats, rank: int, out: Floats, *, kind: Any
) -> None:
    """Add to `out`, (n, rank), the product of `basis`, (m, n), and `weights`, (m, rank)."""
    basis, weights, out = cast(basis, kind), cast(weights, kind), cast(out, kind)
    for i in range(n):
        for r in range(rank):
            total = out[i * rank + r]
            for k in range(m):
                total += basis[k * n + i] * weights[k * rank + r]
            out[i * rank + r] = total


class NotDefiniteError(ArithmeticError):
    """The matrix is not positive definite, or not to within rounding."""


class Krylov:
    """Bases that reach far enough to solve Ax = b with a relative residual of `tolerance`.

    The `eigenvalues`, (width, m), and `eigenvectors`, (width, m, m), are those of T.
    """

    def __init__(
        self, multiply: Callable[[np.ndarray], np.ndarray], b: np.ndarray, tolerance: float
    ) -> None:
        self._multiply, self._b, self._tolerance = multiply, b, tolerance
        self.length = np.sqrt(np.einsum("iw,iw->w", b, b))
        n_kept = min(max(BASIS_BYTES // b.nbytes, LEAST_KEPT), MAX_ITERATIONS)
        self._basis = np.empty((n_kept, *b.shape))
        diagonal, below = np.moveaxis(np.array(list(self._iterate())), 0, -1)
        k = np.arange(diagonal.shape[1])
        tridiagonal = np.zeros((*diagonal.shape, len(k)))
        tridiagonal[:, k, k], tridiagonal[:, k[1:], k[:-1]] = diagonal, below[:, :-1]
        self.eigenvalues, self.eigenvectors = np.linalg.eigh(tridiagonal)
        if not (self.eigenvalues > 0).all():
            raise NotDefiniteError

    def _iterate(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Write each vector, and yield T's column. A basis that is complete goes on with zeros."""
        basis, rest, length = self._basis, self._b, self.length
        residual, pivot, going = np.ones(len(length)), np.inf, length != 0
        for k in range(MAX_ITERATIONS):
            vector = np.divide(rest, np.where(going, length, np.inf), out=basis[k % len(basis)])
            rest = self._multiply(vector)
            if k:
                rest -= length * basis[(k - 1) % len(basis)]
            diagonal = np.where(going, np.einsum("iw,iw->w", vector, rest), 1.0)
            rest -= diagonal * vector
            pivot = diagonal - length * (length / pivot)
            if not (pivot > 0).all():
                raise NotDefiniteError
            length = np.sqrt(np.einsum("iw,iw->w", rest, rest))
            residual *= length / pivot
            going = residual > self._tolerance
            length *= going
            yield diagonal, length
            if not going.any():
                return
        raise ValueError(
            f"Solving for the crossed effects takes more than {MAX_ITERATIONS:,} iterations: they "
            "are too many for a direct solver, and large effects are joined by few rows. Leave "
            "out clusters of few rows, or a term."
        )

    def combine(self, weights: np.ndarray) -> np.ndarray:
        """Q times `weights`, (width, m, rank), as (n, rank, width)."""
        (n_kept, n, width), (_, m, rank) = self._basis.shape, weights.shape
        weights, out = np.ascontiguousarray(weights.transpose(1, 2, 0)), np.zeros((n, rank, width))
        for k, _ in enumerate(range(m) if m <= n_kept else self._iterate(), start=1):
            if k % n_kept == 0 or k == m:
                count = (k - 1) % n_kept + 1
                for_width(_combine, width)(self._basis, count, n, weights[k - count :], rank, out)
        return out

    def apply(self, values: np.ndarray) -> np.ndarray:
        """f(A)b, given the `values` of f at the eigenvalues."""
        along = values * self.eigenvectors[:, 0] * self.length[:, None]
        return self.combine(self.eigenvectors @ along[:, :, None])[:, 0]
