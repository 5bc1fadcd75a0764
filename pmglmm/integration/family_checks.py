"""Test a family's derivatives against differences, and its compiled form against NumPy's."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numba.core.errors import NumbaError

from pmglmm.families.base import Family
from pmglmm.families.tile_sums import EXTRA_WORK, Tile
from pmglmm.kernels.family_calls import (
    Clusters,
    FamilyCalls,
    aux_slopes,
    family_calls,
    prepare,
    slopes,
    values,
)
from pmglmm.simd import LANES, Floats, Integers, Kernel, Vectors, aligned, lanes, pack, unpacker

# Of an error over 1 + the value. Differences are good to about 1e-9, and slips show from 1e-3.
TOLERANCE = 1e-6
STEPS = (1e-2, 1e-3, 1e-4, 1e-5)  # each point is judged at the one that suits it best
ORDINALS = ("first", "second", "third")
ROOM = EXTRA_WORK + 8
ALLOWED = (
    "Use arithmetic, **, comparisons inside np.where (not if), np.exp, expm1, log, log1p, sqrt, "
    "abs, minimum, maximum and logaddexp, and scipy.special's gammaln, digamma, polygamma, expit "
    "and log_expit. Return tuples, not lists."
)

_read_calls = unpacker(FamilyCalls)


class Finding(NamedTuple):
    """One of a family's results, and what it should be at each point."""

    label: str
    against: str
    found: np.ndarray
    expected: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            errors = np.abs(self.found - self.expected) / (1 + np.abs(self.expected))
        return np.where(np.isfinite(errors), errors, np.inf)


@Kernel
def _row_by_row(
    words: Integers, n: int, y: Vectors, eta: Vectors, aux: Floats, room: Vectors, out: Vectors
) -> int:
    """What kernels get from a family, with each row as a cluster. `out` is (4 + 3 n_aux, n)."""
    calls, one, zero, spare = _read_calls(words), room, room + 1, room + 2
    one[0], zero[0] = 1.0, 0.0
    for j in range(n):
        tile = Tile(1, y + j, one, one, eta + j, room + 6, aux, 1)
        clusters = Clusters(tile, calls, False, spare)
        prepare(clusters)
        values(clusters, 1, zero, one, out + j)
        out[n + j], out[2 * n + j], out[3 * n + j] = slopes(clusters, lanes(0.0))
        for i in range(calls.n_aux):
            own = out + ((4 + 3 * i) * n + j)
            own[0], own[n], own[2 * n] = aux_slopes(clusters, lanes(0.0), i)
    return 0


def compiled_values(family: Family, y: np.ndarray, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
    """The rows of `plain_values`, from the compiled family."""
    try:
        calls = pack(family_calls(family))
    except NumbaError as error:
        raise ValueError(
            f'family="{family.name}" runs in NumPy but cannot be compiled; the error above this '
            f"one shows the line. {ALLOWED}"
        ) from error
    n = -(-len(y) // LANES)
    out = np.empty((4 + 3 * len(aux), n * LANES))
    padded = (np.resize(column, n * LANES) for column in (y, eta))
    _row_by_row(calls.words, n, *padded, aux, aligned(ROOM), out)
    return out[:, : len(y)]


def plain_values(family: Family, y: np.ndarray, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
    """The log-density, its three derivatives, and three more for each value of `aux`, as rows."""
    formulas: Any = family.formulas
    with np.errstate(all="ignore"):
        rows = [formulas.log_density(y, 1.0, eta, aux), *formulas.derivatives(y, 1.0, eta, aux)]
        for i in range(len(aux)):
            rows += formulas.aux_derivatives(y, 1.0, eta, aux, i)
    return np.array(np.broadcast_arrays(*rows))


def _differences(moved: Callable[[float], np.ndarray], claimed: np.ndarray) -> np.ndarray:
    """Five-point derivatives of the first three rows, at the step that agrees best."""
    with np.errstate(all="ignore"):
        changes = (8 * (moved(h) - moved(-h)) - moved(2 * h) + moved(-2 * h) for h in STEPS)
        found = np.array([change[:3] / (12 * h) for change, h in zip(changes, STEPS, strict=True)])
        best = np.argmin(np.nan_to_num(np.abs(found - claimed), nan=np.inf), axis=0)
    return np.take_along_axis(found, best[None], axis=0)[0]


def compare(family: Family, y: np.ndarray, eta: np.ndarray, aux: np.ndarray) -> Iterator[Finding]:
    """Each derivative against differences of the result before it, and then all as compiled."""
    plain = plain_values(family, y, eta, aux)
    labels = ["the log-density", *(f"the {nth} derivative in eta" for nth in ORDINALS)]
    expected = [*_differences(lambda h: plain_values(family, y, eta + h, aux), plain[1:4])]
    supports = [parameter.support for parameter in family.aux for _ in parameter.labels]
    for i, (name, support) in enumerate(zip(family.aux_labels, supports, strict=True)):
        unit = {"positive": aux[i], "unit": aux[i] * (1 - aux[i])}.get(support, 1.0)

        def moved(h: float, i: int = i, unit: float = unit) -> np.ndarray:
            return plain_values(family, y, eta, aux + h * unit * (np.arange(len(aux)) == i)) / unit

        labels += [f"the derivative in {name} of {label}" for label in labels[:3]]
        expected += [*_differences(moved, plain[4 + 3 * i :][:3])]
    for label, found, slope in zip(labels[1:], plain[1:], expected, strict=True):
        yield Finding(label, "differences", found, slope)
    for label, found, same in zip(labels, compiled_values(family, y, eta, aux), plain, strict=True):
        yield Finding(f"{label}, compiled", "NumPy", found, same)
