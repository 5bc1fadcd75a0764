"""What zero-inflated and hurdle families share: a count, and `psi`, the last value of `aux`."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmglmm.core.parameters import Aux
from pmglmm.families.base import Family, Limit, RowFormulas, Stages, Three, joined
from pmglmm.families.negativebinomial import CountFamily, alpha_limits
from pmglmm.families.tile_sums import weighted
from pmglmm.simd import inline


@inline
def chain(outer: Three, inner: Three) -> Three:
    """The first three derivatives of f(c(eta)), from those of f and of c."""
    (f1, f2, f3), (c1, c2, c3) = outer, inner
    return (
        weighted(f1, c1),
        weighted(f1, c2) + weighted(f2, c1 * c1),
        weighted(f1, c3) + np.where(f2 > 0.0, (3.0 * f2 * c2 + f3 * c1 * c1) * c1, 0.0),
    )


@inline
def aux_chain(outer: Three, inner: Three, d_inner: Three) -> Three:
    """The change in f(c(eta)) and its first two derivatives, given that in c and its first two."""
    (f1, f2, f3), (c1, c2, _), (d0, d1, d2) = outer, inner, d_inner
    bend = f2 * (d0 * c2 + 2.0 * c1 * d1) + f3 * d0 * c1 * c1
    return (
        weighted(f1, d0),
        weighted(f1, d1) + np.where(f2 > 0.0, f2 * d0 * c1, 0.0),
        weighted(f1, d2) + np.where(f2 > 0.0, bend, 0.0),
    )


@dataclass(frozen=True)
class WithZeros(CountFamily):
    count: ClassVar[Family]  # reads its own `aux` from the front of ours
    at_one: ClassVar[str]  # what it means if psi is 1
    stages: ClassVar[Stages]

    @property
    def formulas(self) -> RowFormulas:
        return joined(self.stages, len(self.aux_labels))

    @property
    def log_concave(self) -> bool:
        """Zeros bound a likelihood from below, so a cluster may have several peaks, or none."""
        return False

    @property
    def aux(self) -> tuple[Aux, ...]:
        return (*self.count.aux, Aux("psi", "unit"))

    def limits(self, aux: np.ndarray) -> list[Limit]:
        limits = alpha_limits(aux[0], self.name) if self.count.aux else []
        message = f"psi is 1: there are no excess zeros. {self.at_one.format(self.count.name)}"
        return limits + [Limit(len(aux) - 1, 1.0, message)] * bool(aux[-1] > 0.5)
