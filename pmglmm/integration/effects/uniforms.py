"""Random numbers in kernels, from a NumPy generator."""

import ctypes
from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler import LANES, Floats, Vec, Vectors, by_address, cast, helper, lanes

BITS = 52  # of a uniform number, which then lies strictly between 0 and 1


def addresses(rng: np.random.Generator) -> tuple[Any, int]:
    """A `Stream`'s `generator` and `state`. No other thread may use `rng` meanwhile."""
    bits = rng.bit_generator.ctypes
    return ctypes.cast(bits.next_uint64, ctypes.c_void_p).value, bits.state_address


class Stream(NamedTuple):
    generator: int
    state: int
    shared: bool  # whether all lanes get the same number, as those of one large cluster must
    cell: Vectors


def next_integer(state: int) -> int:
    """The signature of `next_uint64` in a NumPy bit generator."""
    raise NotImplementedError


_next_integer = by_address(next_integer)


@helper
def uniform(stream: Stream) -> Vec:
    numbers = cast(stream.cell, Floats)
    for lane in range(1 if stream.shared else LANES):
        bits = _next_integer(stream.generator, stream.state) & (2**BITS - 1)
        numbers[lane] = (bits + 0.5) * 0.5**BITS
    return lanes(numbers[0]) if stream.shared else stream.cell[0]
