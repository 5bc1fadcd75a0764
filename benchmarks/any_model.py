"""`pmglmm.sample()` against `pm.sample()` with nutpie, on the gallery, each in a new process.

The variable MODELS picks some, as in MODELS="student_t occupancy". Whole waits are measured for
those, or else for the four that have targets. All runs use one core, and times are CPU time.
On the large data the latent model makes a short run, and the time of its draws is scaled.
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
SMALL, LARGE, WANTED_ESS = 25, 2000, 400
DRAWS = 1000  # of the one chain whose ESS per second is reported, tuning included
OUR_SHORT, LATENT_SHORT, LATENT_TUNE = 600, 500, 400
N_ELEMENTS = 20  # of each variable; the least of thousands of estimates of ESS would be noise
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


def _ours(model: Any) -> dict[str, float]:
    """The second run compiles nothing. Both restore the effects."""
    import pmglmm

    short = pmglmm.sample(OUR_SHORT, model=model, chains=1, **ONE_CORE)
    wait = _cpu_time()
    idata = pmglmm.sample(DRAWS, model=model, chains=1, **ONE_CORE)
    seconds = _cpu_time() - wait
    lacking = max(WANTED_ESS / _least_ess(short, model) - 1, 0) * OUR_SHORT / DRAWS
    return {"wait": wait + lacking * seconds, "rate": _least_ess(idata, model) / seconds}


def _latent(model: Any) -> dict[str, float]:
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    ready = _cpu_time()
    idata = nutpie.sample(
        compiled, draws=LATENT_SHORT, tune=LATENT_TUNE, chains=1, seed=1, progress_bar=False
    )
    seconds, ess = _cpu_time() - ready, _least_ess(idata, model)
    steps = [
        float(idata[group]["n_steps"].sum()) for group in ("warmup_sample_stats", "sample_stats")
    ]
    tuning, drawing = (seconds * n / sum(steps) for n in steps)
    longer = DRAWS / LATENT_SHORT
    return {
        "wait": ready + tuning + drawing * WANTED_ESS / ess,
        "rate": longer * ess / (tuning + longer * drawing),
    }


def _measure(side: str, name: str, size: str) -> dict[str, float]:
    from benchmarks.gallery import build_model

    model = build_model(name, SMALL if size == "small" else LARGE)
    if size == "small":
        return _small(side, model)
    return _latent(model) if side == "latent" else _ours(model)


def _both(name: str, size: str, cache: str) -> list[dict[str, float]]:
    found = []
    for side in ("ours", "latent"):
        own = os.path.join(cache, side)
        caches = {"NUMBA_CACHE_DIR": own, "PYTENSOR_FLAGS": f"base_compiledir={own}"}
        command = [sys.executable, "-m", __name__, side, name, size]
        done = subprocess.run(command, env=os.environ | caches, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{name} failed:\n{done.stderr}")
        found.append(json.loads(done.stdout.splitlines()[-1]))
    return found


def run() -> Iterator[Result]:
    from benchmarks.gallery import MODELS

    chosen = os.environ.get("MODELS", "").split()
    if unknown := set(chosen) - set(MODELS):
        raise ValueError(f"MODELS has {', '.join(unknown)}. Choose from {', '.join(MODELS)}.")
    names, peer = chosen or [*TARGETED, *(x for x in MODELS if x not in TARGETED)], "latent model"
    with tempfile.TemporaryDirectory() as cache:
        for name in names:
            waits, targeted = name in (chosen or TARGETED), name in TARGETED
            states = ["empty caches" if name == names[0] else "a new model", "warm caches"]
            for state in states * waits:
                ours, latent = (one["wait"] for one in _both(name, "small", cache))
                measure = f"whole wait, {SMALL} clusters, {state}"
                yield Result(measure, name, ours, peer, latent, target=1 / 1.2)
            own, theirs = _both(name, "large", cache)
            measure = f"least ESS per second, {LARGE:,} clusters"
            target = 5 if targeted else None
            yield Result(measure, name, own["rate"], peer, theirs["rate"], "ESS/s", target)
            if waits:
                measure = f"whole wait for an ESS of {WANTED_ESS}, {LARGE:,} clusters"
                yield Result(measure, name, own["wait"], peer, theirs["wait"], target=3)


if __name__ == "__main__":
    print(json.dumps(_measure(*sys.argv[1:])))
