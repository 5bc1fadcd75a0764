"""A PyMC model's posterior on the unconstrained scale, as a function of one flat vector."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph import rewrite_graph
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

from pmglmm.bayes.graphs import starting_points
from pmglmm.bayes.mode import element_labels
from pmglmm.bayes.ops import table
from pmglmm.bayes.ops.blocks import BlockStructure
from pmglmm.bayes.ops.op import ClusterLoglik
from pmglmm.bayes.sample.tape import Maker, Step, Tape, point_by_point
from pmglmm.integration.base import NOTHING, Evaluation, Integrator
from pmglmm.parallel.threads import share

# A batch of points shares the cost of Python's calls, and its arrays should stay in the cache.
MOST_POINTS, BATCH_CELLS = 128, 2**17
REWRITES = ("canonicalize", "stabilize", "local_check_parameter_to_ninf_switch")


class FlatPosterior:
    """Its log-density has the Jacobians of the transforms, as `pm.sample`'s has."""

    def __init__(self, model: Any, initvals: Mapping[Any, Any] | None = None) -> None:
        nodes = toposort([*model.basic_RVs, *model.deterministics, *model.potentials])
        if any(isinstance(node.op, Scan) for node in nodes):
            raise NotImplementedError("A loop is too slow unless it is compiled.")
        self.model, self._point = model, pt.dvector("point")
        start = starting_points(model, transformed=True, jitter=False, start=initvals)(0)
        self._like = {value: start[value.name] for value in model.value_vars}
        self.start = np.concatenate([np.ravel(x) for x in self._like.values()]).astype(float)
        self.integrators: dict[Any, Integrator] = {}
        self._gradient_tape: Tape | None = None
        (self._logp,) = self._of_point([model.logp()])
        self._values = self._tape([self._logp])

    @property
    def _integrals(self) -> list[Any]:
        return [node for node in toposort([self._logp]) if isinstance(node.op, ClusterLoglik)]

    def with_rule(self, n_nodes: int, offset: float = 0.0) -> "FlatPosterior":
        """With a Gauss-Hermite rule for the densities read from the model, and a constant added."""
        swaps = {}
        for node in self._integrals:
            if isinstance(structure := node.op.structure, BlockStructure):
                new = ClusterLoglik(replace(structure, n_nodes=n_nodes)).make_node(*node.inputs)
                swaps[node.outputs[0]] = new.outputs[0]
        other = copy(self)
        other._logp = graph_replace(self._logp, swaps) + offset
        other.integrators, other._gradient_tape = {}, None
        other._values = other._tape([other._logp])
        return other

    def _of_point(self, graphs: list[Any]) -> list[Any]:
        """Graphs of the model's value variables, rewritten as stable functions of the point."""
        parts, first = {}, 0
        for value, like in self._like.items():
            part = self._point[first : (first := first + like.size)].reshape(like.shape)
            parts[value] = value.type.filter_variable(part.astype(value.dtype))
        return _rewritten(graph_replace(graphs, parts, strict=False))

    def _tape(self, outputs: Sequence[Any], order: int = 0, level: int = 0) -> Tape:
        makers: dict[type, Maker] = {
            ClusterLoglik: partial(self._integrating, order=order, level=level)
        }
        return Tape(self._point, outputs, self.start, makers)

    def _integrating(
        self, node: Any, inputs: list[Any], varies: list[bool], order: int, level: int
    ) -> Step:
        structure, key = node.op.structure, int(inputs[3])
        if any(varies[3:]):
            raise NotImplementedError("The data of an integral depend on the parameters.")
        integrator = self.integrators[structure, key] = table.find(structure, key, inputs[4:])

        def integrate(eta: Any, scale: Any, aux: Any, *_: Any) -> Sequence[Any]:
            return table.evaluate(structure, integrator, eta, scale, aux, order, level)

        return point_by_point(integrate, varies)

    def log_densities(
        self, points: np.ndarray, advance: Callable[[int], None] = lambda _: None
    ) -> np.ndarray:
        """At each row, by values alone, in the threads of `using_threads`."""
        (found,) = _in_batches(self._values, points, advance)
        return np.where(np.isnan(found), -np.inf, found)

    def _with_gradient(self) -> list[Any]:
        gradient = pytensor.grad(self._logp, self._point, disconnected_inputs="ignore")
        return [self._logp, gradient]

    def __call__(self, point: np.ndarray, order: int = 1) -> Evaluation:
        """With the gradient, whatever the order."""
        if self._gradient_tape is None:
            self._gradient_tape = self._tape(_rewritten(self._with_gradient()), order=1)
        value, gradient = self._gradient_tape(point[None])
        return Evaluation(float(value[0]), gradient[0], NOTHING)

    def compiled(self) -> Callable[[np.ndarray], Sequence[Any]]:
        """The log-density and its gradient, for one thread at a time."""
        return compile_graph([self._point], self._with_gradient(), trust_input=True)

    def variables(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The free variables and the deterministics, at each row."""
        wanted = [*self.model.free_RVs, *self.model.deterministics]
        found = _in_batches(
            self._tape(self._of_point(self.model.replace_rvs_by_values(wanted))), points
        )
        return {x.name: values for x, values in zip(wanted, found, strict=True)}

    def labels(self) -> list[str]:
        """Of the coordinates. A transform that changes a variable's shape leaves only numbers."""
        found = []
        for value, like in self._like.items():
            name = self.model.values_to_rvs[value].name
            own = (
                element_labels(self.model, name, like.shape)
                if like.ndim == self.model[name].ndim
                else []
            )
            found += own if len(own) == like.size else [f"{name}[{i}]" for i in range(like.size)]
        return found

    def finer_log_densities(self, points: np.ndarray) -> np.ndarray:
        """By a finer rule where there is one. Infinite where a cluster's integral is in doubt."""
        doubts = [n.outputs[-1] for n in self._integrals if n.op.structure.n_nodes == "auto"]
        finer, *n_doubtful = _in_batches(self._tape([self._logp, *doubts], level=1), points)
        return np.where(np.any(n_doubtful, axis=0), np.inf, finer)


def _rewritten(graphs: list[Any]) -> list[Any]:
    with pytensor.config.change_flags(cxx=""):
        return rewrite_graph(clone_replace(graphs), include=REWRITES, clone=False)


def _in_batches(
    tape: Tape, points: np.ndarray, advance: Callable[[int], None] = lambda _: None
) -> list[np.ndarray]:
    def run(batch: np.ndarray) -> list[np.ndarray]:
        found = tape(batch)
        advance(len(batch))
        return found

    size = min(MOST_POINTS, BATCH_CELLS // tape.n_cells + 1)
    parts = share(run, np.split(points, range(size, len(points), size)))
    return [np.concatenate(output) for output in zip(*parts, strict=True)]
