"""Loops over plain arrays, for kernels."""

from pmglmm.compiler import LANES, Floats, Integers, Vectors, cast, helper, lane_sum, lanes


@helper
def fill(values: Floats, n: int, value: float) -> None:
    for i in range(n):
        values[i] = value


@helper
def copy(target: Floats, source: Floats, n: int) -> None:
    for i in range(n):
        target[i] = source[i]


@helper
def add_multiple(target: Floats, source: Floats, n: int, multiple: float) -> None:
    for i in range(n):
        target[i] += multiple * source[i]


@helper
def dot(a: Floats, b: Floats, n: int) -> float:
    total, whole = 0.0, n // LANES
    if whole:
        sums = lanes(0.0)
        for i in range(whole):
            sums += cast(a, Vectors)[i] * cast(b, Vectors)[i]
        total = lane_sum(sums)
    for i in range(whole * LANES, n):
        total += a[i] * b[i]
    return total


@helper
def add_by_code(out: Floats, stride: int, codes: Integers, values: Floats, n: int) -> None:
    """Add each value to `out[code * stride]`. Runs of one code add up in a register."""
    total, code = 0.0, codes[0]
    for j in range(n):
        if codes[j] != code:
            out[code * stride] += total
            total, code = 0.0, codes[j]
        total += values[j]
    out[code * stride] += total
