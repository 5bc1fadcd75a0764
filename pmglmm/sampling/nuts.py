"""NUTS by nutpie on the kernel itself, with no model to compile."""

from typing import Any

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from pmglmm.sampling.transition import NutsTarget

# nutpie's names for what PyMC and ArviZ call otherwise.
STATS = {
    "logp": "lp",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
    **{name: name for name in ("diverging", "energy", "energy_error", "n_steps", "step_size")},
}


def run_nuts(target: NutsTarget, **settings: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Draws of z as (chain, draw, coordinate), and the sampler's statistics."""
    size, log_density = target.size, np.errstate(all="ignore")(target.with_gradient)
    model = from_pyfunc(
        size,
        lambda: log_density,
        lambda *_: lambda z: {"z": z},
        [np.dtype("float64")],
        [(size,)],
        ["z"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
    )
    trace = nutpie.sample(model, save_warmup=False, **settings)
    z, stats = trace["posterior"]["z"].values, trace["sample_stats"]
    if z.shape[1] < settings["draws"] or np.isnan(z).any():  # nutpie swallows an interrupt
        raise KeyboardInterrupt
    return z, {name: stats[own].values for own, name in STATS.items()}
