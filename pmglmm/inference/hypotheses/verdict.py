"""What the results of hypothesis tests share."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from pmglmm.pickles import Storable

WIDTH = 96


@dataclass(frozen=True, repr=False, eq=False)
class Verdict(Storable):
    """A test's result. It is immutable, and pickles."""

    statistic: float
    p_value: float
    _heading: str
    _notes: tuple[str, ...]

    def _facts(self) -> Sequence[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        facts = "\n".join([self._heading, *(f" {line}".rstrip() for line in self._facts())])
        notes = (textwrap.fill(note, WIDTH, break_on_hyphens=False) for note in self._notes)
        return "\n\n".join([facts, *notes])


@dataclass(frozen=True, repr=False, eq=False)
class SimulatedVerdict(Verdict):
    """That of a test whose reference distribution may come from replicates."""

    n_replicates: int

    @property
    def p_value_se(self) -> float:
        """The Monte Carlo error of `p_value`, which is 0 without replicates."""
        n = self.n_replicates
        return math.sqrt(self.p_value * (1 - self.p_value) / n) if n else 0.0

    def _facts(self) -> list[str]:
        p_value = f"{self.p_value:.4g}"
        if self.n_replicates:
            p_value += (
                f" (Monte Carlo error {self.p_value_se:.2g}, {self.n_replicates:,} replicates)"
            )
        return [f"Statistic: {self.statistic:.4f}", f"  p-value: {p_value}"]
