"""A PyMC model's graphs as functions of plain inputs, one for each of its random variables."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.graph.traversal import graph_inputs

from pmglmm.bayes.graphs.values import (
    current_value,
    distribution_name,
    is_constant,
    observed_variables,
    starting_points,
    with_replaced,
)
from pmglmm.bayes.marginalize.reading.trial import N_POINTS, Origin, Refusal, Trial
from pmglmm.bayes.restoration import Blend, Removed, Restoration, StandardForm


def is_a(rv: Any, distribution: Any) -> bool:
    """A subclass may have another density, so it does not count."""
    return type(rv.owner.op) is distribution.rv_type


def kind_of(rv: Any) -> str:
    """Its distribution's name, for a message."""
    op = rv.owner.op
    if not isinstance(rv.type, pt.TensorType):
        return f"{op.name} of pymc.dims"
    name = distribution_name(rv)
    return "CustomDist" if name.startswith("CustomDist") else name.removesuffix("RV")


class Opened:
    def __init__(self, model: Any) -> None:
        self.model, self.trial = model, Trial()
        self.observed = observed_variables(model)
        self.terms = [*self.observed, *model.potentials]
        self.inputs: dict[Any, Any] = {}  # by random variable
        self.drawn: dict[Any, Any] = {}  # each one's own graph
        self.density, self.parents = cache(self._density), cache(self._parents)
        self._graphs: dict[Any, Any] = {}
        if not model.data_vars:  # then no dimension can change its length
            self._graphs = {n: pt.constant(current_value(n)) for n in model.dim_lengths.values()}
        start = starting_points(model, transformed=False, jitter=True)
        self._open(list(map(start, range(N_POINTS))))

    def _open(self, points: list[dict[str, Any]]) -> None:
        model, graphs = self.model, self._graphs
        for node in dict.fromkeys(rv.owner for rv in model.rvs_to_values):  # parents come first
            inputs = [self._folded(x) for x in with_replaced(node.inputs, graphs)]
            for old, new in zip(
                node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True
            ):
                if old not in model.rvs_to_values:
                    continue
                if not isinstance(old.type, pt.TensorType):
                    raise Refusal(
                        f'"{old.name}" is a {kind_of(old)}. Use plain pymc distributions.'
                    )
                if old in self.observed:
                    values = [current_value(model.rvs_to_values[old])] * N_POINTS
                else:
                    values = [point[old.name] for point in points]
                made = self.trial.add_input(new, Origin.PARAMETER, values, old.name)
                self.drawn[old], self.inputs[old], graphs[old] = new, made, made

    def _folded(self, variable: Any) -> Any:
        """PyMC leaves out an infinite bound only if it is a plain constant."""
        single = isinstance(variable.type, pt.TensorType) and all(variable.type.broadcastable)
        if single and variable.owner is not None and is_constant(variable):
            return pt.constant(self.trial.value(variable), dtype=variable.dtype)
        return variable

    def graph(self, variable: Any) -> Any:
        """Of a deterministic, a potential, or the draw of a random variable."""
        if variable in self.drawn:
            return self.trial.settled(self.drawn[variable])
        return self.trial.settled(with_replaced([variable], self._graphs)[0])

    def data(self, rv: Any) -> Any:
        return self.model.rvs_to_values[rv]

    def _density(self, term: Any) -> Any:
        """The log-density of an observed variable, or a potential."""
        if term not in self.drawn:
            return self.graph(term)
        node, siblings = self.drawn[term].owner, [x for x in term.owner.outputs if x in self.drawn]
        if len(siblings) == 1:
            return self.trial.settled(pm.logp(self.drawn[term], self.data(term)))
        # Of a variable with missing values, whose other part does not enter.
        values = [
            self.data(x) if x in self.observed else pt.constant(self.trial.value(self.inputs[x]))
            for x in siblings
        ]
        return self.trial.settled(_logprob(node.op, values, *node.inputs)[siblings.index(term)])

    def _parents(self, variable: Any) -> set[Any]:
        """The random variables whose values it reads."""
        roots = set(graph_inputs([self.graph(variable)]))
        return {rv for rv, made in self.inputs.items() if made in roots}

    def children(self, rvs: Iterable[Any], among: Iterable[Any]) -> list[Any]:
        rvs = set(rvs)
        return [x for x in among if self.parents(x) & rvs]

    def unobserved_descendants(self, rvs: Sequence[Any]) -> list[Any]:
        found = list(rvs)
        for rv in self.inputs:
            if rv not in found and rv not in self.observed and self.children(found, [rv]):
                found.append(rv)
        return found[len(rvs) :]

    def describe(self, term: Any) -> str:
        kind = kind_of(term) if term in self.drawn else "Potential"
        return f'"{term.name}" ({kind})'

    def closed(self, graphs: Sequence[Any], *, as_data: bool = False) -> list[Any]:
        """In the model's own variables again; the observed ones `as_data`, or as variables."""
        pairs = self.inputs.items()
        own = {made: self.data(rv) if as_data and rv in self.observed else rv for rv, made in pairs}
        return with_replaced(graphs, own)

    def removed(self, variable: Any, graph: Any = None) -> Removed:
        dims = self.model.named_vars_to_dims.get(variable.name) or ()
        return Removed(variable.name, self.graph(variable) if graph is None else graph, tuple(dims))

    def restoration(
        self, forms: Sequence[StandardForm], blends: Sequence[Blend] = ()
    ) -> Restoration:
        model = self.model
        latents = [model[form.variable.name] for form in forms]
        drawn = self.unobserved_descendants(latents)
        derived = self.children([*latents, *drawn], model.deterministics)
        return Restoration(
            variables={made: rv.name for rv, made in self.inputs.items()},
            data={data: data.name for data in model.data_vars},
            dims={n: dim for dim, n in model.dim_lengths.items() if n.owner is None},
            forms=forms,
            blends=blends,
            drawn=[self.removed(rv) for rv in drawn],
            derived=[self.removed(x) for x in derived],
        )

    def size(self, variable: Any) -> int:
        graph = self.inputs.get(variable, None)
        return int(np.prod(self.trial.shape(self.graph(variable) if graph is None else graph)))
