"""The general rewrite: each log-density that reads the effects becomes a block of rows."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Sum

from pmglmm.bayes.graphs.values import is_elemwise, with_replaced
from pmglmm.bayes.marginalize.block import BlockGraph
from pmglmm.bayes.marginalize.latents import NORMALS, Latents
from pmglmm.bayes.marginalize.opened import Opened, kind_of
from pmglmm.bayes.marginalize.reading.sums import core_name
from pmglmm.bayes.marginalize.reading.trial import Origin, Refusal, Trial, has_op, is_copy
from pmglmm.bayes.ops.blocks import BlockFamily, BlockStructure, find_clusters
from pmglmm.bayes.ops.integrated import Integrated
from pmglmm.bayes.ops.op import RowClusters, cluster_loglik, fingerprint
from pmglmm.compiler.expressions import Density, variable
from pmglmm.covariance import STRUCTURES
from pmglmm.integration.choice import NodeChoice

MOST_EXACT, MOST_EFFECTS = 3, 10  # of a cluster; the kernel holds every pair's second derivative


class Joint:
    """Latent variables, the blocks that read them, and the clusters that those form."""

    def __init__(self, opened: Opened, rvs: Sequence[Any]) -> None:
        self.opened, self.trial = opened, opened.trial
        self.latents = latents = Latents(opened, rvs, NORMALS)
        self.blocks = [
            BlockGraph(latents, term, part)
            for term in latents.terms
            for part in _summands(self.trial, latents.inserted(opened.density(term)))
            if 0 not in self.trial.shape(part)
        ]
        if not any(block.uses for block in self.blocks):
            raise Refusal("No observed value depends on the effects.")
        n_responses = len(self.blocks)
        self.blocks += [BlockGraph(latents, rv, graph) for rv, graph in latents.corrections.items()]
        self.clusters = find_clusters([block.elements() for block in self.blocks])
        rows = np.bincount(np.concatenate(self.clusters.codes[:n_responses]))
        self.sizes = rows[(rows > 0) & (self.clusters.sizes[: len(rows)] > 0)]
        self.n_effects = self.clusters.n_effects

    def check(self, n_nodes: NodeChoice) -> None:
        """Raise if a cluster has more effects than that rule can integrate."""
        if self.n_effects <= (MOST_EXACT if n_nodes == "auto" else MOST_EFFECTS):
            return
        tying = max(self.blocks, key=lambda block: find_clusters([block.elements()]).n_effects)
        remedy = "Name the effects of one factor, and leave those of a crossed or outer one latent."
        if self.n_effects <= MOST_EFFECTS and len(self.sizes) > 1:
            remedy = "Name fewer, or give n_nodes=1 for Laplace's approximation."
        raise Refusal(
            f"{self.opened.describe(tying.term)} ties {self.n_effects:,} effects into one cluster, "
            f"and the exact integral serves up to {MOST_EXACT}. {remedy}"
        )

    def replacements(self, n_nodes: NodeChoice) -> dict[Any, Any]:
        """Each observed variable and potential's graph in the new model, or None to drop it."""
        self.check(n_nodes)
        opened, terms = self.opened, self.latents.terms
        loglik = self._loglik(n_nodes)
        restoration = opened.restoration(self.latents.forms)
        found: dict[Any, Any] = dict.fromkeys(terms)
        if terms[0] not in opened.observed:
            return found | {terms[0]: Integrated("Integrated", restoration)(loglik, loglik)}
        responses = [term for term in terms if term in opened.observed]
        for term, drawn in zip(responses, self._with_new_effects(responses), strict=True):
            first = term is terms[0]
            op = Integrated(f"Marginal{kind_of(term)}", restoration if first else None)
            found[term] = op(drawn, loglik if first else pt.zeros(()), opened.data(term))
        return found

    def _with_new_effects(self, responses: list[Any]) -> list[Any]:
        """The original graphs of draws, in which the latent variables have no name."""
        known: dict[Any, Any] = {}
        for rv in self.latents.rvs:
            node = rv.owner.clone_with_new_inputs(with_replaced(rv.owner.inputs, known))
            known[rv] = node.outputs[rv.index]
        nodes = [
            y.owner.clone_with_new_inputs(with_replaced(y.owner.inputs, known)) for y in responses
        ]
        drawn = [node.outputs[y.index] for node, y in zip(nodes, responses, strict=True)]
        for made in (*known.values(), *drawn):
            made.name = None
        return drawn

    def _loglik(self, n_nodes: NodeChoice) -> Any:
        blocks, q = self.blocks, self.n_effects
        aux = [graph for block in blocks for graph in block.aux.values()]
        width = max(len(block.predictors) for block in blocks)
        predictors = tuple(variable(f"eta[{k}]") for k in range(width))
        effects = tuple(variable(f"effect[{k}]") for k in range(q))
        names, first = tuple(variable(f"aux[{i}]") for i in range(len(aux))), 0
        densities: list[Density] = []
        layouts = []
        for block, slots in zip(blocks, self.clusters.slots, strict=True):
            layouts.append(layout := block.layout(slots))
            densities.append(block.density(layout, predictors, effects, names, first))
            first += len(block.aux)
        family: Any = BlockFamily(blocks[0].term.name, tuple(densities), q, width)
        term = STRUCTURES["diag"]("cluster", tuple(map(str, range(q))))
        structure = BlockStructure(
            family, (term,), (False,), (), False, n_nodes, layouts=tuple(layouts)
        )
        columns = [column for block in blocks for column in block.columns()]
        flat_aux = (
            pt.stack([pt.cast(x, "float64") for x in aux]) if aux else pt.constant(np.empty(0))
        )
        for block in blocks:
            flat_aux = block.reader.guarded(flat_aux)
        parameters = self.opened.closed([self._eta(structure, columns), flat_aux], as_data=True)
        return cluster_loglik(
            structure, parameters[0], pt.constant(np.ones(q)), parameters[1], columns
        )

    def _eta(self, structure: BlockStructure, columns: list[Any]) -> Any:
        """The predictors of all rows, and zeros for the rows that fill up clusters."""
        blocks, width = self.blocks, structure.family.n_predictors
        n_rows = sum(block.n_rows for block in blocks)
        if len(blocks) == 1:
            n_all = n_rows
        elif all(self.trial.source(column) is Origin.CONSTANT for column in columns):
            n_all = len(structure.read([self.trial.value(x) for x in columns])[0].y)
        else:
            n_all = RowClusters(structure)(fingerprint(columns), *columns).shape[0]
        if width == 0:
            return pt.zeros((n_all, 0), "float64")
        parts = [block.eta(width) for block in blocks]
        if not (isinstance(extra := n_all - n_rows, int) and extra == 0) and len(blocks) > 1:
            parts.append(pt.zeros((extra, width), "float64"))
        return pt.concatenate(parts) if len(parts) > 1 else parts[0]


