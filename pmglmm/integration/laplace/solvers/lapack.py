"""How a kernel reaches the LAPACK and BLAS that SciPy ships: by address, with pointers for all."""

import ctypes
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler import Floats, Integers, by_address

# Places in `Lapack.codes` and `Lapack.numbers`. A word's first byte serves as a character, and its
# first half as a 32-bit integer, on a little-endian processor.
LOWER, PLAIN, TRANSPOSED, ONE = range(4)
LEFT = LOWER
PLUS, MINUS, ZERO = range(3)


class Lapack(NamedTuple):
    """The defaults serve a matrix that has no dense block, and spare it the import."""

    dpotrf: int = 0
    dpotri: int = 0
    dtrsv: int = 0
    dsyrk: int = 0
    dsymm: int = 0
    codes: Integers = np.array([*b"LNT", 1], dtype=np.int64)
    numbers: Floats = np.array([1.0, -1.0, 0.0])


def _address(capsule: Any) -> int:
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    name = get_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    return get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name)


@cache
def load_lapack() -> Lapack:
    from scipy.linalg import cython_blas, cython_lapack

    capsules = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    return Lapack(*(_address(capsules[name]) for name in Lapack._fields[:-2]))


Word = Integers


@by_address
def in_place(uplo: Word, n: Word, a: Floats, lda: Word, info: Word) -> None:
    """dpotrf and dpotri."""


@by_address
def dtrsv(
    uplo: Word, trans: Word, diag: Word, n: Word, a: Floats, lda: Word, x: Floats, incx: Word
) -> None:
    """Solve with a triangular matrix."""


@by_address
def dsyrk(
    uplo: Word,
    trans: Word,
    n: Word,
    k: Word,
    alpha: Floats,
    a: Floats,
    lda: Word,
    beta: Floats,
    c: Floats,
    ldc: Word,
) -> None:
    """C = alpha AAᵀ + beta C."""


@by_address
def dsymm(
    side: Word,
    uplo: Word,
    m: Word,
    n: Word,
    alpha: Floats,
    a: Floats,
    lda: Word,
    b: Floats,
    ldb: Word,
    beta: Floats,
    c: Floats,
    ldc: Word,
) -> None:
    """C = alpha AB + beta C, for a symmetric A."""
