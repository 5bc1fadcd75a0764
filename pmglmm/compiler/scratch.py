"""Scratch space, laid out by one function that both a kernel and its caller run."""

from collections.abc import Callable
from typing import Any

from pmglmm.compiler.pointers import Floats, Integers, Vectors, cast
from pmglmm.compiler.values import LANES


class Scratch:
    """Hands out one stretch after another of a kernel's `Vectors`. Without those, it counts."""

    def __init__(self, start: Vectors | None = None) -> None:
        self._start, self.used = start, 0

    def vectors(self, n: Any) -> Vectors:
        first, self.used = self.used, self.used + n
        return first if self._start is None else self._start + first

    def _scalars(self, n: Any, annotation: Any) -> Any:
        start = self.vectors((n + (LANES - 1)) // LANES)
        return start * LANES if self._start is None else cast(start, annotation)

    def floats(self, n: Any) -> Floats:
        return self._scalars(n, Floats)

    def integers(self, n: Any) -> Integers:
        return self._scalars(n, Integers)


class ScratchViews(Scratch):
    """Hands out the same stretches to Python, as views of the array that a kernel is given."""

    def __init__(self, array: Any) -> None:
        super().__init__()
        self._array = array.reshape(-1)

    def floats(self, n: Any) -> Floats:
        first = super().floats(n)
        return self._array[first : first + n]


def scratch_size(lay_out: Callable[..., Any], *sizes: Any) -> int:
    """The vectors that `lay_out(scratch, *sizes)` takes."""
    scratch = Scratch()
    lay_out(scratch, *sizes)
    return int(scratch.used)
