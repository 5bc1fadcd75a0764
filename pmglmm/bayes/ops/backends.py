"""Tell PyTensor's backends of an Op. Its own module does so, since a worker may import no other."""

from collections.abc import Callable
from typing import Any

from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key


def register_backends(kind: type, under_numba: Callable[..., Any]) -> None:
    register_funcify_and_cache_key(kind)(under_numba)
    rewrite = in2out(node_rewriter([kind])(_meet_jax))
    optdb.register(f"pmglmm_{kind.__name__}", rewrite, "jax", position=100, overwrite_existing=True)


def _meet_jax(fgraph: Any, node: Any) -> None:
    """Rewrites nothing. It runs when a graph is bound for JAX, which is imported no sooner."""
    from pmglmm.bayes.ops.jax_backend import callback

    # An unpickled function is not rewritten again, so this reference makes it import the module.
    fgraph.pmglmm_jax = callback
