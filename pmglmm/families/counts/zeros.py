"""What zero-inflated and hurdle families share: a count, and `psi`, the last value of `aux`."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmglmm.core.parameters import Aux
from pmglmm.families.base import Family, Limit
from pmglmm.families.counts.negativebinomial import CountFamily, alpha_limits


@dataclass(frozen=True)
class WithZeros(CountFamily):
    count: ClassVar[Family]  # reads its own `aux` from the front of ours
    at_one: ClassVar[str]  # what it means if psi is 1

    @property
    def log_concave(self) -> bool:
        """Zeros bound a likelihood from below, so a cluster may have several peaks, or none."""
        return False

    @property
    def aux(self) -> tuple[Aux, ...]:
        return (*self.count.aux, Aux("psi", "unit"))

    def aux_side(self, name: str, y: np.ndarray) -> np.ndarray:
        return np.where(y > 0, 1.0, -1.0) * (name == "psi")

    def limits(self, aux: np.ndarray) -> list[Limit]:
        limits = alpha_limits(aux[0], self.name) if self.count.aux else []
        message = f"psi is 1: there are no excess zeros. {self.at_one.format(self.count.name)}"
        return limits + [Limit(len(aux) - 1, 1.0, message)] * bool(aux[-1] > 0.5)
