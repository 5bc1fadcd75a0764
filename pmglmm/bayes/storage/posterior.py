"""Draws as ArviZ's object, with labelled coordinates. Its netCDF is the stored format."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmglmm.bayes.compat import get_groups, inference_data, set_group
from pmglmm.core.links import flat_labels
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import ClusterTerm
from pmglmm.design import Design
from pmglmm.families import Family
from pmglmm.fitting.priors import Prior
from pmglmm.version import __version__

FORMATS = (1, 2)  # a posterior has the first that can hold its model
DIMS = {"coef": "term", "sd": "effect", "loading": "cell", "corr": "pair"}
ROW = "row"
SAMPLE = ("chain", "draw")


def groups(idata: Any) -> dict[str, xr.Dataset]:
    """The groups of either kind of ArviZ's object, which must have a posterior that we can read."""
    found = get_groups(idata)
    if not all(found.get("posterior", xr.Dataset()).sizes.get(dim) for dim in SAMPLE):
        raise ValueError(
            f"This {type(idata).__name__} has no posterior with chains and draws. Give the whole "
            "result of sample() or pm.sample()."
        )
    if (stored := found["posterior"].attrs.get("pmglmm_format", 1)) not in FORMATS:
        raise ValueError(
            f"This posterior has pmglmm_format {stored}, but pmglmm {__version__} reads only "
            f"up to format {FORMATS[-1]}. Upgrade pmglmm."
        )
    return found


def is_from_prior(group: str) -> bool:
    """Whether a group holds draws of the prior. Those of `log_prior` are the posterior's."""
    return "prior" in group and not group.startswith("log_prior")


def add_variables(idata: Any, group: str, added: Mapping[str, xr.DataArray]) -> None:
    """Put them in place of any namesakes, so that no old coordinate can reorder their values."""
    dataset = groups(idata).get(group, xr.Dataset()).drop_vars(list(added), errors="ignore")
    in_use = {dim for variable in dataset.data_vars.values() for dim in variable.dims}
    dataset = dataset.drop_dims(set(dataset.dims) - in_use)
    for name, array in added.items():
        for dim in in_use.intersection(array.dims):
            if not np.array_equal(dataset[dim], array[dim]):
                raise ValueError(
                    f'"{name}" needs the dimension "{dim}", which the {group} group has with other '
                    "labels. Drop or rename the variables that use it."
                )
    set_group(idata, group, dataset.assign(added))


def storable(labels: pd.Index) -> np.ndarray:
    """Labels as netCDF holds them: numbers and plain dates as they are, and all else as text."""
    labels = flat_labels(labels)
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iufbM":
        return labels.to_numpy(copy=True)
    if labels.inferred_type in ("integer", "floating", "boolean"):
        values = np.array(labels.tolist())
        if values.dtype != object:
            return values
    text = [str(label) for label in labels]
    return np.array(text if len(set(text)) == len(text) else list(map(repr, labels)), dtype=object)


def response_name(design: Design, parameters: Parameters) -> str:
    """The column's own name where PyMC and netCDF can take it, and else "y"."""
    taken = {*variables(parameters), *coordinates(parameters), "x", "offset", ROW, "chain", "draw"}
    name = design.response_name
    return name if name.isidentifier() and name not in taken else "y"


def design_names(family: Family, k: int) -> tuple[str, str]:
    """Those of predictor k's design and offset. The categories of one formula share the first's."""
    name = family.predictor_names[k]
    if k and not family.makes_predictors:
        return f"{name}_x", f"{name}_offset"
    return "x", "offset"


def term_names(terms: Sequence[ClusterTerm]) -> list[str]:
    """Each term's factor, without the "/" that netCDF forbids, and numbered if it repeats."""
    names: list[str] = []
    for factor in (term.factor.replace("/", "_") for term in terms):
        numbered = (f"{factor}_{i}" if i else factor for i in itertools.count())
        names.append(next(name for name in numbered if name not in names))
    return names


def rows(design: Design) -> np.ndarray:
    """The position in the caller's frame of each row that was used."""
    return np.arange(len(design.index)) if design.kept is None else np.flatnonzero(design.kept)


def variables(parameters: Parameters) -> dict[str, tuple[np.ndarray, str | None]]:
    """Each variable's places in the flat order, and its dimension unless it is a scalar."""
    places = np.arange(parameters.size)
    found: dict[str, tuple[np.ndarray, str | None]] = {
        group: (places[parameters.slices[group]], dim)
        for group, dim in DIMS.items()
        if parameters.labels[group]
    }
    first = parameters.slices["aux"].start
    for aux in parameters.aux:
        dim = None if aux.size is None else f"{aux.name}_index"
        found[aux.name] = (places[first : first + len(aux.labels)], dim)
        first += len(aux.labels)
    return found


def coordinates(parameters: Parameters) -> dict[str, list[Any]]:
    labels: dict[str, Any] = {aux.name: aux.index for aux in parameters.aux}
    labels |= {group: parameters.labels[group] for group in DIMS if parameters.labels[group]}
    return {dim: labels[name] for name, (_, dim) in variables(parameters).items() if dim}


def flat_draws(idata: Any, parameters: Parameters) -> np.ndarray:
    """A posterior's draws as (chain, draw, value), in the flat order."""
    posterior, labels, parts = groups(idata)["posterior"], coordinates(parameters), []
    for name, (_, dim) in variables(parameters).items():
        draws = posterior.get(name)
        if draws is None or (
            dim and (dim not in draws.dims or list(draws[dim].values) != labels[dim])
        ):
            raise ValueError(
                f'The posterior has no "{name}" with this model\'s labels. '
                "Give the model that it was sampled from."
            )
        parts.append(np.atleast_3d(draws.transpose("chain", "draw", ...).values))
    return np.concatenate(parts, axis=-1, dtype=float)


def priors_text(prior: Prior) -> str:
    """As a posterior records them."""
    return "; ".join(f"{label} ~ {text}" for label, text in prior.describe())


def stamp(idata: Any, stored_format: int, attributes: Mapping[str, Any]) -> Any:
    """Mark a posterior as ours, where both the file's and the group's readers will see it."""
    for attrs in (idata.attrs, idata["posterior"].attrs):
        attrs.update(pmglmm_format=stored_format, pmglmm_version=__version__, **attributes)
    return idata


def to_arviz(
    design: Design | None,
    parameters: Parameters,
    values: np.ndarray,
    stats: Mapping[str, np.ndarray],
    stats_attrs: Mapping[str, Any],
    discrete: bool,
) -> Any:
    """`values` is (chain, draw, value), and each of `stats` is (chain, draw).

    Without a design, as when its rows are elsewhere, there are no observed data.
    """
    axes = {dim: np.arange(n) for dim, n in zip(SAMPLE, values.shape, strict=False)}
    draws = {
        name: ((*SAMPLE, dim), values[..., places]) if dim else (SAMPLE, values[..., places[0]])
        for name, (places, dim) in variables(parameters).items()
    }
    found = {
        "posterior": xr.Dataset(draws, axes | coordinates(parameters)),
        "sample_stats": xr.Dataset({k: (SAMPLE, v) for k, v in stats.items()}, axes, stats_attrs),
    }
    if design is not None:
        y = design.problem.response.y.astype(np.int64 if discrete else float)
        name = response_name(design, parameters)
        found["observed_data"] = xr.Dataset({name: (ROW, y)}, {ROW: rows(design)})
    return inference_data(**found)
