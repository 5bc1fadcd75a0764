"""A workload as an ordinary non-centred PyMC model, and with its effects integrated out."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pmglmm
from benchmarks.workloads import Workload


def priors() -> dict[str, Any]:
    return {"coef": pm.Normal.dist(0, 2.5), "sd": pm.HalfNormal.dist(2.5)}


def _design(workload: Workload, frame: pd.DataFrame) -> np.ndarray:
    return np.column_stack([np.ones(len(frame)), frame[workload.covariates]])


def latent_model(workload: Workload, frame: pd.DataFrame) -> Any:
    x, g, n = _design(workload, frame), frame["g"].to_numpy(), workload.n_clusters
    with pm.Model() as model:
        eta = x @ pm.Normal("coef", 0, 2.5, shape=x.shape[1])
        if workload.slope_sd:
            sd, u = pm.HalfNormal("sd", 2.5, shape=2), pm.Normal("u", shape=(2, n))
            corr = pm.Deterministic("corr", 2 * pm.Beta("lkj", 2, 2) - 1)
            slope = sd[1] * (corr * u[0] + pm.math.sqrt(1 - corr**2) * u[1])
            eta += (sd[0] * u[0])[g] + slope[g] * x[:, 1]
        elif workload.n_items:
            sd, h = pm.HalfNormal("sd", 2.5, shape=2), frame["h"].to_numpy()
            eta += (sd[0] * pm.Normal("u", shape=n))[g]
            eta += (sd[1] * pm.Normal("v", shape=workload.n_items))[h]
        else:
            eta += (pm.HalfNormal("sd", 2.5) * pm.Normal("u", shape=n))[g]
        pm.Bernoulli("y", logit_p=eta, observed=frame["y"].to_numpy())
    return model


def marginal_model(workload: Workload, frame: pd.DataFrame, n_nodes: Any = "auto") -> Any:
    x = _design(workload, frame)
    with pm.Model() as model:
        pmglmm.RandomIntercept(
            "y",
            eta=x @ pm.Normal("coef", 0, 2.5, shape=x.shape[1]),
            sd=pm.HalfNormal("sd", 2.5),
            groups=frame["g"].to_numpy(),
            family="bernoulli",
            observed=frame["y"].to_numpy(),
            n_nodes=n_nodes,
        )
    return model
