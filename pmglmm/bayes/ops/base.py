"""What all of our Ops share."""

from typing import ClassVar

from pytensor.graph import Op


class KernelOp(Op):
    """An Op that calls out to the package. JAX's backend serves it without knowing its class."""

    under_jax: ClassVar[str]  # a key of `jax_backend.TRANSLATIONS`
