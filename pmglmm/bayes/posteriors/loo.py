"""Pointwise log-likelihoods for ArviZ's `loo`, which say what is left out."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from pmglmm.bayes.posteriors.kept_effects import given_terms, usable_terms
from pmglmm.bayes.posteriors.sampled import Sampled
from pmglmm.bayes.posteriors.walk import Walk
from pmglmm.bayes.storage.posterior import storable
from pmglmm.core.errors import AccuracyWarning, DataWarning, warn
from pmglmm.integration.base import ClusterValues
from pmglmm.integration.choice import build_integrator
from pmglmm.integration.effects.left_out import row_densities
from pmglmm.integration.laplace.structure import by_factor

# Rows in a typical row's cluster. Above it a copy for each row is dear, and one row tells little
# about the effects.
LARGEST_COPIED = 50


def is_crossed(sampled: Sampled) -> bool:
    """Whether no factor's clusters are independent."""
    own = sampled.integrator.codes
    return not any(np.array_equal(codes, own) for _, codes, _ in sampled.groupings)


def has_small_clusters(sampled: Sampled) -> bool:
    codes = sampled.integrator.codes
    can_copy = all(term.is_independent for term in sampled.terms)
    return can_copy and bool(np.bincount(codes)[codes].mean() <= LARGEST_COPIED)


def for_clusters(sampled: Sampled) -> Sampled:
    """Crossed with sampled effects, the largest factor's clusters are independent given those."""
    if not (usable_terms(sampled) and is_crossed(sampled)):
        return sampled
    largest = by_factor(sampled.terms)[0]
    return given_terms(sampled, [i for i in usable_terms(sampled) if i not in largest])


def for_rows(sampled: Sampled) -> Sampled:
    """Given the sampled effects, if that leaves small clusters for quadrature to integrate."""
    given = given_terms(sampled, usable_terms(sampled))
    return given if given.terms and has_small_clusters(given) else sampled


def _fill(
    out: np.ndarray,
    columns: np.ndarray,
    function: Callable[..., ClusterValues],
    sampled: Sampled,
    walk: Walk,
) -> None:
    n_doubtful = 0
    results = walk.over(len(out), len(columns), lambda _: lambda i: function(*sampled.at(i)))
    for i, found in enumerate(results):
        out[i, columns] = found.loglik
        n_doubtful += bool(found.n_doubtful)
    if n_doubtful:
        warn(
            f"At {n_doubtful:,} draws an integral could not be made accurate. Give sd a prior "
            "that keeps it from extreme values.",
            AccuracyWarning,
        )


def in_total(sampled: Sampled, walk: Walk) -> xr.DataArray:
    """Of all the rows, with every effect integrated out."""
    integrator, out = sampled.integrator, np.empty((sampled.n_draws, 1))

    def total(*point: np.ndarray) -> ClusterValues:
        found = integrator.by_cluster(*point, order=0)
        return found._replace(loglik=found.loglik.sum(keepdims=True))

    _fill(out, np.arange(1), total, sampled, walk)
    return sampled.labelled(out, {})


def by_cluster(sampled: Sampled, walk: Walk) -> dict[str, xr.DataArray]:
    sampled = for_clusters(sampled)
    integrator, name = sampled.integrator, sampled.name
    n = len(integrator.labels)
    if not sampled.groupings:
        axes, unit = {sampled.rows.name: storable(sampled.rows)}, "one row"
    elif not is_crossed(sampled):
        factor, _, labels = next(
            one for one in sampled.groupings if np.array_equal(one[1], integrator.codes)
        )
        axes, unit = {f"{name}_cluster": storable(labels)}, f"one cluster of {factor}"
    else:
        factors = " and ".join(dict.fromkeys(f'"{one[0]}"' for one in sampled.groupings))
        if n == 1:
            other = (
                ", or a posterior that has the other factors' effects, as that of Model.sample() "
                "with its defaults does"
            ) * (not sampled.family.residual)
            raise ValueError(
                f"Crossing {factors} ties all rows together, so no cluster is independent of the "
                f'rest and none can be left out. Use leave_out="row"{other}.'
            )
        axes, unit = {f"{name}_set": np.arange(n)}, "one set of crossed clusters"
        warn(
            f"Crossing {factors} ties clusters together, so LOO will leave out not one cluster "
            f'but one of {n:,} independent sets of them. leave_out="row" leaves out less.',
            DataWarning,
        )
    out = sampled.allocate((n,), "log-likelihoods", "Compare models on fewer clusters")
    _fill(out, np.arange(n), lambda *at: integrator.by_cluster(*at, order=0), sampled, walk)
    found = sampled.labelled(out, axes).assign_attrs(leaves_out=unit)
    if sampled.is_joint and sampled.source:  # a cluster without rows may have had its prior's
        found = found[..., sampled.source[1].structure.has_data(sampled.response, integrator.codes)]
    return {name: found}


def by_row(sampled: Sampled, walk: Walk) -> dict[str, xr.DataArray]:
    sampled.need_rows('leave_out="row"')
    sampled = for_rows(sampled)
    out = sampled.allocate((len(sampled.rows),), "log-likelihoods", 'Use leave_out="cluster"')
    exact = build_integrator(sampled.response, sampled.terms, sampled.family, "auto")
    for rows, function in row_densities(exact):
        _fill(out, rows, function, sampled, walk)
    array = sampled.labelled(out, {sampled.rows.name: storable(sampled.rows)})
    return {f"{sampled.name}_by_row": array.assign_attrs(leaves_out="one row")}
