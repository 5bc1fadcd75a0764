"""A formula's model as plain arrays in its posterior, so that a saved one needs nothing else.

They have a group of their own because PyMC 6 overwrites `constant_data` and `observed_data` when
it adds predictions. No formula is stored: reading a file must not run code.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmglmm.bayes.storage import posterior
from pmglmm.bayes.storage.links import link_arrays, with_links
from pmglmm.bayes.storage.posterior import ROW
from pmglmm.bayes.storage.residual import (
    describe_residual,
    occasion_arrays,
    with_residual,
)
from pmglmm.core.basis import Basis
from pmglmm.core.linear_predictor import LinearPredictor
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import ClusterTerm, Problem, Response
from pmglmm.design import Design
from pmglmm.families import BUILT_IN, FAMILIES, PROTECTED, Family, get_family, restore_family
from pmglmm.families.distributional import with_formulas
from pmglmm.families.limited import with_limits
from pmglmm.families.wrapper import Wrapper

FIRST_LINKS = {  # those that format 1 has, where it has several
    "gaussian": ("identity", "log"),
    **dict.fromkeys(["bernoulli", "binomial", "cumulative"], ("logit", "probit", "cloglog")),
}
GROUP = "pmglmm_model"
SAME_DATA = 1e-9  # transforms such as splines round differently from one NumPy to the next
MEANINGS = {"y": "response", "x": "predictors", "cluster": "clusters", "label": "cluster labels"}


@dataclass(frozen=True, eq=False)
class ModelRecord:
    """All that the likelihood needs. Arrays hold the rows that were used."""

    name: str  # of the response in a posterior
    family: Family
    levels: tuple[str, ...] | None  # of the response
    problem: Problem
    rows: np.ndarray  # their positions in the caller's frame

    @property
    def parameters(self) -> Parameters:
        return Parameters.of(self.problem, self.family.aux)

    @property
    def response(self) -> Response:
        return self.problem.response

    @property
    def terms(self) -> tuple[ClusterTerm, ...]:
        return self.problem.terms

    @property
    def formulas(self) -> tuple[LinearPredictor, ...]:
        """The predictors of the family's own parameters."""
        return () if self.family.makes_predictors else self.problem.predictors[1:]

    @property
    def designs(self) -> dict[str, np.ndarray]:
        """The predictors' columns and offsets, by their names in a posterior."""
        found: dict[str, np.ndarray] = {}
        for k, own in enumerate(self.problem.predictors):
            arrays = (own.x if own.coef_names else None, own.offset)
            pairs = zip(posterior.design_names(self.family, k), arrays, strict=True)
            found |= {name: values for name, values in pairs if values is not None}
        return found


def _is_later(family: Family) -> bool:
    """Whether it is one of the built-in families that format 1 lacks."""
    while isinstance(family, Wrapper):
        family = family.inner
    return family.name not in PROTECTED and type(family) is BUILT_IN.get(family.name)


def format_of(family: Family, terms: Sequence[ClusterTerm]) -> int:
    """The first format of posteriors that can hold such a model."""
    if family.residual:
        return 2
    if _is_later(family) or family.limit_columns or family.thresholds == "equidistant":
        return 2
    if family.name in PROTECTED and family.link not in FIRST_LINKS.get(
        family.name, family.links[:1]
    ):
        return 2
    has_formulas = family.n_predictors > 1 and not family.makes_predictors
    return 2 if has_formulas or any(term.is_structured for term in terms) else 1


def record_of(design: Design, family: Family) -> ModelRecord:
    name = posterior.response_name(design, Parameters.of(design.problem, family.aux))
    return ModelRecord(name, family, design.response_levels, design.problem, posterior.rows(design))


def _read_only(values: np.ndarray) -> np.ndarray:
    """A view, which spares a copy of a large design and still protects the model's."""
    view = values.view()
    view.flags.writeable = False
    return view


def _describe(term: ClusterTerm) -> dict[str, Any]:
    """`correlated` tells the two plainest structures apart, and any other is named."""
    found = {"factor": term.factor, "effects": term.names, "mixing": term.mixing}
    if term.structure in ("us", "diag"):
        return found | {"correlated": term.structure == "us"}
    return found | {"structure": term.structure, "options": dict(term.options)}


def write(record: ModelRecord) -> xr.Dataset:
    response = record.response
    arrays: dict[str, tuple[Any, np.ndarray | None]] = {
        "y": (ROW, response.y),
        **{name: (ROW, column) for name, column in response.columns.items()},
        "weights": (ROW, response.weights),
    }
    for name, values in record.designs.items():
        arrays[name] = (ROW if values.ndim == 1 else (ROW, f"{name}_column"), values)
    for i, term in enumerate(record.terms):
        arrays[f"cluster_{i}"] = (ROW, term.codes)
        arrays[f"label_{i}"] = (f"code_{i}", posterior.storable(term.labels))
        arrays[f"z_{i}"] = ((ROW, f"z_{i}_column"), term.z)
        arrays |= link_arrays(term, i)
    model: dict[str, Any] = {
        "response": record.name,
        "family": record.family.name,
        "link": record.family.link,
        "thresholds": None if record.family.thresholds == "shared" else record.family.thresholds,
        "levels": record.levels,
        "coef": record.problem.coef_names,
        "terms": [_describe(term) for term in record.terms],
    }
    if record.family.limit_columns:
        model["limits"] = record.family.limit_columns
    if _is_later(record.family):
        model["built_in"] = True
    if record.family.residual:
        model["residual"] = describe_residual(record.family)
        arrays |= occasion_arrays(record.family, response)
    if record.formulas:
        model["formulas"] = [own.name for own in record.formulas]
        for stored, term in zip(model["terms"], record.terms, strict=True):
            stored["predictors"] = term.predictor_of_effects
    variables = {k: (dims, _read_only(v)) for k, (dims, v) in arrays.items() if v is not None}
    return xr.Dataset(variables, {ROW: record.rows}, {"model": json.dumps(model)})


