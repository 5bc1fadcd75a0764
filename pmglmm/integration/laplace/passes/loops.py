"""Loops over plain arrays, for kernels."""

import math

from pmglmm.compiler import LANES, Floats, Integers, Vectors, cast, helper, inline, lane_sum, lanes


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


@inline
def scatter_products(
    out: Floats,
    place: Integers,
    factors: tuple[Floats, ...],
    first: int,
    end: int,
    times: float = 1.0,
    stride: int = 1,
) -> None:
    """Add each row's product to `out[place * stride]`. Runs of one place add up in a register."""
    total, at = 0.0, place[first]
    for j in range(first, end):
        if place[j] != at:
            out[at * stride] += times * total
            total, at = 0.0, place[j]
        total += math.prod([values[j] for values in factors])
    out[at * stride] += times * total
