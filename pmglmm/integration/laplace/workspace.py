"""The arrays of one evaluation of Laplace's approximation at a time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler import ScratchViews, aligned, pack, scratch_size
from pmglmm.integration.base import ClusterValues
from pmglmm.integration.laplace import kernel
from pmglmm.integration.laplace.passes import steps

# With more rows and cells than this, Python takes the steps. It then answers Ctrl-C between them.
LARGE = 300_000


class JointMode(NamedTuple):
    """The effects' joint mode, and what is known there. The arrays are views of scratch space.

    Those of the rows have the predictors, in the order of `RowDensity`, or their pairs first.
    """

    values: ClusterValues
    eta: np.ndarray  # with the effects
    first: np.ndarray  # derivatives of the weighted log-density
    second: np.ndarray
    u: np.ndarray
    links: np.ndarray
    zt: np.ndarray
    factor: np.ndarray
    # These need order 1.
    inverse: np.ndarray
    d_second: np.ndarray
    skew: np.ndarray
    shift: np.ndarray  # from the mode of u towards its mean, to first order in the skewness

    @property
    def found(self) -> bool:
        return math.isfinite(self.values.loglik[0])

    @property
    def variance(self) -> np.ndarray:
        """Of each row's sum of effects, in the first predictor that has any."""
        return 2 * self.d_second[0]


class LaplaceWorkspace:
    def __init__(self, joint: Any, solver: Any) -> None:
        self._joint, self._solver, d = joint, solver, joint.design
        self._scratch = aligned(scratch_size(steps.lay_out, joint))
        self._state = at = steps.lay_out(ScratchViews(self._scratch), joint)
        shape = (d.n_rows,) if joint.n_predictors == 1 else (d.n_rows, joint.n_predictors)
        self._inputs = (np.empty(shape).ravel(), np.empty(d.n_sets * d.n_scale), at.aux)
        shapes = (d.n_sets, shape, (d.n_sets, d.n_scale), (d.n_sets, joint.n_aux))

        def by_row(values: np.ndarray) -> np.ndarray:
            return values.reshape(-1, joint.stride)[:, : d.n_rows]

        self.mode = JointMode(
            values=ClusterValues(*map(np.empty, shapes)),  # type: ignore[arg-type]
            eta=by_row(at.eta),
            first=by_row(at.first),
            second=by_row(at.second),
            u=at.u,
            links=at.links,
            zt=at.zt.reshape(d.n_entries, d.n_rows),
            factor=at.factor,
            inverse=at.inverse,
            d_second=by_row(at.d_second),
            skew=by_row(at.skew),
            shift=at.step,
        )
        self._calls: dict[tuple[int, int, bool], Callable[[], Any]] = {}

    def _bind(self, scale_stride: int, order: int, warm: bool) -> Callable[[], Any]:
        (eta, scale, aux), out = self._inputs, self.mode.values[:4]
        if self._joint.stride + self._solver.n_cells > LARGE or not self._solver.exact:
            inputs = (eta, scale, scale_stride, aux)
            at: Any = pack(self._state)
            call = partial(
                kernel.approximate, self._joint, self._solver, at, inputs, out, order, warm
            )
            return np.errstate(all="ignore")(call)
        task = pack(kernel.LaplaceTask(self._joint, self._solver, order, warm))
        return kernel.by_cluster.bind(task, eta, scale, scale_stride, aux, self._scratch, *out)

    def run(self, inputs: tuple[Any, ...], order: int, warm: bool = False) -> JointMode:
        """At checked `inputs`. If `warm`, the search starts from the last mode found."""
        eta, scale, scale_stride, aux = inputs
        own_eta, own_scale, own_aux = self._inputs
        own_eta[:], own_scale[: scale.size], own_aux[:] = eta, scale, aux
        key = (scale_stride, min(order, 1), warm)
        if key not in self._calls:
            self._calls[key] = self._bind(*key)
        self._calls[key]()
        return self.run(inputs, order) if warm and not self.mode.found else self.mode
