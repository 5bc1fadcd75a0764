"""One compiled log-density and gradient at 15 nodes, beside the latent model's."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import Result, best_time
from benchmarks.latent import latent_model, marginal_model
from benchmarks.workloads import COEF, WORKLOADS


def _time(model: Any) -> float:
    """At the parameters that made the data, with effects drawn from their distribution."""
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    point = model.initial_point()
    point |= {"coef": COEF[: len(point["coef"])], "sd_log__": np.zeros(())}
    if "u" in point:
        point["u"] = np.random.default_rng(0).standard_normal(point["u"].shape)
    flat = np.concatenate([np.ravel(point[variable.name]) for variable in model.value_vars])
    return best_time(partial(function, flat), 100)


def run() -> Iterator[Result]:
    for name in ("large", "ragged"):
        workload = WORKLOADS[name]
        frame = workload.frame()
        ours, theirs = (
            _time(marginal_model(workload, frame, 15)),
            _time(latent_model(workload, frame)),
        )
        yield Result("log-density and gradient", name, ours, "latent model", theirs, target=1)
