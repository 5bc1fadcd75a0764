"""Our Ops under JAX: callbacks to the kernel, with its gradient as the reverse-mode rule."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.graph import Constant
from pytensor.link.jax.dispatch import jax_funcify

from pmglmm.bayes.graphs.running import run_node
from pmglmm.bayes.ops import table
from pmglmm.bayes.ops.base import KernelOp


def _result(shape: tuple[int, ...], dtype: Any) -> jax.ShapeDtypeStruct:
    """Under floatX=float32, JAX has no 64-bit types."""
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))


def callback(function: Callable[..., Any], shapes: Any, *inputs: Any) -> Any:
    """`function` works in double precision, whatever JAX's is."""

    def widen(array: Any) -> np.ndarray:
        return np.asarray(array, dtype=float if array.dtype.kind == "f" else None)

    def on_host(*arrays: Any) -> Any:
        found = function(*map(widen, arrays))
        return jax.tree.map(lambda values, like: np.asarray(values, like.dtype), found, shapes)

    return jax.pure_callback(on_host, shapes, *inputs, vmap_method="sequential")


def _changing_data(op: Any, **kwargs: Any) -> Any:
    raise NotImplementedError(
        "JAX must know the number of clusters when it compiles, so the response and the groups "
        'cannot be pm.Data here. Use nuts_sampler="numpyro" or "blackjax", which fix the data, or '
        "pymc.model.transform.optimization.freeze_dims_and_data(model)."
    )


def _cluster_loglik(op: Any, node: Any, **kwargs: Any) -> Any:
    if not all(isinstance(x, Constant) for x in node.inputs[3:]):
        _changing_data(op)
    key, *columns = (x.data for x in node.inputs[3:])
    integrator = table.find(op.structure, int(key), columns)
    n = len(integrator.labels)

    def on_host(eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> tuple[np.ndarray, ...]:
        found = table.evaluate(op.structure, integrator, eta, scale, aux)
        if found.n_doubtful and op.structure.warns:
            table.warn_of_doubt()
        return *found[:4], np.array(found.n_doubtful, dtype=np.int64)

    def forward(eta: Any, scale: Any, aux: Any) -> Any:
        sizes = ((n,), eta.shape, (n, scale.shape[-1]), (n, aux.size))
        shapes = [_result(size, np.float64) for size in sizes]
        found = callback(on_host, (*shapes, _result((), np.int64)), eta, scale, aux)
        return found, found[1:4]

    def backward(gradients: Any, cotangents: Any) -> Any:
        weight, (d_eta, d_scale, d_aux) = cotangents[0], gradients
        d_scale = weight @ d_scale if node.inputs[1].ndim == 1 else weight[:, None] * d_scale
        return (weight[integrator.codes] * d_eta.T).T, d_scale, weight @ d_aux

    values = jax.custom_vjp(lambda *parameters: forward(*parameters)[0])
    values.defvjp(forward, backward)

    def cluster_loglik(eta: Any, scale: Any, aux: Any, *data: Any) -> Any:
        return values(*map(jnp.asarray, (eta, scale, aux)))

    return cluster_loglik


def _draw(op: Any, node: Any, **kwargs: Any) -> Any:
    def draw(*inputs: Any) -> Any:
        shape = _result(inputs[1].shape[:1], node.outputs[0].dtype)
        return callback(lambda *arrays: run_node(node, arrays)[0], shape, *inputs)

    return draw


TRANSLATIONS: dict[str, Callable[..., Any]] = {
    "changing data": _changing_data,
    "loglik": _cluster_loglik,
    "draw": _draw,
}


@jax_funcify.register(KernelOp)
def _translate(op: KernelOp, **kwargs: Any) -> Any:
    return TRANSLATIONS[op.under_jax](op, **kwargs)
