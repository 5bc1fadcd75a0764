"""A `Term`'s covariance structure: its linked clusters, and its parameters as a `scale`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable

from pmglmm.bayes.arguments import checks
from pmglmm.bayes.graphs.values import current_shape, some_value
from pmglmm.core.errors import check_choice
from pmglmm.core.links import check_times, merged_weights, over_time, series_options, with_members
from pmglmm.core.problem import ClusterTerm, check_finite, check_structure
from pmglmm.covariance import STRUCTURES, Covariance
from pmglmm.design.clusters import read_clusters
from pmglmm.design.links.known import KnownMatrix

TIME = "time"


def _numbers(value: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(value)
    if values.shape != shape or values.dtype.kind not in "iufb":
        raise ValueError(
            f'"{name}" must be numbers of shape {shape}, as "groups" has, but has the shape '
            f"{values.shape} and the type {values.dtype}."
        )
    check_finite(values.ravel().astype(float), name)
    return values.astype(float)


def read_links(term: Any, owner: str) -> ClusterTerm | None:
    """Its clusters, if time, a known covariance or shared rows link them."""
    if isinstance(term.groups, ClusterTerm):  # from a formula
        return term.groups
    if term.structure is not None:
        check_choice(f"structure{owner}", term.structure, STRUCTURES)
    serial = term.structure is not None and STRUCTURES[term.structure].serial
    if serial != (term.time is not None):
        raise ValueError(f'"time{owner}" and structure="ar1" or "ou" go together. Give both.')
    if not (serial or term.covariance is not None or term.member_weights is not None):
        return None
    if any(isinstance(x, Variable) for x in (term.groups, term.time, term.member_weights)):
        raise ValueError(
            f'"groups{owner}", "time" and "member_weights" link the clusters, so they must be '
            "plain arrays, and not pm.Data. For other rows, build the model again."
        )
    if serial and not (term.z is term.covariance is term.member_weights is None):
        raise ValueError(
            f'structure="{term.structure}" has one effect per time in independent series. Leave '
            'out "z", "covariance" and "member_weights".'
        )
    groups = term.groups if term.member_weights is None else np.asarray(term.groups).ravel()
    found = ClusterTerm(term.name, *read_clusters(groups, f"groups{owner}"))
    if term.member_weights is not None:
        if len(shape := np.shape(term.groups)) != 2:
            raise ValueError(f'With "member_weights", give "groups{owner}" a column per member.')
        codes = found.codes.reshape(shape)
        weights = merged_weights(
            codes, _numbers(term.member_weights, f"member_weights{owner}", shape)
        )
        found = with_members(replace(found, codes=codes[:, 0]), codes, weights)
    if term.covariance is not None:
        return KnownMatrix.read(term.covariance, f'"covariance{owner}"', found.labels).link(found)
    if not serial:
        return found
    time, levels = term.time, None
    if term.structure == "ar1" and isinstance(getattr(time, "dtype", None), pd.CategoricalDtype):
        time, levels = pd.Categorical(time).codes, pd.Categorical(time).categories
        time = np.where(time < 0, np.nan, time)
    time = _numbers(time, f"time{owner}", found.codes.shape)
    check_times(time, term.structure, f"time{owner}", None)
    found = over_time(replace(found, names=(TIME,), structure=term.structure), time, levels)
    series_options(found.dependence.gaps, term.structure, TIME, found.factor)  # type: ignore[union-attr]
    return found


def read_covariance(
    term: Any, names: list[str], links: ClusterTerm | None, owner: str
) -> Covariance:
    structure, options = term.structure, dict(links.options) if links else {}
    if structure in (None, "diag"):
        structure = "diag" if (structure or term.corr is None) and len(names) > 1 else "us"
    if structure == "rr" and term.loadings is not None:
        shape = current_shape(checks.tensor(term.loadings, f"loadings{owner}"))
        if shape is None or len(shape) != 2 or shape[0] != len(names):
            raise ValueError(
                f'"loadings{owner}" has shape {shape}. Give a row for each of the {len(names)} '
                "effects, and a column for each latent variable."
            )
        options = {"d": shape[1]}
    covariance = STRUCTURES[structure](term.name, tuple(names), term.mixing, **options)
    check_structure(covariance)
    for argument, group in (("sd", "sd"), ("corr", "corr"), ("loadings", "loading")):
        if (getattr(term, argument) is None) == bool(covariance.labels[group]):
            fault = "needs" if covariance.labels[group] else "takes no"
            raise ValueError(
                f'structure="{structure}" with {len(names)} effect{"s" * (len(names) > 1)} {fault} '
                f'"{argument}{owner}". {"Give it" if fault == "needs" else "Leave it out"}.'
            )
    return covariance


def structured_scale(term: Any, covariance: Covariance, owner: str) -> Any:
    """For any structure that is not `entrywise`. It is NaN where a value is outside its range."""
    if term.loadings is not None:
        loadings = checks.tensor(term.loadings, f"loadings{owner}")
        if (drawn := some_value(loadings)) is not None and np.triu(drawn, 1).any():
            raise ValueError(
                f'"loadings{owner}" must be 0 above its diagonal, which fixes the rotation of the '
                "latent variables. Give pt.tril(loadings)."
            )
        return loadings[*covariance.cells]
    wanted, (lower, upper) = f'that many for "{covariance.structure}"', covariance.corr_range
    sd = checks.tensor(term.sd, f"sd{owner}")
    sd = checks.vector(sd, f"sd{owner}", covariance.n_sizes, wanted)
    corr = checks.vector(checks.tensor(term.corr, f"corr{owner}"), f"corr{owner}", 1, wanted)
    if covariance.serial:  # whose own range only keeps a fit off the ends
        lower, upper = np.floor(lower), 1.0
    values = [
        checks.restrict(sd, f"sd{owner}", lambda x: x >= 0, "0 or more"),
        checks.restrict(
            corr, f"corr{owner}", lambda x: (lower <= x) & (x <= upper), f"from {lower:.3g} to 1"
        ),
    ]
    return covariance.entries(pt.cast(pt.concatenate(values), "float64"))
