"""What the results of hypothesis tests share."""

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
