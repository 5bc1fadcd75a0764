"""Draws as `pm.sample` returns them, under the model's own names, dims and coords."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pmglmm.bayes.compat import get_groups, inference_data, set_group
from pmglmm.bayes.copies import without_initvals
from pmglmm.bayes.storage.posterior import SAMPLE


def labelled(model: Any, arrays: Mapping[str, Any], leading: tuple[str, ...] = ()) -> xr.Dataset:
    """The `leading` axes come before a variable's own. Those without a name take ArviZ's."""
    variables, coords = {}, {}
    for name, array in arrays.items():
        own = model.named_vars_to_dims.get(name) or [None] * (np.ndim(array) - len(leading))
        dims = [*leading, *(dim or f"{name}_dim_{i}" for i, dim in enumerate(own))]
        for dim, length in zip(dims, np.shape(array), strict=True):
            labels = model.coords.get(dim)
            coords[dim] = (dim, np.arange(length) if labels is None else _as_array(labels))
        variables[name] = (dims, array)
    return xr.Dataset(variables, coords)


def _as_array(labels: Any) -> np.ndarray:
    index = pd.Index(labels, tupleize_cols=False)
    return np.array(labels) if index.inferred_type == "string" else index.to_numpy()


def to_arviz(
    model: Any, variables: Mapping[str, Any], stats: Mapping[str, Any], attrs: Mapping[str, Any]
) -> Any:
    """The variables have their draws along one axis, and the statistics are (chain, draw)."""
    shape = stats["diverging"].shape
    draws = {name: values.reshape(*shape, *values.shape[1:]) for name, values in variables.items()}
    axes = {dim: np.arange(n) for dim, n in zip(SAMPLE, shape, strict=True)}
    groups = {
        "posterior": labelled(model, draws, SAMPLE).assign_coords(axes),
        "sample_stats": xr.Dataset({k: (SAMPLE, v) for k, v in stats.items()}, axes, attrs),
    }
    for name, data in (("observed", find_observations(model)), ("constant", find_constants(model))):
        if data:
            groups[f"{name}_data"] = labelled(model, data)
    return inference_data(**groups)


def add_log_densities(idata: Any, model: Any, asked: Mapping[str, Any]) -> None:
    """The groups that `idata_kwargs` asks for, given the effects, as `pm.sample` has them."""
    model = without_initvals(model)
    for group, compute in (
        ("log_likelihood", pm.compute_log_likelihood),
        ("log_prior", pm.stats.compute_log_prior),
    ):
        if names := asked.get(group):
            compute(
                idata, model=model, var_names=None if names is True else names, progressbar=False
            )


def keep_variables(idata: Any, names: list[str]) -> None:
    """In that order, where the posterior has them."""
    draws = get_groups(idata)["posterior"]
    set_group(idata, "posterior", draws[[name for name in names if name in draws]])
