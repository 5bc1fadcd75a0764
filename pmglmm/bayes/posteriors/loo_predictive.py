"""Observations, predictions and log-likelihoods that pair up, for ArviZ's checks by LOO.

ArviZ weights each draw's prediction by the inverse of its likelihood. That leaves an observation
out only if the two are given the same things: the parameters, and what is not left out.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pmglmm.bayes.compat import inference_data
from pmglmm.bayes.posteriors import loo
from pmglmm.bayes.posteriors.effects import each_draw, new_effects
from pmglmm.bayes.posteriors.kept_effects import usable_terms
from pmglmm.bayes.posteriors.sampled import Sampled
from pmglmm.bayes.posteriors.walk import Walk
from pmglmm.bayes.storage.posterior import storable
from pmglmm.core.problem import ClusterTerm
from pmglmm.inference.prediction.means import add_effects


class Paired(NamedTuple):
    """Named as ArviZ's groups."""

    observed_data: xr.DataArray
    posterior_predictive: xr.DataArray
    log_likelihood: xr.DataArray


def paired_groups(responses: list[Sampled], leave_out: str, walk: Walk) -> Any:
    for one in responses:
        one.need_rows("loo_predictive")
    pair = _by_row if leave_out == "row" else _by_cluster
    found = {one.name: pair(one, walk) for one in responses}
    groups = {
        group: xr.Dataset({name: paired[i] for name, paired in found.items()})
        for i, group in enumerate(Paired._fields)
    }
    return inference_data(posterior=responses[0].posterior.copy(), **groups)


def _paired(observed: np.ndarray, predicted: np.ndarray, loglik: xr.DataArray) -> Paired:
    """All are floats, since ArviZ 0 would smooth integers across unrelated observations."""
    labels = loglik.coords[loglik.dims[-1]]
    predictions = xr.DataArray(predicted.reshape(loglik.shape), loglik.coords, loglik.dims)
    return Paired(xr.DataArray(np.array(observed, float), [labels]), predictions, loglik)


def _respond(
    sampled: Sampled,
    typical: np.ndarray,
    eta: np.ndarray,
    aux: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    sampled.family.need_uncensored("A predictive check", "Compare models by LOO itself.")
    with np.errstate(over="ignore"):
        return sampled.family.draw(rng, eta, aux, sampled.response, eta - typical)


def _by_cluster(sampled: Sampled, walk: Walk) -> Paired:
    sampled = loo.for_clusters(sampled)
    (loglik,) = loo.by_cluster(sampled, walk).values()
    codes = sampled.integrator.codes
    sizes = np.bincount(codes)
    predicted = sampled.allocate(sizes.shape, "predictions", "Check fewer clusters")
    for i in range(sampled.n_draws):
        typical, scale, aux = sampled.at(i)
        eta = add_effects(typical, sampled.terms, new_effects(sampled.terms, scale, walk.rng))
        predicted[i] = np.bincount(codes, _respond(sampled, typical, eta, aux, walk.rng)) / sizes
    return _paired(np.bincount(codes, sampled.response.y) / sizes, predicted, loglik)


def _by_row(sampled: Sampled, walk: Walk) -> Paired:
    if not sampled.groupings:  # then each row is a cluster
        return _by_cluster(sampled, walk)
    predicted = sampled.allocate((len(sampled.rows),), "predictions", 'Use leave_out="cluster"')
    sampled = loo.for_rows(sampled)
    if sampled.family.residual:
        (loglik,) = loo.by_row(sampled, walk).values()
        for i in range(sampled.n_draws):
            predicted[i] = walk.rng.normal(*sampled.integrator.given_other_rows(*sampled.at(i)))
    elif usable_terms(sampled) or loo.is_crossed(sampled) or not loo.has_small_clusters(sampled):
        loglik = _predict_given_effects(sampled, walk, predicted)
    else:
        loglik = _predict_given_other_rows(sampled, walk, predicted)
    return _paired(sampled.response.y, predicted, loglik)


def _predict_given_effects(sampled: Sampled, walk: Walk, out: np.ndarray) -> xr.DataArray:
    """As in the model with latent effects. Fills `out`, and returns the matching log-likelihood."""
    response, loglik = sampled.response, np.empty_like(out)
    weights = np.ones(len(response.y)) if response.weights is None else response.weights
    rng = walk.rng.spawn(1)[0]
    for i, effects in enumerate(each_draw(sampled, walk)):
        typical, _, aux = sampled.at(i)
        eta = add_effects(typical, sampled.terms, effects)
        out[i] = _respond(sampled, typical, eta, aux, rng)
        columns = sampled.family.columns_given(response, eta - typical)
        density = sampled.family.log_density(response.y, eta, aux, **columns)
        loglik[i] = weights * np.where(weights > 0, density, 0)
    array = sampled.labelled(loglik, {sampled.rows.name: storable(sampled.rows)})
    return array.assign_attrs(leaves_out="one row, given the effects")


def _predict_given_other_rows(sampled: Sampled, walk: Walk, out: np.ndarray) -> xr.DataArray:
    """Each row's effects are drawn from a copy of its cluster in which it has no weight."""
    (loglik,) = loo.by_row(sampled, walk).values()
    rng = walk.rng.spawn(1)[0]
    for i, effects in enumerate(_effects_given_other_rows(sampled, walk)):
        typical, _, aux = sampled.at(i)
        eta = add_effects(typical, *effects)
        out[i] = _respond(sampled, typical, eta, aux, rng)
    return loglik


def _effects_given_other_rows(
    sampled: Sampled, walk: Walk
) -> Iterator[tuple[list[ClusterTerm], list[np.ndarray]]]:
    """At each draw, terms whose codes lead from each row to its own copy's effects, and those."""
    rows = pd.DataFrame({"cluster": sampled.integrator.codes}).reset_index(names="row")
    pairs = rows.merge(rows, on="cluster", suffixes=("_left_out", "")).sort_values("row_left_out")
    owner, source = pairs["row_left_out"].to_numpy(), pairs["row"].to_numpy()
    copies = _copies(sampled, owner, source)
    own = [
        replace(term, codes=copy.codes[owner == source], labels=copy.labels)
        for term, copy in zip(sampled.terms, copies.terms, strict=True)
    ]
    return ((own, effects) for effects in each_draw(copies, walk))


def _copies(sampled: Sampled, owner: np.ndarray, source: np.ndarray) -> Sampled:
    """The rows `source`, in separate clusters for each `owner`, which itself has no weight."""

    def others(draw: int) -> tuple[np.ndarray, np.ndarray]:
        scale, aux = sampled.others(draw)
        return scale[sampled.terms[0].codes] if scale.ndim == 2 else scale, aux

    terms = []
    for term in sampled.terms:
        found, codes = np.unique(owner * term.n_clusters + term.codes[source], return_inverse=True)
        labels = term.labels[found % term.n_clusters]
        terms.append(replace(term.take(source), codes=codes, labels=labels))
    given = sampled.response.take(source)
    weights = (owner != source) * (1.0 if given.weights is None else given.weights)
    return replace(
        sampled,
        response=replace(given, weights=weights),
        terms=tuple(terms),
        eta=lambda draw: sampled.eta(draw)[source],
        others=others,
    )
