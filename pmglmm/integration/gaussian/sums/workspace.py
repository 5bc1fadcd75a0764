"""The space in which the kernels work on the sums."""

import ctypes
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from pmglmm.compiler import LANES, aligned, pack
from pmglmm.integration.gaussian.sums import kernels
from pmglmm.integration.gaussian.sums.algebra import in_vectors


@lru_cache(8)
def _corner(first: int, end: int) -> np.ndarray:
    """The places in a lower triangle, stored by rows, of a square on its diagonal."""
    own = np.arange(first, end)
    low, high = np.minimum(own, own[:, None]), np.maximum(own, own[:, None])
    return (high * (high + 1) // 2 + low).ravel()


class SumsWorkspace:
    """The kernel's arguments and results, for one thread at a time.

    `data` is the packed sums. With `n_free`, the divisor of sigma², that and the coefficients
    are profiled out.
    """

    def __init__(self, data: Any, n_free: float | None = None, reml: bool = False) -> None:
        sizes = data.source
        q, k, n, stride = sizes.n_lead, sizes.n_scale, sizes.n_columns, sizes.stride
        self._corner, n_changes = _corner(sizes.n_dense, n), in_vectors(n * (n + 1) // 2)
        lengths = {
            "weights": in_vectors(n),
            "mix": in_vectors(n),
            "value": 1,
            "gradient": in_vectors(k),
            "hessian": in_vectors(k * k),
            "solved": n * stride,
            "changes": (k + 1) * n_changes,
            "jacobian": k * in_vectors(k),
            "factor": in_vectors(sizes.slots.n**2),
            "slope": in_vectors(sizes.slots.n**2),
            "small": 2 * q * q,
            "whitened": (q + n) * q * sizes.n_tiles,
            "products": (q + n) * stride,
            "adjusted": (q + sizes.n_dense) * stride,
            "second": (k + 1) * in_vectors(k),
            "spare": in_vectors(n),
        }
        ends = list(accumulate(lengths.values()))
        space = aligned(ends[-1]).ravel()
        space.fill(0.0)
        parts = [space[a * LANES : b * LANES] for a, b in zip([0, *ends], ends, strict=False)]
        work = kernels.Work(sizes.n_dense if n_free is None else n, *parts)
        work.weights[: n - 1], work.weights[n - 1] = reml, 1.0 if n_free is None else n_free
        work.weights[: sizes.n_dense] = 1.0

        self.data, self.work, self._arrays = data, pack(work), work
        self.scale, self.mix, self.value = np.empty(k), work.mix[: n - sizes.n_dense], work.value
        self.gradient, self.hessian = work.gradient[:k], work.hessian[: k * k].reshape(k, k)
        self.hessian_in_covariance = work.second.reshape(k + 1, -1)[:k, :k]
        self.solved = work.solved.reshape(n, -1)[sizes.n_dense :, sizes.n_dense : n]
        self.dense_roots = work.solved.reshape(n, -1).diagonal()[: sizes.n_dense]  # of the pivots
        self._order = ctypes.c_int64()
        self._evaluate = kernels.evaluate.bind(data, self.work, self.scale, self._order)

    def evaluate(self, order: int) -> bool:
        """At `scale`. False if rounding prevails."""
        self._order.value = order
        return bool(self._evaluate())

    def changes(self) -> np.ndarray:
        """After order 2: N's part for X and y, for each value of the scale."""
        k, arrays = len(self.scale), self._arrays
        changes = arrays.changes.reshape(k + 1, -1)[:k].take(self._corner, axis=1)
        return (arrays.jacobian.reshape(k, -1)[:, :k] @ changes).reshape(k, *self.solved.shape)
