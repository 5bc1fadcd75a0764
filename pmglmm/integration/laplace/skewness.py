"""The one term of the complete correction to Laplace's approximation that needs pairs of rows."""

from pmglmm.integration.laplace.elimination import (
    BOTH,
    call_product,
    call_solve,
    fill,
    read_pattern,
)
from pmglmm.simd import Floats, Integers, Kernel


@Kernel
def sum_cubes(
    words: Integers,
    solve: int,
    spread: int,
    zt: Floats,
    factor: Floats,
    third: Floats,
    n_turns: int,
    turn: Integers,
    room: Floats,
    out: Floats,
) -> int:
    """Add Σ_jk third[j] third[k] C[j, k]³ to `out[0]`, where C = Z̃H⁻¹Z̃ᵀ.

    C is zero between components, so one solve gives a column for each of them: `turn`,
    (n_turns, n_components), names those rows, or has -1. `room` has n_all + n_rows values.
    """
    p = read_pattern(words)
    n, column = p.n_rows, room + p.n_all
    for t in range(n_turns):
        rows = turn + t * p.n_components
        fill(room, p.n_all + n, 0.0)
        for c in range(p.n_components):
            for e in range(p.n_effects if rows[c] >= 0 else 0):
                room[p.index[e * n + rows[c]]] = zt[e * n + rows[c]]
        call_solve(solve, (words, factor, room, BOTH))
        call_product(spread, (words, zt, room, column))
        total = 0.0
        for k in range(n):
            total += third[max(rows[p.codes[k]], 0)] * third[k] * column[k] * column[k] * column[k]
        out[0] += total
    return 0
