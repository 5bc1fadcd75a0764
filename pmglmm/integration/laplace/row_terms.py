"""Each row's weighted log-density and derivatives, for kernels that do not work in tiles."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from pmglmm.families.base import Pair, RowFormulas
from pmglmm.families.tile_sums import weighted
from pmglmm.simd import Floats, Kernel, Vec, Vectors, caller, inline


class Rows(NamedTuple):
    """The response, padded with rows of weight zero to `n_vectors` whole vectors."""

    n_vectors: int
    n_aux: int
    y: Vectors
    trials: Vectors
    weight: Vectors


@caller
def call_in_eta(rows: Rows, eta: Floats, aux: Floats, out: Floats) -> int:
    """Write the log-density and its three derivatives, one padded array after the other."""
    raise NotImplementedError


@caller
def call_in_aux(rows: Rows, eta: Floats, aux: Floats, i: int, out: Floats) -> int:
    """Write the three `RowFormulas.aux_derivatives` likewise."""
    raise NotImplementedError


@inline
def _no_stage(y: Vec, aux: Floats, n_aux: int) -> tuple[Vec, Vec, Pair]:
    return 0.0, 0.0, (y, y)


@inline
def _trials(trials: Vec, pair: Pair) -> Any:
    return trials


@inline
def _pair(trials: Vec, pair: Pair) -> Any:
    return pair


@cache
def row_kernels(formulas: RowFormulas) -> tuple[Kernel, Kernel]:
    """What `call_in_eta` and `call_in_aux` call. The second compiles only if there is an `aux`."""
    stages = formulas.stages
    rest, given = (stages.rest, _pair) if stages else (formulas, _trials)
    prepare: Callable = stages.prepare if stages else _no_stage
    log_density, derivatives = rest.log_density, rest.derivatives
    aux_derivatives: Callable = rest.aux_derivatives  # type: ignore[assignment]

    def in_eta(rows: Rows, eta: Vectors, aux: Floats, out: Vectors) -> int:
        n = rows.n_vectors
        for j in range(n):
            y, weight, at = rows.y[j], rows.weight[j], eta[j]
            part, _, pair = prepare(y, aux, rows.n_aux)
            l0 = part + log_density(y, given(rows.trials[j], pair), at, aux)
            l1, l2, l3 = derivatives(y, given(rows.trials[j], pair), at, aux)
            out[j], out[n + j] = weighted(weight, l0), weighted(weight, l1)
            out[2 * n + j], out[3 * n + j] = weighted(weight, l2), weighted(weight, l3)
        return 0

    def in_aux(rows: Rows, eta: Vectors, aux: Floats, i: int, out: Vectors) -> int:
        n = rows.n_vectors
        for j in range(n):
            y, weight = rows.y[j], rows.weight[j]
            _, d_part, pair = prepare(y, aux, rows.n_aux)
            a0, a1, a2 = aux_derivatives(y, given(rows.trials[j], pair), eta[j], aux, i)
            out[j] = weighted(weight, a0 + d_part if i == 0 else a0)
            out[n + j], out[2 * n + j] = weighted(weight, a1), weighted(weight, a2)
        return 0

    uses = tuple(filter(None, (prepare, log_density, derivatives, rest.aux_derivatives)))
    return Kernel(in_eta, uses), Kernel(in_aux, uses)
