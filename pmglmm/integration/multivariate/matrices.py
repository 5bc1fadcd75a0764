"""Algebra on a small square matrix per lane."""

from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler import Known, Scratch, Vec, Vectors, helper, inline, lane_dot, lanes


class Matrix(NamedTuple):
    cells: Vectors  # by rows
    q: Known
    transposed: bool = False

    @property
    def T(self) -> "Matrix":
        return Matrix(self.cells, self.q, not self.transposed)

    def _place(self, i: int, j: int) -> int:
        return j * self.q + i if self.transposed else i * self.q + j

    def __getitem__(self, place: Any) -> Vec:
        return self.cells[self._place(*place)]

    def __setitem__(self, place: Any, value: Vec) -> None:
        self.cells[self._place(*place)] = value


def new_matrix(scratch: Scratch, q: Known) -> Matrix:
    return Matrix(scratch.vectors(q * q), q)


def upper_place(q: int, a: int, b: int) -> int:
    """Of cell (a, b), for a <= b, in an upper triangle that is stored by rows."""
    return a * (2 * q - a - 1) // 2 + b


@helper
def apply(matrix: Matrix, values: Vectors, out: Vectors) -> None:
    for i in range(matrix.q):
        total = lanes(0.0)
        for k in range(matrix.q):
            total += matrix[i, k] * values[k]
        out[i] = total


@helper
def multiply(a: Matrix, b: Matrix, out: Matrix) -> None:
    for i in range(a.q):
        for j in range(a.q):
            total = lanes(0.0)
            for k in range(a.q):
                total += a[i, k] * b[k, j]
            out[i, j] = total


def sandwich(outer: Matrix, inner: Matrix, spare: Matrix, out: Matrix) -> None:
    """outer @ inner @ outer.T"""
    multiply(inner, outer.T, spare)
    multiply(outer, spare, out)


@helper
def factorize(matrix: Matrix, least: float, root: Matrix) -> None:
    """Overwrite the upper triangle H with R, where H = R'R, and write R's inverse to `root`.

    No squared pivot is taken to be below `least`, so the result is always positive definite.
    """
    for i in range(matrix.q):
        for j in range(i, matrix.q):
            rest = matrix[i, j]
            for k in range(i):
                rest -= matrix[k, i] * matrix[k, j]
            if j == i:
                matrix[i, i] = np.sqrt(np.maximum(rest, least))
                root[i, i] = 1.0 / matrix[i, i]
            else:
                matrix[i, j], matrix[j, i], root[j, i] = rest * root[i, i], 0.0, 0.0
        for j in range(i):
            total = lanes(0.0)
            for k in range(j, i):
                total -= root[j, k] * matrix[k, i]
            root[j, i] = total * root[i, i]


def solve(root: Matrix, values: Vectors, spare: Vectors) -> Vec:
    """Multiply `values` by root root' in place, and return their quadratic form in it."""
    apply(root.T, values, spare)
    apply(root, spare, values)
    return lane_dot(root.q, spare, spare)


@inline
def _rotate(matrix: Matrix, a: int, b: int, cos: Vec, sin: Vec) -> None:
    for i in range(matrix.q):
        x, y = matrix[i, a], matrix[i, b]
        matrix[i, a], matrix[i, b] = cos * x + sin * y, cos * y - sin * x


@helper
def make_upper(matrix: Matrix, other: Matrix) -> None:
    """Rotate the columns of both, until `matrix` is upper triangular and begins at zero or more."""
    for a in range(matrix.q - 1, 0, -1):
        for b in range(a):
            x, y = matrix[a, a], matrix[a, b]
            length = np.sqrt(x * x + y * y)
            some = length > 1e-150  # below this, the squares have lost their digits
            cos, sin = np.where(some, x / length, 1.0), np.where(some, y / length, 0.0)
            _rotate(matrix, a, b, cos, sin)
            _rotate(other, a, b, cos, sin)
    sign = np.where(matrix[0, 0] < 0.0, -1.0, 1.0)
    for i in range(matrix.q):
        matrix[i, 0], other[i, 0] = sign * matrix[i, 0], sign * other[i, 0]
