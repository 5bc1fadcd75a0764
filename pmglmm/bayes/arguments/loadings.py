"""A `z` that depends on parameters. Its columns become predictors, beside the effects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pmglmm.bayes.arguments import checks
from pmglmm.bayes.graphs.values import current_shape, is_data
from pmglmm.bayes.ops.structure import Structure, check_lengths
from pmglmm.families.loaded import WithLoadings


def without_loadings(term: Any) -> tuple[Any, Any]:
    """The term with a `z` of ones, and its own as a matrix; or itself and None, if that is data."""
    if not isinstance(term.z, Variable) or is_data(term.z):
        return term, None
    z = term.z[:, None] if term.z.ndim == 1 else term.z
    if z.ndim != 2 or (shape := current_shape(z)) is None:
        raise ValueError(f'"z" of {term.name} must be a matrix with one row per row.')
    checks.check_inputs(z, "z")
    groups = checks.clusters(term.groups, "groups")[0]
    check_lengths([("groups", checks.size(groups, "groups")), ("z", shape[0])])
    ones = pt.ones((groups.shape[0], shape[1])) if groups is term.groups else np.ones(shape)
    return replace(term, z=ones), pt.specify_shape(z, (None, shape[1]))


def with_loadings(structure: Structure, eta: Any, loadings: Sequence[Any]) -> tuple[Structure, Any]:
    """`loadings` has a matrix or None for each term."""
    family, given = structure.family, [z for z in loadings if z is not None]
    if not given:
        return structure, eta
    if family.makes_predictors or family.n_bare_effects:
        raise ValueError(f'With {family.spelling}, "z" must be an array or pm.Data.')
    targets: list[int] = []
    predictors = list(structure.predictors)
    for i, z in enumerate(loadings):
        if z is not None:
            first = family.n_predictors + len(targets)
            targets += predictors[i]
            predictors[i] = tuple(range(first, first + len(predictors[i])))
    effects = pt.zeros((eta.shape[0], len(targets)))
    whole = pt.concatenate([eta[:, None] if eta.ndim == 1 else eta, effects, *given], axis=1)
    loaded = WithLoadings(family.link, family, tuple(targets))
    return replace(structure, family=loaded, predictors=tuple(predictors)), whole
