"""A PyMC model's log-density as a function of one flat, unconstrained vector."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import rewrite_pregrad

from pmglmm.bayes.graphs.values import interpret, observed_variables, parents, starting_points
from pmglmm.bayes.ops.op import cluster_loglik
from pmglmm.bayes.variable import Marginal
from pmglmm.fitting.optimisation.newton import Function
from pmglmm.integration.base import NOTHING, Evaluation


class ModelDensity:
    """It is that of the variables as declared: their transforms add no Jacobian."""

    def __init__(
        self, model: Any, marginals: list[Marginal], profiled: bool, start: Mapping[str, Any] | None
    ) -> None:
        self.model, self.marginals, self.profiled = model, marginals, profiled
        unused = _only_for_scale(model, marginals) if profiled else set()
        self.free = [rv for rv in model.free_RVs if rv not in unused]
        self.deterministics = [x for x in model.deterministics if not parents([x], model) & unused]
        own = {marginal.rv for marginal in marginals}
        self._others = [*self.free, *(rv for rv in observed_variables(model) if rv not in own)]
        self._others += [
            x for x in model.potentials if x not in own and not parents([x], model) & unused
        ]
        if not self.free:
            raise ValueError("The model has no free variable to estimate. Give it priors.")
        if discrete := [rv.name for rv in self.free if not rv.dtype.startswith("float")]:
            raise ValueError(
                f'find_map needs continuous variables, but "{discrete[0]}" is discrete. '
                "Sum it out, or fix it with pm.do."
            )
        self._values = [model.rvs_to_values[rv] for rv in self.free]
        point = starting_points(model, transformed=True, jitter=False, start=start)(0)
        self._like = [point[value.name] for value in self._values]
        self.start = np.concatenate([x.ravel() for x in self._like]).astype(float)
        self.precision = max(float(np.finfo(x.dtype).eps) for x in self._like)
        ends = np.cumsum([x.size for x in self._like])
        self.places = [slice(end - x.size, end) for x, end in zip(self._like, ends, strict=True)]

    def _split(self, flat: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self.places, self._like, strict=True)
        return [flat[place].reshape(x.shape).astype(x.dtype) for place, x in pairs]

    def reader(self, variables: Sequence[Any]) -> Any:
        """A function from the flat vector to these variables."""
        function = interpret(self._values, self.model.replace_rvs_by_values(variables))
        return lambda flat: function(*self._split(flat))

    def compile(self, level: int, options: Mapping[str, Any]) -> Function:
        logp = self.model.logp(self._others, jacobian=False)
        for marginal in self.marginals:
            structure = replace(
                marginal.structure.quietly(),
                profiled=self.profiled,
                level=level,
                sd_by_row=False,
            )
            scale = pt.constant(np.empty(0)) if self.profiled else marginal.scale
            eta, scale, aux = self.model.replace_rvs_by_values([marginal.eta, scale, marginal.aux])
            logp += cluster_loglik(structure, eta, scale, aux, marginal.columns).sum()
        logp = rewrite_pregrad(logp)
        slopes = pytensor.grad(logp, self._values, disconnected_inputs="ignore")
        function = compile_graph(self._values, [logp, *slopes], on_unused_input="ignore", **options)

        def evaluate(flat: np.ndarray, order: int) -> Evaluation:
            value, *gradient = function(*self._split(flat))
            return Evaluation(
                float(value), np.concatenate([np.ravel(x) for x in gradient]), NOTHING
            )

        return evaluate


def _only_for_scale(model: Any, marginals: list[Marginal]) -> set[Any]:
    """The free variables that no observed one needs once `sd` is gone, and those built on them."""

    def lineage(variables: Sequence[Any]) -> set[Any]:
        found = parents(variables, model) - own
        return found | (lineage([x for rv in found for x in rv.owner.inputs]) if found else set())

    own = {marginal.rv for marginal in marginals}
    needs = [*observed_variables(model), *(x for m in marginals for x in (m.eta, m.aux))]
    for _ in range(len(model.potentials) + 1):  # a potential ties its variables together
        needed = lineage(needs)
        needs += [x for x in model.potentials if parents([x], model) & needed]
    unused = lineage([marginal.scale for marginal in marginals]) - needed
    return {rv for rv in model.free_RVs if lineage([rv]) & unused}
