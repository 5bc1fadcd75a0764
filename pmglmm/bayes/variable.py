"""The random variable behind `RandomIntercept` and `MixedEffects`, and a view of its parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pytensor.scalar import Cast

from pmglmm.bayes.compat import random_seed
from pmglmm.bayes.graphs.values import current_value, is_constant, is_elemwise, observed_variables
from pmglmm.bayes.ops.blocks import BlockStructure
from pmglmm.bayes.ops.draws import Draw
from pmglmm.bayes.ops.integrated import Integrated
from pmglmm.bayes.ops.op import RowClusters, cluster_loglik, fingerprint, scale_by_cluster
from pmglmm.bayes.ops.structure import Structure
from pmglmm.bayes.restoration import Restoration
from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.integration.base import Integrator

Labels = tuple[pd.Index | None, ...]  # per term; None where the `groups` column holds the labels


class MarginalRV(SymbolicRandomVariable):
    """Its inputs are a generator, and then those of `Draw` that follow the seed."""

    name = "marginal"
    structure: Structure
    labels: Labels
    kind: str  # the distribution's public name
    restoration: Restoration | None = None  # if `marginalize` made it

    @classmethod
    def build(cls, kind: str, structure: Structure, labels: Labels, inputs: Sequence[Any]) -> Any:
        rng = pytensor.shared(np.random.default_rng())
        inner_rng = rng.type()
        inner = [pt.tensor(dtype=x.dtype, shape=(None,) * x.ndim) for x in inputs]
        next_rng, seed = random_seed(inner_rng)
        drawn = pt.specify_shape(Draw(structure)(seed, *inner), inner[0].shape[0])
        cores = (",".join(f"d{i}_{j}" for j in range(x.ndim)) for i, x in enumerate(inputs))
        signature = f"[rng],{','.join(f'({core})' for core in cores)}->[rng],(d0_0)"
        op = cls([inner_rng, *inner], [next_rng, drawn], extended_signature=signature)
        op.structure, op.labels, op.kind, op.name = structure, labels, kind, kind
        op._print_name = (kind, f"\\operatorname{{{kind}}}")
        return op(rng, *inputs)


def _before_cast(value: Any) -> Any:
    """PyMC casts observed data to integers, which would hide a 2.5 that pm.set_data put there."""
    return value.owner.inputs[0] if is_elemwise(value, Cast) else value


@_logprob.register(MarginalRV)
def _loglik(op: MarginalRV, values: Any, rng: Any, *inputs: Any, **kwargs: Any) -> Any:
    eta, scale, aux, *columns = inputs
    if len(columns) >= len(op.structure.column_names):
        raise NotImplementedError(
            "A model with given effects serves predictions only. Use the original model."
        )
    if values[0].ndim != 1:
        raise ValueError(f"{op.kind} takes a vector with one response per row.")
    # PyMC labels the values as rows if there are as many, so then they must be in the rows' order.
    columns = [_before_cast(values[0]), *columns]
    if scale.ndim == 1 or op.structure.sd_by_row:
        return cluster_loglik(replace(op.structure, in_row_order=True), eta, scale, aux, columns)
    # An sd per cluster is in the labels' order, which only pm.set_data can part from the rows'.
    loglik = cluster_loglik(op.structure, eta, scale, aux, columns)
    if is_constant(columns[-1]):  # the groups
        return loglik
    codes = RowClusters(op.structure)(fingerprint(columns), *columns)
    n = codes.max() + 1
    return loglik[pt.switch(pt.eq(n, codes.size), codes[:n], pt.arange(n))]


@_support_point.register(MarginalRV)
def _some_draw(op: MarginalRV, rv: Any, rng: Any, *inputs: Any) -> Any:
    return Draw(op.structure)(np.int64(0), *inputs)


@dataclass(frozen=True, eq=False)
class Marginal:
    """An observed marginal variable. Its graphs are in terms of the model's random variables."""

    rv: Any
    structure: Structure
    eta: Any
    scale: Any  # as an `Integrator` takes it
    aux: Any
    columns: tuple[Any, ...]  # as `structure.column_names` lists them, the response first

    @property
    def name(self) -> str:
        return self.rv.name

    @property
    def restoration(self) -> Restoration | None:
        return self.rv.owner.op.restoration

    @property
    def effect_names(self) -> list[str]:
        """Per term, the name of its recovered effects in a posterior."""
        if self.rv.owner.op.kind == "RandomIntercept":
            return [f"{self.name}_effect"]
        return [f"{self.name}_{term.factor}_effect" for term in self.structure.terms]

    def integrator(self) -> Integrator:
        """For the data as they are now. The user's labels are `labels()`, not its own."""
        return self.structure.integrator([current_value(column) for column in self.columns])

    def read(self) -> tuple[Response, tuple[ClusterTerm, ...]]:
        """The data as they are now."""
        return self.structure.read([current_value(column) for column in self.columns])

    def labels(self) -> list[pd.Index]:
        """Per term, the sorted labels of the clusters as the data are now."""
        _, terms = self.structure.read([None, *map(current_value, self.columns[1:])])
        return [
            (term.labels if known is None else known).rename(term.factor)
            for term, known in zip(terms, self.rv.owner.op.labels, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class JointMarginal(Marginal):
    """The observed variable or potential that carries the integral of a `BlockStructure`."""

    structure: BlockStructure
    coords: Mapping[str, Any]  # the model's

    @property
    def effect_names(self) -> list[str]:
        """Its effects have a meaning only as the user's own variables."""
        return []

    def labels(self) -> list[pd.Index]:
        clusters = self.structure.clusters([current_value(column) for column in self.columns])
        assert self.restoration is not None
        return [self.restoration.labels(clusters.elements[:, 0], self.coords)]


def marginal_variables(model: Any) -> list[Marginal]:
    """The model's observed `RandomIntercept` and `MixedEffects`, and what `marginalize` made."""
    found: list[Marginal] = []
    for rv in [*observed_variables(model), *model.potentials]:
        op = rv.owner and rv.owner.op
        if isinstance(op, Integrated) and op.restoration is not None:
            integral = rv.owner.inputs[1].owner
            eta, scale, aux, _, *columns = integral.inputs
            found.append(
                JointMarginal(
                    rv, integral.op.structure, eta, scale, aux, tuple(columns), model.coords
                )
            )
        elif isinstance(op, MarginalRV):
            _, eta, scale, aux, *rest = rv.owner.inputs
            n_columns = len(op.structure.column_names)
            data = (_before_cast(model.rvs_to_values[rv]), *rest)[:n_columns]
            scale = scale_by_cluster(op.structure, scale, data)
            found.append(Marginal(rv, op.structure, eta, scale, aux, data))
    return found


def require_pymc(model: Any, caller: str) -> Any:
    """The given model, or else the one in context."""
    found = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(found, pm.Model):
        raise ValueError(
            f"{caller} needs a pm.Model, as model= or in a `with` block. For a pmglmm.Model, give "
            "model.to_pymc(). For Bambi's, call model.build() and give model.backend.model."
        )
    return found


def require_marginals(model: Any, caller: str) -> list[Marginal]:
    if not (found := marginal_variables(model)):
        raise ValueError(
            f"{caller} needs a model with an observed RandomIntercept or MixedEffects. "
            "pmglmm.marginalize makes one from a model with latent effects."
        )
    return found