def _summands(trial: Trial, total: Any) -> Iterator[Any]:
    """Tensors whose elements add up to those of `total`, with the sums over rows undone."""
    node = total.owner
    if not trial.moves(total) or node is None:
        yield total
    elif has_op(total, Sum | DimShuffle) or is_copy(total):
        yield from _summands(trial, node.inputs[0])
    elif not all(total.type.broadcastable):
        yield total
    elif is_elemwise(total, scalar.Add | scalar.Sub | scalar.Neg):
        for i, part in enumerate(node.inputs):
            minus = i == len(node.inputs) - 1 and not is_elemwise(total, scalar.Add)
            yield from (-x if minus else x for x in _summands(trial, part))
    elif core_name(node.op) == "Dot":
        yield node.inputs[0].squeeze(0) * node.inputs[1].squeeze(1)
    elif has_op(total, CheckAndRaise):
        yield from (node.op(x, *node.inputs[1:]) for x in _summands(trial, node.inputs[0]))
    elif (factor := _factor(trial, total)) is not None:
        (moving,) = filter(trial.moves, node.inputs)
        yield from (factor * x for x in _summands(trial, moving))
    else:
        yield total


def _factor(trial: Trial, total: Any) -> Any:
    """What multiplies the one input that reads the effects, or None."""
    inputs = total.owner.inputs
    others = [x.squeeze() for x in inputs if not trial.moves(x)]
    if len(others) == len(inputs) - 1 and is_elemwise(total, scalar.Mul):
        return pt.mul(*others, np.float64(1))
    if is_elemwise(total, scalar.TrueDiv) and not trial.moves(inputs[1]):
        return np.float64(1) / others[0]
    return None
