"""A posterior beside the marginal variables of a PyMC model. Graphs are run, not compiled."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pmglmm.bayes.graphs.running import over_draws
from pmglmm.bayes.graphs.values import current_shape, current_value, observed_variables, parents
from pmglmm.bayes.posteriors.sampled import Sampled, check_data, mismatch
from pmglmm.bayes.storage import posterior, stored
from pmglmm.bayes.variable import Marginal, require_marginals

BATCH_CELLS, BATCH_DRAWS, KEPT_BATCHES = 2**13, 64, 4  # of draws whose graphs run together


def from_pymc(groups: dict[str, xr.Dataset], model: Any, caller: str) -> list[Sampled]:
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pm.Model):
        given = "" if model is None else f", not a {type(model).__name__}"
        raise ValueError(
            f"{caller} needs the model that the posterior was sampled from. Call it inside "
            f"`with model:`, or pass a pm.Model or a pmglmm.Model as model={given}."
        )
    marginals = require_marginals(model, caller)
    for name in (name for one in marginals for name in one.effect_names):
        if caller == "recover_effects" and name in model.named_vars:
            raise ValueError(
                f'The model has a variable "{name}", which is the name that the effects take. '
                "Rename it or, if this is a model from given_effects, pass the original."
            )
    return [_from_marginal(groups, model, one) for one in marginals]


def _from_marginal(groups: dict[str, xr.Dataset], model: Any, marginal: Marginal) -> Sampled:
    response, terms = marginal.read()
    terms = tuple(
        replace(term, labels=labels) for term, labels in zip(terms, marginal.labels(), strict=True)
    )
    graphs = [marginal.eta, marginal.scale, marginal.aux, *marginal.columns]
    used = set(ancestors(graphs, blockers=model.basic_RVs))
    data = {
        variable.name: current_value(variable) for variable in model.data_vars if variable in used
    }
    if marginal.rv not in model.potentials:
        if "observed_data" in groups and marginal.name not in groups["observed_data"]:
            raise mismatch(f'its observed_data has no "{marginal.name}"')
        data[marginal.name] = np.asarray(current_value(model.rvs_to_values[marginal.rv]), float)
    check_data(groups, data)

    dim = model.named_vars_to_dims.get(marginal.name, [None])[0] if marginal.effect_names else None
    rows = model.coords.get(dim) or range(len(response.y))
    eta = _by_draw([marginal.eta], model, groups["posterior"])
    sampled = Sampled(
        marginal.name,
        marginal.effect_names,
        response,
        terms,
        marginal.structure.family,
        marginal.structure.n_nodes,
        pd.Index(rows, name=dim or f"{marginal.name}_row", tupleize_cols=False),
        groups["posterior"],
        eta=lambda i: eta(i)[0],
        others=_by_draw([marginal.scale, marginal.aux], model, groups["posterior"]),
        source=(model, marginal),
    )
    if stored.GROUP in groups:
        _check_stored(sampled, stored.read(groups[stored.GROUP]))
    return sampled


def _check_stored(sampled: Sampled, record: stored.ModelRecord) -> None:
    def outline(one: Any) -> tuple[Any, ...]:
        return one.family, [(term.mixing, term.n_effects) for term in one.terms]

    if outline(sampled) != outline(record):
        raise mismatch("they differ in the family, the link or the effects")
    for own, kept in zip(sampled.terms, record.terms, strict=True):
        if not np.array_equal(own.codes, kept.codes):
            raise mismatch("they differ in the clusters")


def _by_draw(outputs: list[Any], model: Any, draws: xr.Dataset) -> Callable[[int], Any]:
    """A function from a draw's number to the values of these graphs, for any thread."""
    values = {rv: draws_of(rv, model, draws) for rv in parents(outputs, model)}
    n_draws = draws.sizes["chain"] * draws.sizes["draw"]

    def run(first: int, end: int) -> list[np.ndarray]:
        drawn = {rv: own[first:end] for rv, own in values.items()}
        return over_draws(outputs, {}, drawn, end - first)

    size = min(BATCH_CELLS // (1 + sum(x.size for x in run(0, 1))) + 1, BATCH_DRAWS)
    batch = lru_cache(KEPT_BATCHES)(lambda k: run(k * size, min((k + 1) * size, n_draws)))
    return lambda i: tuple(np.array(x[i % size], dtype=float) for x in batch(i // size))


def draws_of(rv: Any, model: Any, draws: xr.Dataset) -> np.ndarray:
    """A random variable's value at each draw."""
    n_draws = draws.sizes["chain"] * draws.sizes["draw"]
    if rv in observed_variables(model):
        value = current_value(model.rvs_to_values[rv])
        return np.broadcast_to(value, (n_draws, *value.shape))
    if rv.name not in draws:
        raise mismatch(f'the posterior has no "{rv.name}"')
    dims = model.named_vars_to_dims.get(rv.name) or ()
    order = dims if set(dims) <= set(draws[rv.name].dims) else ()
    array = draws[rv.name].transpose(*posterior.SAMPLE, *order, ...)
    if (shape := current_shape(rv)) not in (None, array.shape[2:]) or rv.ndim != array.ndim - 2:
        raise mismatch(f'"{rv.name}" has shape {shape}, but its draws have {array.shape[2:]}')
    for dim in order:
        labels = model.coords.get(dim)
        if labels and isinstance(labels[0], str) and list(labels) != array[dim].values.tolist():
            raise mismatch(f'"{rv.name}" has other labels along "{dim}"')
    return array.values.astype(rv.dtype).reshape(n_draws, *array.shape[2:])
