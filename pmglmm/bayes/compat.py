"""What differs between PyMC 5 with PyTensor 2, and PyMC 6 with PyTensor 3."""

from collections.abc import Iterator
from typing import Any

import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph import Op
from pytensor.tensor.elemwise import DimShuffle

from pmglmm.bayes.graphs import is_elemwise

PYTENSOR_3 = hasattr(Op, "pullback")


class DifferentiableOp(Op):
    """Subclasses define `pullback`, which PyTensor 2 calls `L_op`."""

    if not PYTENSOR_3:

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


def random_seed(rng: Any) -> tuple[Any, Any]:
    """The generator's next state, and a seed drawn from it."""
    if PYTENSOR_3:
        return pt.random.integers(0, 2**62, rng=rng, return_next_rng=True)
    return tuple(pt.random.integers(0, 2**62, rng=rng).owner.outputs)


def negative_binomial_parts(p: Any) -> Iterator[tuple[Any, list[Any]]]:
    """The readings of `p` as n / (mu + n) or sigmoid(log n - log mu): `mu`, and each `n`."""
    if is_elemwise(p, scalar.TrueDiv) and is_elemwise(total := p.owner.inputs[1], scalar.Add):
        mean, *rest = total.owner.inputs
        if len(rest) == 1:
            yield mean, [p.owner.inputs[0], *rest]
    elif is_elemwise(p, scalar.Sigmoid) and is_elemwise(odds := p.owner.inputs[0], scalar.Sub):
        log_n, log_mean = odds.owner.inputs
        if log_n.owner and isinstance(log_n.owner.op, DimShuffle):
            log_n = log_n.owner.inputs[0]
        if is_elemwise(log_n, scalar.Log) and is_elemwise(log_mean, scalar.Log):
            yield log_mean.owner.inputs[0], log_n.owner.inputs
