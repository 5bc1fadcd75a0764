"""From the state of earlier formats to today's. Format 0 is what 0.1.0's pickles are read as.

When a stored class changes its fields, add a function here that takes a node of its kind and
returns today's node, of whatever kind. The nodes inside it have been translated already. It must
not change what it is given, which may be shared. A new field with a default needs no function.
"""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import cloudpickle
import numpy as np

from pmglmm.core.linear_predictor import MEAN
from pmglmm.core.storage.records import read_nested, read_records
from pmglmm.core.storage.state import KIND, Node, from_plain, is_node, node, rebuild, unchanged

FORMAT = 1  # rises with the first change after a release

Step = Callable[[Node], Any]
STEPS: list[dict[str, list[Step]]] = [{} for _ in range(FORMAT)]  # by the format that they read


def translates(*kinds: str, written_in: int = 0) -> Callable[[Step], Step]:
    """The functions of one kind run in the order in which they stand here."""

    def register(step: Step) -> Step:
        for kind in kinds:
            STEPS[written_in].setdefault(kind, []).append(step)
        return step

    return register


def migrate(state: Any, written_in: int) -> Any:
    for steps in STEPS[written_in:]:
        state = _apply(steps, state)
    return state


def translated(kind: str, state: dict[str, Any]) -> Any:
    """Today's object, from the attributes that one of that kind had in 0.1.0."""
    return from_plain(migrate({KIND: kind} | read_records(state), written_in=0))


def _apply(steps: dict[str, list[Step]], state: Any) -> Any:
    def translate(value: Any) -> Any:
        for step in steps.get(value[KIND], []) if is_node(value) else []:
            value = step(value)
        return value

    return rebuild(state, unchanged, translate)


def without(old: Node, *names: str) -> Node:
    return {name: value for name, value in old.items() if name not in names}


# Caches


@translates("fit")
def _fit(old: Node) -> Node:
    return old if old["_design"][KIND] == "partitioned design" else without(old, "_effects")


@translates("parameters")
def _parameters(old: Node) -> Node:
    return without(old, "labels", "full_labels", "slices")


@translates("prior")
def _prior(old: Node) -> Node:
    return node("prior", parameters=old["parameters"], pieces=old["pieces"])


@translates("held")
def _held(old: Node) -> Node:
    return node("held")


@translates("preparation")
def _preparation(old: Node) -> Node:
    return without(old, "key")


# Problems, whose several predictors lay along a middle axis of `x`, `z` and the offset


@translates("response")
def _response(old: Node) -> Node:
    return without(old, "trials") | {"columns": {"trials": old["trials"]}}


@translates("cluster term", "outline term")
def _term(old: Node) -> Node:
    if np.ndim(old["z"]) == 3:
        old = old | {"z": None, "predictors": tuple(range(len(old["names"])))}
    return without(old, "whole")


@translates("problem", "outline")
def _problem(old: Node) -> Node:
    x, names, basis, offset = (old[name] for name in ("x", "coef_names", "basis", "offset"))
    n_predictors, shared = x.shape[1] if x.ndim == 3 else 1, basis[KIND] == "block basis"
    basis = basis["block"] if shared else basis
    if x.ndim == 3:
        x = np.asfortranarray(x[:, 0, : len(basis["center"])])
        offset = offset[:, 0] if isinstance(offset, np.ndarray) else offset
    none = node("basis", center=np.empty(0), transform=np.empty((0, 0)), intercept=None)
    predictors = []
    for k in range(n_predictors):
        design = {"x": x, "basis": basis} if shared or k == 0 else {"x": x[:, :0], "basis": none}
        own = {"name": str(k or MEAN), "coef_names": names[k * x.shape[1] :][: x.shape[1]]}
        predictors.append(node("linear predictor", **design, **own, offset=None if k else offset))
    return without(old, "x", "coef_names", "basis", "offset") | {"predictors": tuple(predictors)}


