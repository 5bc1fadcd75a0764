"""A PyMC model's posterior on the unconstrained scale, as a function of one flat vector."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph import rewrite_graph
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

from pmglmm.bayes.graphs.values import starting_points
from pmglmm.bayes.mode import element_labels
from pmglmm.bayes.ops import table
from pmglmm.bayes.ops.blocks import BlockStructure
from pmglmm.bayes.ops.op import ClusterLoglik
from pmglmm.bayes.sample.integral import Integral, until_agreed
from pmglmm.bayes.sample.tape import Maker, Step, Tape, point_by_point
from pmglmm.integration.base import NOTHING, Evaluation, Integrator
from pmglmm.integration.choice import NodeChoice
from pmglmm.parallel.threads import share
from pmglmm.sampling.correction import Correction

# A batch of points shares the cost of Python's calls, and its arrays should stay in the cache.
MOST_POINTS, BATCH_CELLS = 128, 2**17
NUDGE = 1e-3
REWRITES = ("canonicalize", "stabilize", "local_check_parameter_to_ninf_switch")
ENDLESS = ("local_zero_div",)  # PyTensor 2 keeps 0 / x for its shape, and rewrites it again


class FlatPosterior:
    """Its log-density has the Jacobians of the transforms, as `pm.sample`'s has."""

    def __init__(self, model: Any, initvals: Mapping[Any, Any] | None = None) -> None:
        nodes = toposort([*model.basic_RVs, *model.deterministics, *model.potentials])
        if any(isinstance(node.op, Scan) for node in nodes):
            raise NotImplementedError("A loop is too slow unless it is compiled.")
        self.model, self._point = model, pt.dvector("point")
        start = starting_points(model, transformed=True, jitter=False, start=initvals)(0)
        self._like = dict(zip(model.value_vars, start.values(), strict=True))
        self.start = np.concatenate([np.ravel(x) for x in self._like.values()]).astype(float)
        # At the start, coefficients of zero would make rows alike that are not.
        self._example = self.start + np.random.default_rng(0).uniform(0, NUDGE, len(self.start))
        self._integrals_by_rule: dict[Any, Integral] = {}
        self._n_nodes: tuple[NodeChoice, ...] = ()
        self._correction: Correction | None = None
        (self._logp,) = self._of_point([model.logp()])
        # Rewriting is dear, so the copies that have other rules share its result.
        self._gradient_graphs = cache(lambda: _rewritten(self._with_gradient(self._logp)))
        self._make_tapes()

    def _make_tapes(self) -> None:
        self.integrators: dict[Any, Integrator] = {}
        self._values = self._tape([self._logp])
        self._gradients = cache(lambda: self._tape(self._gradient_graphs(), order=1))
        doubts = [n.outputs[-1] for n in self._integrals if n.op.structure.n_nodes == "auto"]
        self._finer = cache(lambda: self._tape([self._logp, *doubts], level=1))

    @property
    def _integrals(self) -> list[Any]:
        return [node for node in toposort([self._logp]) if isinstance(node.op, ClusterLoglik)]

    @property
    def is_cheap(self) -> bool:
        """Whether one Gauss-Hermite rule stands in for the exact one."""
        return len(self._n_nodes) == 1

    @property
    def n_clusters(self) -> int:
        return sum(
            max((t.n_in_all for t in one.terms), default=0) for one in self.integrators.values()
        )

    @property
    def n_rows(self) -> int:
        """Those that are integrated over, which may stand for more."""
        return sum(len(one.codes) for one in self.integrators.values())

    def with_rule(self, *n_nodes: NodeChoice) -> "FlatPosterior":
        """With a Gauss-Hermite rule for the densities that were read from the model.

        Of several rules, each point takes the first that agrees with the one before, or the last.
        """
        other = copy(self)
        other._n_nodes = n_nodes
        other._make_tapes()
        return other

    def corrected(self, correction: Correction) -> "FlatPosterior":
        """With that function added."""
        other = copy(self)
        other._correction = correction
        return other

    def _structures(self, node: Any) -> list[Any]:
        """With the rules to try in turn."""
        structure = node.op.structure
        if self._n_nodes and isinstance(structure, BlockStructure):
            return [replace(structure, n_nodes=n) for n in self._n_nodes]
        return [structure]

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
        return Tape(self._point, outputs, self._example, makers)

    def _integrating(
        self, node: Any, inputs: list[Any], varies: list[bool], order: int, level: int
    ) -> Step:
        if any(varies[3:]):
            raise NotImplementedError("The data of an integral depend on the parameters.")
        key, rules = int(inputs[3]), []
        for structure in self._structures(node):
            if (structure, key) not in self._integrals_by_rule:
                whole = table.find(structure, key, inputs[4:])
                self._integrals_by_rule[structure, key] = Integral(structure, whole, *inputs[:2])
            rules.append(self._integrals_by_rule[structure, key])
        self.integrators[rules[0].structure, key] = rules[0].integrator
        return point_by_point(lambda *x: until_agreed(rules, x[:3], order, level), varies)

    def log_densities(
        self, points: np.ndarray, advance: Callable[[int], None] = lambda _: None
    ) -> np.ndarray:
        """At each row, by values alone, in the threads of `using_threads`."""
        (found,) = _in_batches(self._values, points, advance)
        found = found + self._correction(points) if self._correction else found
        return np.where(found < np.inf, found, -np.inf)

    def _with_gradient(self, logp: Any) -> list[Any]:
        return [logp, pytensor.grad(logp, self._point, disconnected_inputs="ignore")]

    def with_gradients(self, points: np.ndarray) -> np.ndarray:
        """For each row, the log-density and then its gradient."""
        values, gradients = _in_batches(self._gradients(), points)
        return np.column_stack(self._with_correction(points, values, gradients))

    def _with_correction(self, points: np.ndarray, values: Any, gradients: Any) -> tuple[Any, Any]:
        if self._correction is None:
            return values, gradients
        return values + self._correction(points), gradients + self._correction.gradient(points)

    def __call__(self, point: np.ndarray, order: int = 1) -> Evaluation:
        """With the gradient, whatever the order."""
        (value,), (gradient,) = self._gradients()(point[None])
        value, gradient = self._with_correction(point, value, gradient)
        return Evaluation(float(value), gradient, NOTHING)

    def compiled(self) -> Callable[[np.ndarray], Sequence[Any]]:
        """The log-density and its gradient, for one thread at a time."""
        if len(self._n_nodes) > 1:
            return self
        swaps = {
            node.outputs[0]: ClusterLoglik(*self._structures(node))(*node.inputs)[0]
            for node in self._integrals
        }
        logp = graph_replace(self._logp, swaps) if self._n_nodes else self._logp
        if self._correction:
            logp += self._correction(self._point)
        return compile_graph([self._point], self._with_gradient(logp), trust_input=True)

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
        finer, *n_doubtful = _in_batches(self._finer(), points)
        return np.where(np.any(n_doubtful, axis=0), np.inf, finer)

    def in_doubt(self, point: np.ndarray) -> bool:
        return not np.isfinite(self.finer_log_densities(point[None])).all()


def _rewritten(graphs: list[Any]) -> list[Any]:
    with pytensor.config.change_flags(cxx=""):
        return rewrite_graph(clone_replace(graphs), include=REWRITES, exclude=ENDLESS, clone=False)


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
