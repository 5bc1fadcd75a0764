"""Each row's weighted log-density and derivatives, for kernels that do not work in tiles."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from pmglmm.families.base import RowFormulas
from pmglmm.families.tile_sums import weighted
from pmglmm.simd import Floats, Kernel, Vectors, caller


class Rows(NamedTuple):
    """The response, padded with rows of weight zero to `n_vectors` whole vectors."""

    n_vectors: int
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


@cache
def row_kernels(formulas: RowFormulas) -> tuple[Kernel, Kernel]:
    """What `call_in_eta` and `call_in_aux` call. The second exists only if there is an `aux`."""
    log_density, derivatives = formulas.log_density, formulas.derivatives
    aux_derivatives: Callable = formulas.aux_derivatives  # type: ignore

    def in_eta(rows: Rows, eta: Vectors, aux: Floats, out: Vectors) -> int:
        n = rows.n_vectors
        for j in range(n):
            y, trials, weight, at = rows.y[j], rows.trials[j], rows.weight[j], eta[j]
            l0 = log_density(y, trials, at, aux)
            l1, l2, l3 = derivatives(y, trials, at, aux)
            out[j], out[n + j] = weighted(weight, l0), weighted(weight, l1)
            out[2 * n + j], out[3 * n + j] = weighted(weight, l2), weighted(weight, l3)
        return 0

    def in_aux(rows: Rows, eta: Vectors, aux: Floats, i: int, out: Vectors) -> int:
        n = rows.n_vectors
        for j in range(n):
            a0, a1, a2 = aux_derivatives(rows.y[j], rows.trials[j], eta[j], aux, i)
            out[j] = weighted(rows.weight[j], a0)
            out[n + j] = weighted(rows.weight[j], a1)
            out[2 * n + j] = weighted(rows.weight[j], a2)
        return 0

    uses = tuple(filter(None, (log_density, derivatives, formulas.aux_derivatives)))
    return Kernel(in_eta, uses), Kernel(in_aux, uses)
