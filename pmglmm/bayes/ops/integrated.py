"""A response or a potential of a PyMC model whose effects `marginalize` has integrated out."""

from typing import Any

import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.graph.basic import equal_computations
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.raise_op import CheckAndRaise

from pmglmm.bayes.compat import Differentiable
from pmglmm.bayes.restoration import Restoration

OTHER_DATA = (
    "The response of a model from pmglmm.marginalize cannot be replaced. Use pm.set_data, or "
    "change the original model and marginalize it again."
)


class Integrated(Differentiable, MeasurableOp, Op):
    """Its value is its first input, and its log-density its second.

    A response's first input is the original's graph, with new effects, and its third is the data.
    Of responses that share effects, the first has the whole log-density, and the `restoration`.
    """

    view_map = {0: [0]}  # noqa: RUF012
    ndim_supp = 0

    def __init__(self, name: str, restoration: Restoration | None) -> None:
        self.name, self.restoration = name, restoration
        self._print_name = (name, f"\\operatorname{{{name}}}")

    def __str__(self) -> str:
        return self.name

    def make_node(self, value: Any, *rest: Any) -> Apply:
        return Apply(self, [value, *rest], [value.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = inputs[0]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i == 0] for i in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]


@_logprob.register(Integrated)
def _joint_loglik(
    op: Integrated, values: Any, _: Any, loglik: Any, data: Any, **kwargs: Any
) -> Any:
    if equal_computations([values[0]], [data]):
        return loglik.copy()
    return CheckAndRaise(ValueError, OTHER_DATA)(loglik, pt.eq(values[0], data).all())


@node_rewriter([Integrated])
def _only_its_value(fgraph: Any, node: Apply) -> list[Any]:
    return [node.inputs[0]]


optdb.register(
    "pmglmm_integrated",
    in2out(_only_its_value),
    "fast_run",
    "fast_compile",
    "minimum_compile",
    position=-1,
    overwrite_existing=True,
)
