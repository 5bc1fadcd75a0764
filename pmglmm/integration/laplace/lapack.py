"""How a kernel reaches the LAPACK and BLAS that SciPy ships: by address, with pointers for all."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numba.extending import get_cython_function_address

from pmglmm.simd import Floats, Integers, caller

# Places in `Lapack.codes` and `Lapack.numbers`. A word's first byte serves as a character, and its
# first half as a 32-bit integer, on the little-endian processors that numba supports.
LOWER, PLAIN, TRANSPOSED, ONE = range(4)
LEFT = LOWER
PLUS, MINUS, ZERO = range(3)


class Lapack(NamedTuple):
    dpotrf: int
    dpotri: int
    dtrsv: int
    dsyrk: int
    dsymm: int
    codes: Integers
    numbers: Floats


@cache
def lapack() -> Lapack:
    def find(library: str, name: str) -> int:
        return get_cython_function_address(f"scipy.linalg.cython_{library}", name)

    return Lapack(
        *(find("lapack", "dpotrf"), find("lapack", "dpotri")),
        *(find("blas", "dtrsv"), find("blas", "dsyrk"), find("blas", "dsymm")),
        codes=np.array([*b"LNT", 1], dtype=np.int64),
        numbers=np.array([1.0, -1.0, 0.0]),
    )


Word = Integers


@caller
def in_place(uplo: Word, n: Word, a: Floats, lda: Word, info: Word) -> int:
    """dpotrf and dpotri."""
    raise NotImplementedError


@caller
def dtrsv(
    uplo: Word, trans: Word, diag: Word, n: Word, a: Floats, lda: Word, x: Floats, incx: Word
) -> int:
    raise NotImplementedError


@caller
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
) -> int:
    raise NotImplementedError


@caller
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
) -> int:
    raise NotImplementedError
