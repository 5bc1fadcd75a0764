"""`pmglmm.sample()` against `pm.sample()` with nutpie, on the gallery.

The variable MODELS picks some, as in MODELS="student_t occupancy". Whole waits are measured for
those, or else for the four that have targets and one with two effects, each in a new process.
All runs use one core, and times are CPU time. Rates leave out compiling, on both sides. On the
large data the latent model makes a short run, and the time of its draws is scaled.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

from benchmarks.harness import Result

TARGETED = ("student_t", "weibull_frailty", "zero_inflation_by_row", "occupancy")
SEVERAL_EFFECTS = "location_and_scale"
SMALL, LARGE, WANTED_ESS = 25, 2000, 400
DRAWS = 1000  # of the one chain whose ESS per second is reported, tuning included
OUR_SHORT, WARM_UP = 600, 20
LATENT_RUNS = {True: (400, 500), False: (300, 300)}  # tuning and draws, by whether a wait is wanted
N_ELEMENTS = 20  # of each variable; the least of thousands of estimates of ESS would be noise
PEER = "latent model"
ONE_CORE: dict[str, Any] = {"cores": 1, "random_seed": 1, "progressbar": False}


def _cpu_time() -> float:
    """Since the process began, with that of the compilers that it has run."""
    return time.process_time() + sum(os.times()[2:4])


def _least_ess(idata: Any, model: Any) -> float:
    import arviz as az

    draws = [idata["posterior"][rv.name].values for rv in model.free_RVs]
    flat = [one.reshape(*one.shape[:2], -1)[..., :N_ELEMENTS] for one in draws]
    return min(float(az.ess(one[..., i])) for one in flat for i in range(one.shape[-1]))


def _small(side: str, model: Any) -> dict[str, float]:
    """Four chains of 1,000 draws."""
    if side == "latent":
        import pymc as pm

        pm.sample(model=model, chains=4, nuts_sampler="nutpie", **ONE_CORE)
    else:
        import pmglmm

        pmglmm.sample(model=model, chains=4, **ONE_CORE)
    return {"wait": _cpu_time()}


def _ours(model: Any, first: Any) -> dict[str, float]:
    """The rate is that of a second run, which compiles nothing. Both restore the effects.

    The `first` is of the model itself if the wait is wanted, and else of a small one like it.
    """
    import pmglmm

    draws = OUR_SHORT if first is model else WARM_UP
    short = pmglmm.sample(draws, model=first, chains=1, **ONE_CORE)
    wait = _cpu_time()
    idata = pmglmm.sample(DRAWS, model=model, chains=1, **ONE_CORE)
    seconds = _cpu_time() - wait
    lacking = max(WANTED_ESS / _least_ess(short, first) - 1, 0) * draws / DRAWS
    return {"wait": wait + lacking * seconds, "rate": _least_ess(idata, model) / seconds}


def _latent(model: Any, tune: int, draws: int) -> dict[str, float]:
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    ready = _cpu_time()
    idata = nutpie.sample(compiled, draws=draws, tune=tune, chains=1, seed=1, progress_bar=False)
    seconds, ess = _cpu_time() - ready, _least_ess(idata, model)
    steps = [
        float(idata[group]["n_steps"].sum()) for group in ("warmup_sample_stats", "sample_stats")
    ]
    tuning, drawing = (seconds * n / sum(steps) for n in steps)
    longer = DRAWS / draws
    return {
        "wait": ready + tuning + drawing * WANTED_ESS / ess,
        "rate": longer * ess / (tuning + longer * drawing),
    }


def _measure(side: str, kind: str, name: str) -> dict[str, float]:
    from benchmarks.gallery import build_model

    if kind == "small":
        return _small(side, build_model(name, SMALL))
    model, waits = build_model(name, LARGE), kind == "large"
    if side == "latent":
        return _latent(model, *LATENT_RUNS[waits])
    return _ours(model, model if waits else build_model(name, SMALL))


def _both(kind: str, names: list[str], cache: str) -> list[tuple[dict[str, float], ...]]:
    """For each model, our measures and the latent model's. Each side has one new process."""
    found = []
    for side in ("ours", "latent"):
        own = os.path.join(cache, side)
        caches = {"NUMBA_CACHE_DIR": own, "PYTENSOR_FLAGS": f"base_compiledir={own}"}
        command = [sys.executable, "-m", __name__, side, kind, *names]
        done = subprocess.run(command, env=os.environ | caches, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{', '.join(names)} failed:\n{done.stderr}")
        found.append(json.loads(done.stdout.splitlines()[-1]))
    return list(zip(*found, strict=True))


def _rate(name: str, ours: dict[str, float], latent: dict[str, float]) -> Result:
    size = "8" if name == "eight_schools" else f"{LARGE:,}"
    measure, target = f"least ESS per second, {size} clusters", 5 if name in TARGETED else None
    return Result(measure, name, ours["rate"], PEER, latent["rate"], "ESS/s", target)


def run() -> Iterator[Result]:
    from benchmarks.gallery import MODELS

    chosen = os.environ.get("MODELS", "").split()
    if unknown := set(chosen) - set(MODELS):
        raise ValueError(f"MODELS has {', '.join(unknown)}. Choose from {', '.join(MODELS)}.")
    with tempfile.TemporaryDirectory() as cache:
        for i, name in enumerate(chosen or [*TARGETED, SEVERAL_EFFECTS]):
            for state in ("a new model" if i else "empty caches", "warm caches"):
                ((ours, latent),) = _both("small", [name], cache)
                measure = f"whole wait, {SMALL} clusters, {state}"
                yield Result(measure, name, ours["wait"], PEER, latent["wait"], target=1 / 1.2)
        for name in chosen or TARGETED:
            ((ours, latent),) = _both("large", [name], cache)
            yield _rate(name, ours, latent)
            measure = f"whole wait for an ESS of {WANTED_ESS}, {LARGE:,} clusters"
            yield Result(measure, name, ours["wait"], PEER, latent["wait"], target=3)
        if not chosen:
            others = [name for name in MODELS if name not in TARGETED]
            for name, pair in zip(others, _both("rate", others, cache), strict=True):
                yield _rate(name, *pair)


if __name__ == "__main__":
    print(json.dumps([_measure(sys.argv[1], sys.argv[2], name) for name in sys.argv[3:]]))
