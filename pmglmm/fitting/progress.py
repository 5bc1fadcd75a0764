"""A line that shows how a long search for a maximum is going. A short one shows nothing."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

PATIENCE, REDRAW_SECONDS = 2.0, 0.2


class _SearchLine:
    """It has no thread of its own and no hold on stdout."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._next, self._count, self._best = self._began + PATIENCE, 0, -float("inf")
        self._live: Any = None

    def update(self, value: float) -> None:
        self._count, self._best = self._count + 1, max(self._best, value)
        if (now := time.monotonic()) < self._next:
            return
        if self._live is None:
            from rich.console import Console
            from rich.live import Live

            console = Console(highlight=False)  # the caller's may have a live display already
            hands_off: dict[str, Any] = {"redirect_stdout": False, "redirect_stderr": False}
            self._live = Live(console=console, auto_refresh=False, transient=True, **hands_off)
            if console.is_terminal or console.is_jupyter:
                self._live.start()
        text = f"{self._count} evaluations in {now - self._began:.0f} s, best {self._best:,.3f}"
        self._live.update(f"Fitting: {text}", refresh=self._live.is_started)
        self._next = now + REDRAW_SECONDS

    def close(self) -> None:
        if self._live is not None:
            self._live.stop()


_line: ContextVar[_SearchLine | None] = ContextVar("line", default=None)


@contextmanager
def showing_search(shown: bool) -> Iterator[None]:
    """Let `note_evaluation` show on a terminal or in a notebook, from this thread."""
    line = _SearchLine()
    token = _line.set(line if shown else None)
    try:
        yield
    finally:
        _line.reset(token)
        line.close()


def note_evaluation(value: float) -> None:
    if (line := _line.get()) is not None:
        line.update(value)
