"""A posterior beside the likelihood that it was sampled from, whichever way that was built."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmglmm.bayes.storage import posterior, stored
from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import Family
from pmglmm.integration.base import Integrator
from pmglmm.integration.choice import NodeChoice, build_integrator

MOST_BYTES = 4e9  # of one result; above it, a notebook's kernel is more likely killed than served


@dataclass(frozen=True, eq=False)
class Sampled:
    """One response. Draws are numbered through the chains, one chain after another."""

    name: str
    effect_names: list[str]  # per term
    response: Response
    terms: tuple[ClusterTerm, ...]  # with the user's labels
    family: Family
    n_nodes: NodeChoice | None  # None if the posterior does not say
    rows: pd.Index  # named as their dimension
    posterior: xr.Dataset
    eta: Callable[[int], np.ndarray]
    others: Callable[[int], tuple[np.ndarray, np.ndarray]]  # `scale` and `aux`
    source: tuple[Any, Any] | None = None  # the `pm.Model` and its `Marginal`, if it came from one

    @property
    def is_joint(self) -> bool:
        """Whether its rows are those of blocks that `marginalize` read, and not of one response."""
        return bool(self.terms) and not self.effect_names

    @property
    def groupings(self) -> list[tuple[str, np.ndarray, pd.Index]]:
        """The factor, codes and labels of each term, and of any correlated residuals."""
        found = [(term.factor, *term.groups) for term in self.terms]
        if (own := self.response.occasions) is not None:
            found.append((str(own.labels.name), own.codes, own.labels))
        return found

    def need_rows(self, what: str) -> None:
        if self.is_joint:
            raise ValueError(
                f'{what} needs a built-in family, but "{self.name}" has the log-density of its '
                "PyMC model. Leave clusters out with pmglmm.compute_log_likelihood; or, after "
                "recover_effects, use PyMC's functions with the original model."
            )

    @property
    def shape(self) -> tuple[int, int]:
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    @property
    def n_draws(self) -> int:
        return self.shape[0] * self.shape[1]

    def at(self, draw: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.eta(draw), *self.others(draw)

    @cached_property
    def integrator(self) -> Integrator:
        """With the rule that was sampled under."""
        return build_integrator(self.response, self.terms, self.family, self.n_nodes or "auto")

    def allocate(self, shape: tuple[int, ...], what: str, remedy: str) -> np.ndarray:
        """An array with that shape for each draw, unless it would be absurdly large."""
        if (size := 8.0 * self.n_draws * np.prod(shape, dtype=float)) > MOST_BYTES:
            raise ValueError(
                f"{self.n_draws:,} draws of {np.prod(shape):,} {what} would take "
                f"{size / 1e9:,.1f} GB, and the limit is {MOST_BYTES / 1e9:g} GB. {remedy}, or "
                "thin the posterior first, as by idata.sel(draw=slice(None, None, 10))."
            )
        return np.empty((self.n_draws, *shape))

    def labelled(self, values: np.ndarray, axes: dict[str, Any]) -> xr.DataArray:
        """Values with a first axis of draws, and then these dimensions with their labels."""
        coords = {dim: self.posterior[dim].values for dim in posterior.SAMPLE} | axes
        return xr.DataArray(values.reshape(*self.shape, *map(len, axes.values())), coords, coords)

    def effect_axes(self, i: int) -> dict[str, Any]:
        """The dimensions of term i's effects, with their labels."""
        term, stem = self.terms[i], self.effect_names[i].removesuffix("_effect")
        axes: dict[str, Any] = {f"{stem}_cluster": posterior.storable(term.labels)}
        return axes if term.is_scalar else axes | {f"{stem}_term": list(term.names)}


def mismatch(cause: str) -> ValueError:
    return ValueError(
        f"The model does not match the posterior: {cause}. Give the model that it was sampled "
        "from, with the same data."
    )


def effect_names(name: str, terms: tuple[ClusterTerm, ...]) -> list[str]:
    """As `Marginal.effect_names` has them for `Model.to_pymc()`."""
    if len(terms) == 1 and terms[0].is_plain:
        return [f"{name}_effect"]
    return [f"{name}_{term}_effect" for term in posterior.term_names(terms)]


def from_record(idata: Any, record: stored.ModelRecord, *, check: bool = True) -> Sampled:
    groups, parameters = posterior.groups(idata), record.parameters
    values = posterior.flat_draws(idata, parameters).reshape(-1, parameters.size)
    if check:
        _check_record(groups, record)
    coef, aux = (values[:, parameters.slices[group]] for group in ("coef", "aux"))
    only_sd = len(parameters.labels["sd"]) == len(parameters.of_effects)  # which is then the scale
    sd = values[:, parameters.slices["sd"]] if only_sd else None
    nodes = groups["posterior"].attrs.get("n_nodes")
    return Sampled(
        record.name,
        effect_names(record.name, record.terms),
        record.response,
        record.terms,
        record.family,
        nodes if nodes in (None, "auto") else int(nodes),
        pd.Index(record.rows, name=posterior.ROW),
        groups["posterior"],
        eta=lambda i: record.problem.eta(coef[i]),
        others=lambda i: (parameters.scale(values[i]) if sd is None else sd[i], aux[i]),
    )


def _check_record(groups: dict[str, xr.Dataset], record: stored.ModelRecord) -> None:
    if stored.GROUP in groups:
        if (differing := stored.difference(record, groups[stored.GROUP])) is not None:
            raise mismatch(f"they differ in the {differing}")
        return
    check_data(groups, {record.name: record.response.y} | record.designs)


def check_data(groups: dict[str, xr.Dataset], arrays: dict[str, np.ndarray]) -> None:
    """Raise if PyMC has kept other data under any of these names."""
    for group in ("observed_data", "constant_data"):
        for name, values in arrays.items():
            kept = groups.get(group, {}).get(name)
            if kept is not None and not stored.same_values(*map(np.squeeze, (kept.values, values))):
                raise mismatch(f'"{name}" has other values than in its {group}')
