"""The effects that a posterior holds, and its likelihood given those that NUTS sampled."""

import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmglmm.bayes.posteriors.sampled import Sampled, mismatch
from pmglmm.bayes.storage import posterior
from pmglmm.integration.crossed.design import EffectDesign
from pmglmm.integration.crossed.given import scale_owners

# The posterior's attribute that names, as JSON, the effects that were drawn with the parameters.
SAMPLED_EFFECTS = "sampled_effects"


def kept_effects(sampled: Sampled, i: int) -> np.ndarray:
    """Term i's, as (n_draws, n_clusters, n_effects)."""
    name, axes = sampled.effect_names[i], sampled.effect_axes(i)
    if name not in sampled.posterior:
        raise ValueError(
            f'The posterior has lost "{name}", which was sampled with its parameters. Give the '
            "whole result of sample()."
        )
    array = sampled.posterior[name]
    if not all(dim in array.dims and np.array_equal(array[dim], axes[dim]) for dim in axes):
        raise mismatch(f'"{name}" has other clusters or effects')
    values = array.transpose(*posterior.SAMPLE, *axes).values
    return values.reshape(sampled.n_draws, sampled.terms[i].n_clusters, -1)


def sampled_terms(sampled: Sampled) -> list[int]:
    """The positions of the terms whose effects were drawn with the parameters."""
    names = json.loads(sampled.posterior.attrs.get(SAMPLED_EFFECTS, "[]"))
    return [i for i, name in enumerate(sampled.effect_names) if name in names]


def usable_terms(sampled: Sampled) -> list[int]:
    """The same, or none if the user has dropped any, since the parameters alone still serve."""
    terms = sampled_terms(sampled)
    return terms if all(sampled.effect_names[i] in sampled.posterior for i in terms) else []


def given_terms(sampled: Sampled, given: Sequence[int]) -> Sampled:
    """The model of the other terms, with these terms' draws as a part of `eta`."""
    if not given:
        return sampled
    others = [i for i in range(len(sampled.terms)) if i not in given]
    design = EffectDesign.of([sampled.terms[i] for i in given])
    draws = [kept_effects(sampled, i) for i in given]
    own_scale = np.isin(scale_owners(sampled.terms), others)

    def eta(draw: int) -> np.ndarray:
        return design.add(sampled.eta(draw), np.concatenate([one[draw] for one in draws], None))

    def scale_and_aux(draw: int) -> tuple[np.ndarray, np.ndarray]:
        scale, aux = sampled.others(draw)
        return scale[own_scale], aux

    return replace(
        sampled,
        effect_names=[sampled.effect_names[i] for i in others],
        terms=tuple(sampled.terms[i] for i in others),
        eta=eta,
        others=scale_and_aux,
    )
