"""What the benchmarks share: timing, calling R, and the rows of their table."""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd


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


def rscript() -> str | None:
    """R's command, from the variable RSCRIPT or the path."""
    return shutil.which(os.environ.get("RSCRIPT", "Rscript"))


def run_r(code: str, frame: pd.DataFrame | None = None) -> list[float]:
    """Run R code with `frame` as `d`, and return the numbers on the last line that it prints.

    The code may call `timed(function, repeats)`, which returns the shortest time.
    """
    timed = (
        "timed <- function(f, n) min(sapply(seq_len(n), function(i) "
        "{ t <- Sys.time(); f(); as.numeric(Sys.time() - t, units = 'secs') }))\n"
    )
    with tempfile.TemporaryDirectory() as folder:
        if frame is not None:
            frame.to_csv(Path(folder, "d.csv"), index=False)
            code = f"d <- read.csv('d.csv')\n{code}"
        Path(folder, "run.R").write_text(f"options(digits = 15)\n{timed}{code}\n")
        done = subprocess.run([str(rscript()), "run.R"], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"R failed:\n{done.stderr}")
    return [float(word) for word in done.stdout.strip().splitlines()[-1].split()]
