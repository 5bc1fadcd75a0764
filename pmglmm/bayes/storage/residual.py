"""Correlated residuals, as a part of a stored model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmglmm.bayes.storage.posterior import ROW, storable
from pmglmm.core.occasions import Occasions
from pmglmm.core.problem import Response
from pmglmm.covariance import STRUCTURES
from pmglmm.families import Family
from pmglmm.families.continuous.correlated import CorrelatedGaussian


def describe_residual(family: Any) -> dict[str, Any]:
    own = family.structure
    about = {"structure": own.structure, "factor": own.factor, "names": own.names}
    return about | {"options": own.options, "time": family.time}


def occasion_arrays(family: Any, response: Response) -> dict[str, tuple[Any, np.ndarray]]:
    """With their dimensions."""
    occasions = family.occasions(response)
    return {
        "cluster_residual": (ROW, occasions.codes),
        "label_residual": ("code_residual", storable(occasions.labels)),
        "times_residual": (ROW, occasions.time),
    }


def with_residual(
    about: dict[str, Any], response: Response, dataset: xr.Dataset
) -> tuple[Family, Response]:
    """Raises KeyError if the arrays are damaged."""
    kind, names = STRUCTURES[about["structure"]], tuple(about["names"])
    structure = kind(about["factor"], names, **about["options"])
    codes = np.array(dataset["cluster_residual"], dtype=np.int64)
    labels = pd.Index(dataset["label_residual"].values, name=about["factor"])
    occasions = Occasions(codes, labels, np.array(dataset["times_residual"], dtype=float))
    if not np.array_equal(np.unique(codes), np.arange(len(labels))):
        raise KeyError("cluster_residual")
    known = (
        np.isfinite(occasions.time) if kind.serial else np.isin(occasions.time, range(len(names)))
    )
    if not (known.all() and (occasions.gaps > 0).all()):
        raise KeyError("times_residual")
    family = CorrelatedGaussian("identity", structure, about["time"])
    return family, replace(response, occasions=occasions)
