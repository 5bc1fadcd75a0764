"""One effect per cluster, by quadrature."""

import math

import numpy as np

from pmglmm.compiler import aligned, scratch_size
from pmglmm.core.problem import Problem
from pmglmm.integration.base import Effects, Likelihood
from pmglmm.integration.effects.draws import check_drawn
from pmglmm.integration.effects.uniforms import addresses
from pmglmm.integration.intercept import kernels
from pmglmm.integration.intercept.draws import draw, draw_scratch
from pmglmm.integration.intercept.methods import InterceptMethods
from pmglmm.integration.intercept.totals.likelihood import InterceptLikelihood


class InterceptIntegrator(InterceptMethods):
    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]:
        moments = np.empty((len(self.labels), kernels.N_MOMENTS))
        kernel = kernels.moments.given(method=self.method(1))
        self.run(kernel, 1, self.inputs(eta, scale, aux), moments)
        mode, mean, sd = moments.T[:, :, None]
        if math.isinf(self.shape.mixing.variance):
            # A one-sided likelihood leaves one of the mixing density's tails as heavy as it was.
            side = np.empty((len(self.labels), 1))
            side[self.tiles.cluster, 0] = self.tiles.side
            unbounded = (side != 0) & (np.reshape(scale, (-1, 1)) > 0)
            mean = np.where(unbounded, np.copysign(np.inf, side), mean)
            sd = np.where(unbounded, np.inf, sd)
        return [Effects(mode, mean, sd)]

    def sample_effects(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        level, out = int(not self.refinable), np.empty(len(self.labels))
        task = self.prepared(level).task
        scratch = aligned(scratch_size(draw_scratch, task.source))
        kernel = draw.given(method=self.method(level))
        n_doubtful = kernel(task, *self.inputs(eta, scale, aux), scratch, out, *addresses(rng))
        check_drawn(out[:, None], self.labels)
        self.drew_in_doubt |= n_doubtful > 0
        return [out[:, None]]

    def over(self, problem: Problem) -> Likelihood:
        if self.integrand.shifts_eta:
            return InterceptLikelihood(self, problem)
        return super().over(problem)
