"""What differs between PyMC 5 with PyTensor 2, and PyMC 6 with PyTensor 3."""

from typing import Any

import pytensor.tensor as pt
from pytensor.graph import Op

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
