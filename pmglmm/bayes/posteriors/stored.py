"""A formula's model as plain arrays in its posterior, so that a saved one needs nothing else.

They have a group of their own because PyMC 6 overwrites `constant_data` and `observed_data` when
it adds predictions. No formula is stored: reading a file must not run code.
"""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmglmm.bayes.posteriors import posterior
from pmglmm.bayes.posteriors.posterior import ROW
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.design import Design
from pmglmm.families import Family, get_family
from pmglmm.families.categories.cluster_thresholds import ClusterThresholds
from pmglmm.families.categories.vector import VectorFamily
from pmglmm.stacking import first_block, is_stacked, stack_term, stacked_eta

GROUP = "pmglmm_model"
SAME_DATA = 1e-9  # transforms such as splines round differently from one NumPy to the next
MEANINGS = {"y": "response", "x": "predictors", "cluster": "clusters", "label": "cluster labels"}


@dataclass(frozen=True, eq=False)
class ModelRecord:
    """All that the likelihood needs. Arrays hold the rows that were used."""

    name: str  # of the response in a posterior
    family: Family
    levels: tuple[str, ...] | None  # of the response
    response: Response
    terms: tuple[ClusterTerm, ...]
    coef_names: tuple[str, ...]
    x: np.ndarray  # as in `first_block`, and so the next
    offset: np.ndarray | None
    rows: np.ndarray  # their positions in the caller's frame

    @property
    def parameters(self) -> Parameters:
        return Parameters(
            self.coef_names, tuple(term.covariance for term in self.terms), self.family.aux
        )

    def eta(self, coef: np.ndarray) -> np.ndarray:
        if isinstance(self.family, VectorFamily):
            return stacked_eta(self.x, coef, self.offset, self.family.n_predictors)
        return self.x @ coef + (0.0 if self.offset is None else self.offset)


def record_of(design: Design, family: Family) -> ModelRecord:
    problem, block = design.problem, first_block(design.problem)
    name = posterior.response_name(design, Parameters.of(problem, family.aux))
    data = (problem.response, problem.terms, problem.coef_names, block.x, block.offset)
    return ModelRecord(name, family, design.response_levels, *data, posterior.rows(design))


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
        "trials": (ROW, response.trials),
        "weights": (ROW, response.weights),
        "offset": (ROW, record.offset),
        "x": ((ROW, "x_column"), record.x if record.coef_names else None),
    }
    for i, term in enumerate(record.terms):
        arrays[f"cluster_{i}"] = (ROW, term.codes)
        arrays[f"label_{i}"] = (f"code_{i}", posterior.storable(term.labels))
        arrays[f"z_{i}"] = ((ROW, f"z_{i}_column"), None if is_stacked(term) else term.z)
    model = {
        "response": record.name,
        "family": record.family.name,
        "link": record.family.link,
        "thresholds": "cluster" if isinstance(record.family, ClusterThresholds) else None,
        "levels": record.levels,
        "coef": record.coef_names,
        "terms": [_describe(term) for term in record.terms],
    }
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


def _read(dataset: xr.Dataset) -> ModelRecord:
    def numbers(name: str) -> Any:
        return np.asarray(dataset[name], dtype=float, order="F") if name in dataset else None

    model, terms = json.loads(dataset.attrs["model"]), []
    levels = None if model["levels"] is None else tuple(model["levels"])
    thresholds = model.get("thresholds") or "shared"
    family = get_family(model["family"], model["link"], thresholds).for_levels(levels)
    response = Response(np.asarray(dataset["y"], float), numbers("trials"), numbers("weights"))
    family.check(response, model["response"])
    for i, term in enumerate(model["terms"]):
        codes = np.array(dataset[f"cluster_{i}"], dtype=np.int64)
        labels = pd.Index(dataset[f"label_{i}"].values, name=term["factor"])
        if not np.array_equal(np.unique(codes), np.arange(len(labels))):
            raise KeyError(f"cluster_{i}")
        structure = term.get("structure") or ("us" if term["correlated"] else "diag")
        about = (numbers(f"z_{i}"), tuple(term["effects"]), structure, term["mixing"])
        options = term.get("options", {})
        terms.append(ClusterTerm(term["factor"], codes, labels, *about, options=options))
    if isinstance(family, VectorFamily):
        terms = [stack_term(term, term.names, term.structure) for term in terms]
    names = tuple(model["coef"])
    x = np.asfortranarray(dataset["x"], float) if names else np.empty((len(response.y), 0))
    data = (response, tuple(terms), names, x, numbers("offset"), dataset[ROW].values)
    return ModelRecord(model["response"], family, levels, *data)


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
    for key, value in mine.items():
        if value != theirs.get(key):
            return key
    for name in sorted(map(str, {*own.data_vars, *dataset.data_vars})):
        if not (name in own and name in dataset and same_values(own[name], dataset[name])):
            return MEANINGS.get(name.partition("_")[0], name)
    return None
