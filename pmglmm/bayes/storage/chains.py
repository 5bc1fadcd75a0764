"""Join the chains of posteriors that were sampled apart."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pmglmm.bayes.compat import inference_data
from pmglmm.bayes.storage import posterior

DEFINING = ("n_nodes", "priors")  # attributes that tell one posterior from another


def concatenated(posteriors: Sequence[Any]) -> Any:
    if not (isinstance(posteriors, list | tuple) and posteriors):
        raise ValueError("posteriors must be a list of results of sample(), such as [one, other].")
    each = [posterior.groups(idata) for idata in posteriors]
    _check_alike([groups["posterior"] for groups in each])
    joined = {}
    for name in dict.fromkeys(name for groups in each for name in groups):
        parts = [groups[name] for groups in each if name in groups]
        if posterior.is_from_prior(name):
            joined[name] = parts[0].copy()
        elif "chain" not in parts[0].dims:
            joined[name] = _shared(name, parts)
        elif len(parts) < len(each):
            raise ValueError(
                f'Only some of the posteriors have the group "{name}". Delete it, and compute it '
                "again after joining them."
            )
        else:
            joined[name] = _stacked(name, parts)
    result = inference_data(**joined)
    kept = joined["posterior"].attrs
    result.attrs.update({key: kept[key] for key in posteriors[0].attrs if key in kept})
    return result


def _check_alike(draws: list[xr.Dataset]) -> None:
    if any("reweighting_ess" in one.attrs for one in draws):
        raise ValueError("A posterior has been reweighted. Join the chains first, then reweight.")
    for key in DEFINING:
        if len({one.attrs[key] for one in draws if key in one.attrs}) > 1:
            raise ValueError(f"The posteriors differ in their {key}. Sample all from one model.")
    if any(one.equals(other) for i, one in enumerate(draws) for other in draws[:i]):
        raise ValueError("Two posteriors have the same draws. Give each its own random_seed.")


def _shared(name: str, parts: list[xr.Dataset]) -> xr.Dataset:
    """A group of data. That of the stored model describes it in an attribute."""
    first = parts[0]
    if not all(p.equals(first) and p.attrs.get("model") == first.attrs.get("model") for p in parts):
        raise ValueError(
            f'The posteriors differ in the group "{name}". Sample all from one model, with the '
            "same data."
        )
    return first.copy()


def _stacked(name: str, parts: list[xr.Dataset]) -> xr.Dataset:
    """Attributes that differ, such as estimates of the marginal likelihood, are dropped."""

    def layout(part: xr.Dataset) -> xr.Dataset:
        return part.drop_dims("chain")

    first = parts[0]
    if not all(set(p) == set(first) and layout(p).equals(layout(first)) for p in parts):
        raise ValueError(
            f'The posteriors differ in the variables, labels or number of draws of "{name}". '
            "Sample all from one model, with the same method and draws."
        )
    stacked = xr.concat(
        parts, "chain", data_vars="minimal", join="exact", combine_attrs="drop_conflicts"
    )
    return stacked.assign_coords(chain=np.arange(stacked.sizes["chain"]))
