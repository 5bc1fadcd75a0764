"""Time and peak memory of one package's fit, in a process of its own."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.harness import rscript
from benchmarks.peers.races import Entrant, Race

HERE = Path(__file__).parent
PYTHON_PEERS = ("glmm", "gpboost", "pyfixest")
ONE_THREAD = [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")]
WARM_CLUSTERS = 60  # a first fit to so many loads the package's code
START_LIMIT = 600.0  # seconds for that fit, which may have to compile
# A fit is repeated until its runs have taken this long, so a slow one runs once.
ENOUGH_SECONDS, MOST_RUNS = 2.0, 500


def interpreter(package: str) -> str | None:
    """That of a Python package's own environment."""
    python = shutil.which(os.environ.get(f"{package.upper()}_PYTHON", sys.executable))
    return python and os.path.abspath(python)


def _command(package: str) -> list[str] | None:
    if package in ("pmglmm", *PYTHON_PEERS):
        return None if (python := interpreter(package)) is None else [python, str(HERE / "fit.py")]
    return None if (r := rscript()) is None else [os.path.abspath(r), str(HERE / "fit.R")]


@cache
def missing(package: str) -> str | None:
    """How to install the package, or None if it is there."""
    if package == "pmglmm":
        return None
    command = _command(package)
    if package in PYTHON_PEERS:
        probe = ["-c", f"import importlib.util as u; assert u.find_spec('{package}')"]
        advice = (
            f"Run `pip install {package}` in an environment of its own, and set "
            f"{package.upper()}_PYTHON to that interpreter."
        )
    else:
        probe = ["-e", f"stopifnot(nzchar(system.file(package = '{package}')))"]
        advice = (
            f"Run `install.packages('{package}')` in R, or install conda's r-{package.lower()}. "
            "Put Rscript on the path, or set RSCRIPT to it."
        )
    failed = not command or subprocess.run([command[0], *probe], capture_output=True).returncode
    return advice if failed else None


@contextmanager
def written(frame: pd.DataFrame, formula: str) -> Iterator[Path]:
    """A folder with the files that every package reads."""
    clusters = frame[re.findall(r"\|\s*(\w+)", formula)[0]]
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(Path(folder, "data.csv"), index=False)
        warm = frame[clusters.isin(clusters.unique()[:WARM_CLUSTERS])]
        warm.to_csv(Path(folder, "warm.csv"), index=False)
        yield Path(folder)


def _peak_bytes(process: subprocess.Popen, *, reset: bool = False) -> float:
    """The most that was resident since the last reset. Only Linux tells."""
    with suppress(OSError, IndexError):
        if reset:
            Path(f"/proc/{process.pid}/clear_refs").write_text("5")
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024.0 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])
    return float("nan")


def _answer(process: subprocess.Popen, limit: float) -> list[str]:
    """The words of the next answer."""
    timer, printed = threading.Timer(limit, process.kill), []
    timer.start()
    try:
        for line in process.stdout or ():
            if line.startswith("ANSWER"):
                return line.split()[1:]
            printed.append(line)
        if timer.finished.wait(1.0):
            raise TimeoutError
        raise RuntimeError("".join(printed[-15:]).strip())
    finally:
        timer.cancel()


def measure(race: Race, entrant: Entrant, folder: Path, time_limit: float) -> dict[str, Any]:
    """The shortest time, the first run's memory and the estimates; or `over`, and the limit."""
    options = [race.formula, race.family, str(entrant.n_nodes or 0)]
    options.append("fixed" if race.fixed else "random")
    variables = os.environ | dict.fromkeys(ONE_THREAD, "1") | {"PYTHONPATH": str(HERE.parents[1])}
    with subprocess.Popen(
        [*(_command(entrant.package) or ()), entrant.package, *options],
        cwd=folder,
        env=variables,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            _answer(process, START_LIMIT)
            before, memory = _peak_bytes(process, reset=True), 0.0
            times: list[float] = []
            while sum(times) < ENOUGH_SECONDS and len(times) < MOST_RUNS:
                print(file=process.stdin, flush=True)
                try:
                    version, *numbers = _answer(process, time_limit)
                except TimeoutError:
                    return {"seconds": time_limit, "over": True}
                memory = memory if times else _peak_bytes(process) - before
                seconds, loglik, *values = map(float, numbers)
                times.append(seconds)
        finally:
            process.kill()
    found = {"seconds": min(times), "runs": len(times), "bytes": memory}
    return found | {"version": version, "loglik": loglik, "values": values}