@translates("structure")
def _variable(old: Node) -> Node:
    new = without(old, "has_trials") | {"columns": ("trials",) * old["has_trials"]}
    if old["family"]["name"] == "categorical" or old["family"].get("thresholds") == "cluster":
        new["predictors"] = tuple(tuple(range(len(term["names"]))) for term in old["terms"])
    return new


@translates("estimate", "linear estimate", "partitioned estimate")
def _estimate(old: Node) -> Node:
    robust = any(note.startswith("Standard errors are cluster-robust") for note in old["notes"])
    return old | {
        "robust": robust,
        "exact": old["integration"].startswith(("exact", "none: there")),
    }


# A model of a Dask frame, which held a few rows with the moments of the true ones


@translates("outline term")
def _outline_term(old: Node) -> Node:
    z = old["z"]
    return without(old, "most_rows") | {
        "labels": node("absent"),
        "z": None if old["z"] is None else node("absent"),
        "n_clusters": len(old["labels"]),
        "largest": old["most_rows"],
        "z_products": np.eye(len(old["names"])) if z is None else z.T @ z / len(z),
    }


@translates("outline")
def _outline(old: Node) -> Node:
    y, total, n_rows = old["response"]["y"], old["response"]["weights"].sum(), old["n_rows_in_all"]
    weights = None if np.isclose(total, n_rows) else node("absent")
    level, aux = old["family_start"]
    known = {"total_weight": float(total), "spread": float(y.std())}
    return without(old, "n_rows_in_all") | {
        "response": node("outline response", y=node("absent"), weights=weights, **known),
        "n_rows": n_rows,
        "predictors": tuple(
            one | {KIND: "outline predictor", "x": node("absent"), "x_means": one["x"].mean(axis=0)}
            for one in old["predictors"]
        ),
        "family_start": (np.resize(level, len(old["predictors"])), aux),
    }


# Covariance structures


def _structure(old: Node) -> str:
    return "us" if old["correlated"] else "diag"


@translates("covariance")
def _covariance(old: Node) -> Node:
    return without(old, "pairs", "cells", "correlated") | {KIND: f"{_structure(old)} covariance"}


@translates("cluster term", "outline term", "encoder term")
def _structured_term(old: Node) -> Node:
    return without(old, "correlated") | {"structure": _structure(old)}


# Families


@translates("family")
def _family(old: Node) -> Node:
    """It has its class's name and options from the table of old names."""
    levels = old.get("levels")
    if levels is None and "n_categories" in old:  # shared thresholds knew only their number
        levels = tuple(map(str, range(old["n_categories"])))
    return without(old, "n_categories") | {"levels": levels}


@translates("registered family")
def _registered_family(old: Node) -> Node:
    if old["python"] != sys.version_info[:2]:  # it is refused, and its code must not be read
        return old
    return old | {"packed": _plain_definition(old["packed"])}


@cache
def _plain_definition(packed: bytes) -> bytes:
    """Kept, so that the fits of one definition go on sharing a family."""
    definition = read_nested(packed)
    aux = [(vars(one)["name"], vars(one)["support"]) for one in definition["aux"]]
    return cloudpickle.dumps(definition | {"aux": aux})


# The fitted formula


@translates("atom")
def _atom(old: Node) -> Node:
    return without(old, "tokens") | {"computed": len(old["tokens"]) > 1}


@translates("expression")
def _expression(old: Node) -> Node:
    return old | {KIND: "python expression"}


@translates("encoder")
def _encoder(old: Node) -> Node:
    part = node("fixed part", layout=old["fixed"], aliases=old["aliases"], offsets=old["offsets"])
    return without(old, "fixed", "aliases", "offsets") | {"parts": (part,)}


@translates("design")
def _design(old: Node) -> Node:
    """Its expressions get the fitted rows, from which they learn the columns' types."""

    def with_rows(value: Any) -> Any:
        wanted = is_node(value) and value[KIND] == "python expression"
        return value | {"rows": old["_snapshot"]} if wanted else value

    parts = {name: old[name] for name in ("_encoder", "_trials")}
    return old | rebuild(parts, unchanged, with_rows)
