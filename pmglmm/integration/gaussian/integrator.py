"""A Gaussian response with the identity link and normal effects, in closed form."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pmglmm.families import Family
from pmglmm.integration.gaussian import kernel as normal_intercept
from pmglmm.integration.laplace.integrator import LaplaceIntegrator, Workspace
from pmglmm.likelihood.base import Likelihood, NativeCall
from pmglmm.problem import ClusterTerm, Problem, Response
from pmglmm.simd import LANES, pack
from pmglmm.simd.compiler import Packed


class GaussianIntegrator(LaplaceIntegrator):
    """The integrand is a normal density, so Laplace's formula is its integral."""

    description = "exact, in closed form"

    def __init__(self, response: Response, terms: tuple[ClusterTerm, ...], family: Family) -> None:
        super().__init__(response, terms, family)
        self.has_coarse = self._lone_intercept is None

    @cached_property
    def _lone_intercept(self) -> Packed | None:
        """The data of the kernel for one intercept, if that is the only effect."""
        if len(self.terms) > 1 or self.terms[0].z is not None:
            return None
        y, weights = self.response.y, self.response.weights
        weights = np.ones(len(y)) if weights is None else weights
        y, weights = (np.ascontiguousarray(values, dtype=float) for values in (y, weights))
        codes, size = self.structure.pattern.codes, np.bincount(self.codes, weights)
        return pack(normal_intercept.Data(len(y), len(size), codes, y, weights, size))

    def bind(self, space: Workspace, stride: int, order: int, warm: bool) -> Callable[[], int]:
        if (data := self._lone_intercept) is None:
            return self.bind_general(space, stride, order, warm)
        inputs = (data.words, space.eta, space.scale, stride, space.aux, space.room)
        return normal_intercept.by_cluster.bind(*inputs, *space.mode.values[:4])

    def native(self) -> NativeCall:
        if (data := self._lone_intercept) is None:
            return super().native()
        room = len(self.labels) // LANES + 1
        return NativeCall(normal_intercept.by_cluster.address, data.words, room, data)

    def over(self, problem: Problem) -> Likelihood:
        return super().over(problem) if self._lone_intercept is None else Likelihood(self, problem)
