"""What links a term's clusters, as arrays of a stored model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmglmm.bayes.storage.posterior import ROW, storable
from pmglmm.core.problem import ClusterTerm, RowMembers
from pmglmm.covariance.between.known import KnownCovariance
from pmglmm.covariance.between.series import Series


def link_arrays(term: ClusterTerm, i: int) -> dict[str, tuple[Any, np.ndarray]]:
    """Of term i, with their dimensions."""
    arrays: dict[str, tuple[Any, np.ndarray]] = {}
    clusters, dependence = f"code_{i}", term.dependence
    if term.members is not None:
        arrays[f"members_{i}"] = ((ROW, f"member_{i}"), term.members.codes)
        arrays[f"shares_{i}"] = ((ROW, f"member_{i}"), term.members.weights)
    if isinstance(dependence, Series):
        arrays[f"series_{i}"] = (clusters, dependence.owner)
        arrays[f"times_{i}"] = (clusters, dependence.time)
        arrays[f"label_of_series_{i}"] = (f"series_code_{i}", storable(dependence.labels))
    if isinstance(dependence, KnownCovariance):
        arrays[f"covariances_{i}"] = ((clusters, f"other_{clusters}"), dependence.matrix)
    return arrays


def with_links(term: ClusterTerm, i: int, dataset: xr.Dataset) -> ClusterTerm:
    """Raises KeyError if the arrays are damaged."""

    def read(name: str, kind: type = float) -> np.ndarray:
        values: np.ndarray = np.array(dataset[f"{name}_{i}"], dtype=kind)
        if not np.isfinite(values).all():
            raise KeyError(f"{name}_{i}")
        return values

    if f"members_{i}" in dataset:
        term = replace(term, members=RowMembers(read("members", np.int64), read("shares")))
    if term.covariance.serial:
        labels = pd.Index(dataset[f"label_of_series_{i}"].values, name=term.factor)
        return replace(term, dependence=Series(read("series", np.int64), read("times"), labels))
    if f"covariances_{i}" in dataset:
        return replace(term, dependence=KnownCovariance(read("covariances")))
    return term
