"""Predictions for the clusters that were observed."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pmglmm.bayes.copies import copy_model
from pmglmm.bayes.storage.posterior import groups
from pmglmm.bayes.variable import MarginalRV, require_marginals, require_pymc


def given_effects(idata: Any, *, model: Any = None) -> Any:
    """A copy of the model whose predictions use the recovered effects in `idata`'s posterior.

    Pass it and `idata` to `pm.sample_posterior_predictive`. Clusters are matched by label, and one
    that the posterior lacks gets a new effect. The copy has its own `pm.Data`.
    """
    model, replaced = copy_model(require_pymc(model, "given_effects"), {}), {}
    alone = isinstance(idata, xr.Dataset | xr.DataTree) and "chain" in idata.dims
    posterior = idata if alone else groups(idata)["posterior"]
    for marginal in require_marginals(model, "given_effects"):
        op, given = marginal.rv.owner.op, []
        if not marginal.effect_names:
            raise ValueError(
                f'"{marginal.name}" has no built-in family, and needs no given_effects. After '
                "recover_effects, predict with the original model."
            )
        for name, term, labels in zip(
            marginal.effect_names, op.structure.terms, op.labels, strict=True
        ):
            if name in model.named_vars:
                raise ValueError(f'The model has "{name}" already. Pass the original model.')
            if name not in posterior:
                raise ValueError(
                    f'The posterior has no "{name}". Add it with pmglmm.recover_effects(idata).'
                )
            draws, n = posterior[name], len(term.names)
            if draws.ndim < 3 or draws.shape[3:] not in ([(n,), ()] if n == 1 else [(n,)]):
                raise ValueError(
                    f'"{name}" has dimensions {draws.dims} of sizes {draws.shape}, but needs '
                    f"chain, draw, cluster{f' and {n} effects' * (n > 1)}."
                )
            with model:  # a flat variable has no inputs, so no change of data has it redrawn
                effects = pm.Flat(name, shape=draws.shape[2:])
            known = _as_groups(pd.Index(draws[draws.dims[2]].values), labels, name)
            given += [pt.constant(known), effects.reshape((len(known), n))]
        inputs = [*marginal.rv.owner.inputs[1:], *given]
        replaced[marginal.rv] = MarginalRV.build(op.kind, op.structure, op.labels, inputs)
    return copy_model(model, replaced)


def _as_groups(known: pd.Index, labels: pd.Index | None, name: str) -> np.ndarray:
    """The posterior's labels as the values that they have in the `groups` column."""
    if not known.is_unique:
        raise ValueError(f'The cluster labels of "{name}" repeat. Give each cluster once.')
    if labels is None:
        if known.dtype.kind not in "iufb":
            raise ValueError(
                f'"{name}" is labelled by text, such as "{known[0]}", but "groups" is a pm.Data '
                "of numbers. Label the effects by those numbers."
            )
        return known.to_numpy()
    codes = labels.get_indexer(known)
    if (codes < 0).all() and (text := labels.map(str)).is_unique:  # netCDF stores objects as text
        codes = text.get_indexer(known.map(str))
    if (codes < 0).all():
        raise ValueError(
            f'No label of "{name}", such as {known[0]!r}, is among "groups", such as '
            f"{labels[0]!r}. Write them alike, or predict for new clusters with the model itself."
        )
    return np.where(codes < 0, -1 - np.arange(len(codes)), codes)
