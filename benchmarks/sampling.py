"""Effective draws per second of CPU, beside the latent model's, on one thread, once compiled.

Every sampler runs with its own default warm-up, which is counted, and 1,000 draws a chain.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import arviz as az
import nutpie

import pmglmm
from benchmarks.harness import Result
from benchmarks.latent import latent_model, marginal_model, priors
from benchmarks.workloads import WORKLOADS

CHAINS = 4
TARGETS = {
    "small": {"RandomIntercept": 15, "nuts": 100, "independence": 300},
    "pairs": {"RandomIntercept": 15, "nuts": 100, "independence": 300},
    "slopes": {"nuts": 25},
}


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def rate(idata: Any, seconds: float) -> float:
    """The least bulk ESS among the parameters that both models have, per second."""
    names = [name for name in ("coef", "sd", "corr") if name in idata.posterior]
    ess = az.ess(idata, var_names=names)
    return min(float(ess[name].min()) for name in names) / seconds


def nutpie_rate(model: Any, chains: int = CHAINS) -> float:
    compiled = nutpie.compile_pymc_model(model)
    options = {"chains": chains, "cores": 1, "seed": 1, "progress_bar": False, "save_warmup": False}
    return rate(*timed(partial(nutpie.sample, compiled, **options)))


def run() -> Iterator[Result]:
    for name, targets in TARGETS.items():
        workload = WORKLOADS[name]
        frame = workload.frame()
        theirs = nutpie_rate(latent_model(workload, frame))
        model = pmglmm.Model(workload.formula, frame, family=workload.family, priors=priors())
        for way, target in targets.items():
            if way == "RandomIntercept":
                label, ours = (
                    "RandomIntercept under nutpie",
                    nutpie_rate(marginal_model(workload, frame)),
                )
            else:
                options: dict[str, Any] = {"method": way, "chains": CHAINS, "cores": 1}
                sample = partial(model.sample, progressbar=False, **options)
                sample(random_seed=0)  # loads the kernels
                idata, seconds = timed(partial(sample, random_seed=1))
                label, ours = f'sample(method="{way}")', rate(idata, seconds)
            yield Result(label, name, ours, "latent model", theirs, "ESS/s", target)
            if way == "nuts" and not workload.slope_sd:
                recover = partial(pmglmm.recover_effects, n_threads=1, progressbar=False)
                recover(idata.isel(draw=slice(2)))  # loads the kernel
                _, spent = timed(partial(recover, idata))
                yield Result("recover_effects", name, spent, "our NUTS run", seconds, target=1)
