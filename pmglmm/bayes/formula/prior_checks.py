"""Checks of priors: what they predict, and how much a posterior depends on them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pmglmm.bayes.compat import get_groups, inference_data
from pmglmm.bayes.posteriors import loo
from pmglmm.bayes.posteriors.bias import warn_if_biased
from pmglmm.bayes.posteriors.sampled import from_record, mismatch
from pmglmm.bayes.posteriors.walk import Walk
from pmglmm.bayes.storage import posterior
from pmglmm.bayes.storage.stored import record_of
from pmglmm.core.errors import check_choice
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import ClusterTerm
from pmglmm.design import Design
from pmglmm.families import Family
from pmglmm.families.mixing import get_mixing
from pmglmm.fitting.priors import Prior


def chosen_draws(idata: Any, group: str | None) -> tuple[Any, bool]:
    """An object with that group's draws as its posterior, and whether they are the prior's."""
    groups = get_groups(idata)
    if group is None:
        group = "prior" if "prior" in groups and "posterior" not in groups else "posterior"
    check_choice("group", group, ("posterior", "prior"))
    if group == "posterior":
        return idata, False
    if "prior" not in groups:
        raise ValueError(
            f'This {type(idata).__name__} has no group "prior". Give the result of '
            "pm.sample_prior_predictive(model=model.to_pymc())."
        )
    data = {name: groups[name] for name in ("observed_data", "constant_data") if name in groups}
    return inference_data(posterior=groups["prior"], **data), True


def prior_effects(
    terms: Sequence[ClusterTerm],
    parameters: Parameters,
    values: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[list[np.ndarray]]:
    """For each draw of the parameters, effects that know nothing of the responses."""
    for point in values:
        yield [
            term.effects(
                own, get_mixing(term.mixing).sample(rng, (term.n_clusters, term.n_effects))
            )
            for term, own in zip(terms, parameters.scales(point), strict=True)
        ]


def log_densities(design: Design, family: Family, prior: Prior, idata: Any, walk: Walk) -> Any:
    record = record_of(design, family)
    sampled, parameters = from_record(idata, record), record.parameters
    own = posterior.priors_text(prior)
    if (recorded := sampled.posterior.attrs.get("priors", own)) != own:
        raise mismatch(f"the posterior's priors are {recorded}")
    warn_if_biased(sampled)
    values = posterior.flat_draws(idata, parameters).reshape(sampled.n_draws, -1)
    variables, log_prior = posterior.variables(parameters), {}
    for name, (places, _) in variables.items():
        part = Prior(parameters, [piece for piece in prior.pieces if piece.places[0] in places])
        log_prior[name] = sampled.labelled(part.many(values), {})
    return inference_data(
        posterior=sampled.posterior[list(variables)],
        log_prior=xr.Dataset(log_prior),
        log_likelihood=xr.Dataset({sampled.name: loo.in_total(sampled, walk)}),
    )