def read(dataset: xr.Dataset) -> ModelRecord:
    try:
        return _read(dataset)
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(
            f'The posterior\'s group "{GROUP}" is damaged ({error}). Delete it, and pass the '
            "model as model=."
        ) from error


def _read_family(model: dict[str, Any], thresholds: str) -> Family:
    """A registered family and a built-in one may have the same name, and are not the same."""
    name = model["family"]
    if model.get("built_in"):
        return restore_family(name, model["link"], thresholds, None)
    if name not in PROTECTED and name in BUILT_IN and FAMILIES.get(name) is BUILT_IN[name]:
        raise ValueError(
            f'The posterior is of a registered family="{name}", not of the built-in one. Call '
            "register_family as the program that made it did, or pass the model as model=."
        )
    return get_family(name, model["link"], thresholds)


def _read(dataset: xr.Dataset) -> ModelRecord:
    def numbers(name: str) -> Any:
        return np.asarray(dataset[name], dtype=float, order="F") if name in dataset else None

    model, terms = json.loads(dataset.attrs["model"]), []
    levels = None if model["levels"] is None else tuple(model["levels"])
    thresholds = model.get("thresholds") or "shared"
    family = with_limits(
        _read_family(model, thresholds).for_levels(levels), model.get("limits", ())
    )
    family = with_formulas(family, model.get("formulas", ()))
    columns = {name: numbers(name) for name in family.columns}
    response = Response(np.asarray(dataset["y"], float), columns, numbers("weights"))
    family.check(response, model["response"])
    if "residual" in model:
        family, response = with_residual(model["residual"], response, dataset)
    for i, term in enumerate(model["terms"]):
        codes = np.array(dataset[f"cluster_{i}"], dtype=np.int64)
        labels = pd.Index(dataset[f"label_{i}"].values, name=term["factor"])
        structure = term.get("structure") or ("us" if term["correlated"] else "diag")
        about = (numbers(f"z_{i}"), tuple(term["effects"]), structure, term["mixing"])
        own = ClusterTerm(term["factor"], codes, labels, *about, options=term.get("options", {}))
        own = with_links(own, i, dataset)
        used = np.unique([codes, *(part.codes for part in own.parts)])
        if not np.array_equal(used, np.arange(len(labels))):
            raise KeyError(f"cluster_{i}")
        places = range(own.n_effects) if family.makes_predictors else term.get("predictors", ())
        terms.append(replace(own, predictors=tuple(places)))
    names, predictors = tuple(model["coef"]), []
    for k, name in enumerate(family.predictor_names):
        x, offset = map(numbers, posterior.design_names(family, k))
        if x is None or not names:  # the gaps between thresholds have no coefficients
            x = np.empty((len(response.y), 0))
        if k and family.makes_predictors:
            offset = None
        width = x.shape[1]
        predictors.append(LinearPredictor(name, x, names[:width], Basis.identity(width), offset))
        names = names[width:]
    problem = Problem(response, tuple(terms), tuple(predictors))
    if problem.coef_names != tuple(model["coef"]):
        raise KeyError("x")
    return ModelRecord(model["response"], family, levels, problem, dataset[ROW].values)


def same_values(one: Any, other: Any) -> bool:
    one, other = np.asarray(one), np.asarray(other)
    if one.shape != other.shape:
        return False
    if "f" not in (one.dtype.kind, other.dtype.kind) or "O" in (one.dtype.kind, other.dtype.kind):
        return bool(np.array_equal(one, other))
    slack = SAME_DATA * np.abs(np.where(np.isfinite(one), one, 0.0)).max(axis=0, initial=0.0)
    # Under floatX=float32, PyMC keeps its data in single precision.
    rounding = float(np.finfo(np.float32).eps) * (np.float32 in (one.dtype, other.dtype))
    return bool(np.isclose(one, other, rtol=rounding, atol=slack, equal_nan=True).all())


def difference(record: ModelRecord, dataset: xr.Dataset) -> str | None:
    """The first thing in which a model differs from a stored one, in words."""
    own = write(record)
    mine, theirs = (json.loads(one.attrs["model"]) for one in (own, dataset))
    for key in mine | theirs:
        if mine.get(key) != theirs.get(key):
            return key
    for name in sorted(map(str, {*own.data_vars, *dataset.data_vars})):
        if not (name in own and name in dataset and same_values(own[name], dataset[name])):
            return MEANINGS.get(name.partition("_")[0], name)
    return None
