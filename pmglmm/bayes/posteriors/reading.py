"""Find the likelihood that a posterior was sampled from: in the posterior, or in a model."""

from typing import Any

from pmglmm.bayes.posteriors.sampled import Sampled, from_record
from pmglmm.bayes.storage import posterior, stored


def read_sampled(idata: Any, model: Any, caller: str) -> list[Sampled]:
    """`model` is a `ModelRecord` or a `pm.Model`; by default the stored one, or that in context."""
    groups = posterior.groups(idata)
    if isinstance(model, stored.ModelRecord):
        return [from_record(idata, model)]
    if model is None and stored.GROUP in groups:
        return [from_record(idata, stored.read(groups[stored.GROUP]), check=False)]
    from pmglmm.bayes.posteriors.sampled_pymc import from_pymc

    return from_pymc(groups, model, caller)
