"""What the benchmarks share: timing, calling R, and the rows of their table."""

import os
import shutil
import subprocess
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple


class Result(NamedTuple):
    """One comparison. `ratio` is how many times better pmglmm is, and `target` its least."""

    measure: str
    workload: str
    ours: float
    peer: str
    theirs: float
    unit: str = "s"  # a rate, in which more is better, ends in "/s"
    target: float | None = None

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs if self.unit.endswith("/s") else self.theirs / self.ours


def best_time(work: Callable[[], Any], repeats: int = 5) -> float:
    """The shortest of some runs, after one that warms up."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def best_times(works: Mapping[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """The same for several, taken in turn, so that a slow spell of the machine hits all alike."""
    times = [[best_time(work, 1) for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, map(min, zip(*times, strict=True)), strict=True))


def rscript() -> str | None:
    """R's command, from the variable RSCRIPT or the path."""
    return shutil.which(os.environ.get("RSCRIPT", "Rscript"))


def run_r(code: str) -> str:
    """What the R code prints."""
    done = subprocess.run([str(rscript()), "-e", code], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"R failed:\n{done.stderr}")
    return done.stdout
