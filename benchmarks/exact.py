"""Crossed factors: the exact posterior beside the latent model's, and the point estimates.

Samplers run as in `benchmarks.sampling`, but with two chains.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pmglmm
from benchmarks.harness import Result, best_times
from benchmarks.latent import latent_model, priors
from benchmarks.sampling import nutpie_rate, rate, timed
from benchmarks.workloads import WORKLOADS

CHAINS = 2
TARGET = 30
WAYS: dict[str, Any] = {"quadrature": {"approximation": "quadrature"}, "Laplace": {"n_nodes": 1}}


def run() -> Iterator[Result]:
    for name in ("thin", "crossed"):
        workload = WORKLOADS[name]
        frame = workload.frame()
        model = pmglmm.Model(workload.formula, frame, family=workload.family, priors=priors())
        sample = partial(model.sample, cores=1, random_seed=1, progressbar=False)
        sample(draws=100, chains=CHAINS)  # loads the kernels
        ours = rate(*timed(partial(sample, chains=CHAINS)))
        theirs = nutpie_rate(latent_model(workload, frame), CHAINS)
        yield Result("sample()", name, ours, "latent model", theirs, "ESS/s", TARGET)
        ways = {way: partial(model.fit_ml, n_threads=1, **own) for way, own in WAYS.items()}
        seconds = best_times(ways, rounds=1)
        yield Result('"quadrature"', name, seconds["quadrature"], "n_nodes=1", seconds["Laplace"])

    # The last workload's fit is good, and n_nodes=1 is the same fit without the check of its bias.
    fits = {nodes: partial(model.fit_ml, n_nodes=nodes, n_threads=1) for nodes in ("auto", 1)}
    times = best_times(fits, rounds=10)
    yield Result("fit_ml() with its check", name, times["auto"], "n_nodes=1", times[1], target=0.91)
