"""The PyTensor Ops of the marginal log-likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Second

from pmglmm.bayes.compat import Differentiable
from pmglmm.bayes.graphs.values import is_elemwise
from pmglmm.bayes.ops import numba_backend, slots, table
from pmglmm.bayes.ops.backends import register_backends
from pmglmm.bayes.ops.base import KernelOp
from pmglmm.bayes.ops.structure import SAME_SD, UNEVEN_SD, Structure


class Fingerprint(KernelOp):
    """Adds a vector to a hash. PyTensor folds it where the data are constant."""

    __props__ = ()
    under_jax = "changing data"

    def make_node(self, before: Any, salt: Any, column: Any) -> Apply:
        return Apply(self, [pt.as_tensor(x) for x in (before, salt, column)], [pt.lscalar()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        column = np.ascontiguousarray(inputs[2])
        key = slots.fingerprint(int(inputs[0]), int(inputs[1]), column.ctypes.data, column.nbytes)
        outputs[0][0] = np.array(key, dtype=np.int64)


def fingerprint(columns: Sequence[Any]) -> Any:
    key = pt.constant(0, dtype="int64")
    for i, column in sorted(enumerate(columns), key=lambda pair: not isinstance(pair[1], Constant)):
        salt = pt.constant(256 * i + ord(np.dtype(column.dtype).char), dtype="int64")
        key = Fingerprint()(key, salt, column)
    return key


class RowClusters(KernelOp):
    """Each row's independent cluster, from a fingerprint and its columns."""

    __props__ = ("structure",)
    under_jax = "changing data"

    def __init__(self, structure: Structure) -> None:
        self.structure = structure

    def make_node(self, key: Any, *columns: Any) -> Apply:
        return Apply(self, [key, *columns], [pt.lvector()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = table.find(self.structure, int(inputs[0]), inputs[1:]).codes.copy()


class ClusterLoglik(Differentiable, KernelOp):
    """`ClusterValues`, from `eta`, `scale`, `aux`, a fingerprint and its columns.

    The derivatives are outputs, so a log-density and its gradient share one call of the kernel.
    """

    __props__ = ("structure",)
    under_jax = "loglik"

    def __init__(self, structure: Structure) -> None:
        self.structure = structure

    def __str__(self) -> str:
        return f"ClusterLoglik{{{self.structure.family.name}}}"

    def make_node(self, eta: Any, scale: Any, aux: Any, key: Any, *columns: Any) -> Apply:
        eta, scale, aux = (pt.cast(x, "float64") for x in (eta, scale, aux))
        d_scale, d_aux = (pt.dmatrix(shape=(None, x.type.shape[-1])) for x in (scale, aux))
        outputs = [pt.dvector(), eta.type(), d_scale, d_aux, pt.lscalar()]
        return Apply(self, [eta, scale, aux, key, *columns], outputs)

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        integrator = table.find(self.structure, int(inputs[3]), inputs[4:])
        *arrays, n_doubtful = table.evaluate(self.structure, integrator, *inputs[:3])
        if n_doubtful and self.structure.warns:
            table.warn_of_doubt()
        for cell, values in zip(outputs, [*arrays, np.array(n_doubtful, np.int64)], strict=True):
            cell[0] = values

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i != 3] * 4 + [False] for i in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(c.type, DisconnectedType) for c in cotangents[1:4]):
            raise NotImplementedError(
                "The marginal likelihood has no second derivative in PyTensor. "
                "pmglmm.find_map gives the covariance at the mode."
            )
        weight, (_, d_eta, d_scale, d_aux, _) = cotangents[0], outputs
        if (common := _common_value(weight)) is not None:
            weight = by_row = common
        else:
            by_row = weight[RowClusters(self.structure)(*inputs[3:])]
            by_row = pt.shape_padright(by_row, d_eta.ndim - 1)

        def total(gradients: Any) -> Any:
            if weight.ndim == 0:
                return weight * gradients.sum(axis=0)
            return (weight[:, None] * gradients).sum(axis=0)

        d_scale = total(d_scale) if inputs[1].ndim == 1 else pt.shape_padright(weight) * d_scale
        data = [grad_not_implemented(self, i, inputs[i]) for i in range(4, len(inputs))]
        return [by_row * d_eta, d_scale, total(d_aux), DisconnectedType()(), *data]


register_backends(Fingerprint, numba_backend.compile_fingerprint)
register_backends(RowClusters, numba_backend.compile_row_clusters)
register_backends(ClusterLoglik, numba_backend.compile_cluster_loglik)


def _common_value(weight: Any) -> Any:
    """The scalar that fills a cotangent, as that of a sum does; or None."""
    if is_elemwise(weight, Second) and all(weight.owner.inputs[1].type.broadcastable):
        return weight.owner.inputs[1].squeeze()
    return None


def scale_by_cluster(structure: Structure, scale: Any, columns: Sequence[Any]) -> Any:
    """`scale` as an `Integrator` takes it, if it was given with a value per row."""
    if not structure.sd_by_row:
        return scale
    codes = RowClusters(structure)(fingerprint(columns), *columns)
    scale = pt.specify_shape(scale, (codes.shape[0], 1))
    some_row = pt.zeros(codes.max() + 1, dtype="int64")[codes].set(pt.arange(codes.shape[0]))
    uneven = pt.abs(scale[some_row[codes]] - scale) > SAME_SD * scale
    return CheckAndRaise(ValueError, UNEVEN_SD)(scale[some_row], ~uneven.any())


def cluster_loglik(
    structure: Structure, eta: Any, scale: Any, aux: Any, columns: Sequence[Any]
) -> Any:
    scale = scale_by_cluster(structure, scale, columns)
    return ClusterLoglik(structure)(eta, scale, aux, fingerprint(columns), *columns)[0]
