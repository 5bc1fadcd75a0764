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


# A model of a Dask frame, which held a few rows with the moments of the true ones


@translates("cluster term", "outline term")
def _term(old: Node) -> Node:
    return without(old, "whole")


@translates("outline term")
def _outline_term(old: Node) -> Node:
    z = np.ones((1, 1)) if old["z"] is None else old["z"]
    columns = z.reshape(-1, len(old["names"]))
    return without(old, "most_rows") | {
        "labels": node("absent"),
        "z": None if old["z"] is None else node("absent"),
        "n_clusters": len(old["labels"]),
        "largest": old["most_rows"],
        "stacked": z.ndim == 3,
        "z_products": columns.T @ columns / len(z),
    }


@translates("outline")
def _outline(old: Node) -> Node:
    y, total, n_rows = old["response"]["y"], old["response"]["weights"].sum(), old["n_rows_in_all"]
    weights = None if np.isclose(total, n_rows) else node("absent")
    known = {"total_weight": float(total), "spread": float(y.std())}
    return without(old, "n_rows_in_all") | {
        "response": node("outline response", y=node("absent"), weights=weights, **known),
        "x": node("absent"),
        "n_rows": n_rows,
        "n_stacked": old["x"].shape[1] if old["x"].ndim == 3 else 0,
        "x_means": old["x"].mean(axis=0),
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


@translates("design")
def _design(old: Node) -> Node:
    """Its expressions get the fitted rows, from which they learn the columns' types."""

    def with_rows(value: Any) -> Any:
        wanted = is_node(value) and value[KIND] == "python expression"
        return value | {"rows": old["_snapshot"]} if wanted else value

    parts = {name: old[name] for name in ("_encoder", "_trials")}
    return old | rebuild(parts, unchanged, with_rows)
