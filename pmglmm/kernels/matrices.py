"""Algebra on a small square matrix per lane, stored by rows."""

import numpy as np

from pmglmm.simd import Vec, Vectors, helper, inline, lanes

PLAIN, LEFT_TURNED, RIGHT_TURNED = range(3)  # which factor of a product is transposed


@inline
def dot(q: int, a: Vectors, b: Vectors) -> Vec:
    total = lanes(0.0)
    for i in range(q):
        total += a[i] * b[i]
    return total


@helper
def fill(values: Vectors, count: int, value: float) -> None:
    for i in range(count):
        values[i] = value


@helper
def multiply(q: int, a: Vectors, b: Vectors, form: int, out: Vectors) -> None:
    for i in range(q):
        for j in range(q):
            total = lanes(0.0)
            for k in range(q):
                left = a[k * q + i if form == LEFT_TURNED else i * q + k]
                total += left * b[j * q + k if form == RIGHT_TURNED else k * q + j]
            out[i * q + j] = total


@helper
def factorize(q: int, matrix: Vectors, least: float, root: Vectors) -> None:
    """Overwrite the upper triangle H with R, where H = R'R, and write R's inverse to `root`.

    No squared pivot is taken to be below `least`, so the result is always positive definite.
    """
    for i in range(q):
        for j in range(i, q):
            rest = matrix[i * q + j]
            for k in range(i):
                rest -= matrix[k * q + i] * matrix[k * q + j]
            if j == i:
                matrix[i * q + i] = np.sqrt(np.maximum(rest, least))
                root[i * q + i] = 1.0 / matrix[i * q + i]
            else:
                matrix[i * q + j] = rest * root[i * q + i]
                matrix[j * q + i], root[j * q + i] = 0.0, 0.0
        for j in range(i):
            total = lanes(0.0)
            for k in range(j, i):
                total -= root[j * q + k] * matrix[k * q + i]
            root[j * q + i] = total * root[i * q + i]


@helper
def solve(q: int, root: Vectors, values: Vectors) -> Vec:
    """Multiply `values` by root root' in place, and return their quadratic form in it."""
    for i in range(q - 1, -1, -1):
        total = lanes(0.0)
        for k in range(i + 1):
            total += root[k * q + i] * values[k]
        values[i] = total
    form = dot(q, values, values)
    for i in range(q):
        values[i] = dot(q - i, root + (i * q + i), values + i)
    return form


@helper
def turn_upper(q: int, matrix: Vectors) -> None:
    """Rotate columns until `matrix` is upper triangular with a first cell of at least zero.

    A second matrix, stored straight after it, is rotated too.
    """
    for a in range(q - 1, 0, -1):
        for b in range(a):
            x, y = matrix[a * q + a], matrix[a * q + b]
            length = np.sqrt(x * x + y * y)
            some = length > 1e-150  # below this, the squares have lost their digits
            cos, sin = np.where(some, x / length, 1.0), np.where(some, y / length, 0.0)
            for i in range(2 * q):
                x, y = matrix[i * q + a], matrix[i * q + b]
                matrix[i * q + a], matrix[i * q + b] = cos * x + sin * y, cos * y - sin * x
    sign = np.where(matrix[0] < 0.0, -1.0, 1.0)
    for i in range(2 * q):
        matrix[i * q] *= sign
