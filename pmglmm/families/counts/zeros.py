"""What zero-inflated and hurdle families share: a count, and `psi`, the last value of `aux`."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmglmm.compiler.expressions import Tails
from pmglmm.core.parameters import Aux
from pmglmm.families.base import Family, Limit
from pmglmm.families.counts.negativebinomial import NegativeBinomial, alpha_limits
from pmglmm.families.counts.poisson import CountFamily

SLIVER = 1e-300  # added to psi and 1 - psi, so that a derivative at either end is not 0 / 0


@dataclass(frozen=True)
class WithZeros(CountFamily):
    links: ClassVar[tuple[str, ...]] = ("log",)
    count: ClassVar[Family]  # reads its own `aux` from the front of ours
    at_one: ClassVar[str]  # what it means if psi is 1

    @property
    def log_concave(self) -> bool:
        """Zeros bound a likelihood from below, so a cluster may have several peaks, or none."""
        return False

    @property
    def aux(self) -> tuple[Aux, ...]:
        return (*self.count.aux, Aux("psi", "unit"))

    def _log_kept_between(self, after: Any, up_to: Any, *at: Any, **columns: Any) -> Any:
        """Given that the response is not set to zero."""
        return self.count.log_between(after, up_to, *at, **columns)

    def log_between(self, after: Any, up_to: Any, *at: Any, **columns: Any) -> Any:
        """Apart from the zeros, which keep both tails large however little lies between."""
        *own, psi = at
        kept = np.log(psi) + self._log_kept_between(after, up_to, *own, **columns)
        return np.where(after < 0, np.logaddexp(kept, np.log(1 - psi + SLIVER)), kept)

    def aux_side(self, name: str, y: np.ndarray) -> np.ndarray:
        return np.where(y > 0, 1.0, -1.0) * (name == "psi")

    def limits(self, aux: np.ndarray) -> list[Limit]:
        limits = self.count.limits(aux)
        if isinstance(self.count, NegativeBinomial):  # whose advice names another family
            limits = alpha_limits(aux[0], self.name)
        message = f"psi is 1: there are no excess zeros. {self.at_one.format(self.count.name)}"
        return limits + [Limit(len(aux) - 1, 1.0, message)] * bool(aux[-1] > 0.5)


def with_zeros(tails: Tails, psi: Any) -> Tails:
    """Those of a value that is kept with probability `psi`, and otherwise set to zero."""
    below = np.logaddexp(np.log(psi) + tails.below, np.log(1 - psi + SLIVER))
    return Tails(below, np.log(psi) + tails.above)
