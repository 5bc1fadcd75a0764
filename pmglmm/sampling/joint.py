"""The exact posterior where quadrature cannot integrate every effect out, with the rest sampled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.fitting.optimisation.newton import hold, maximize
from pmglmm.fitting.optimisation.objective import DIFFERENCE_STEP
from pmglmm.integration.base import NOTHING, Evaluation, Likelihood
from pmglmm.integration.crossed.differences import LEVEL, Differences
from pmglmm.integration.crossed.given import GivenEffects, given_smaller_factors
from pmglmm.sampling.stages import Group, Quadratic, Stage, find_stages
from pmglmm.sampling.target import Target
from pmglmm.sampling.whitening import whiten

MAX_ROUNDS, DECREMENT = 4, 0.01  # of the search for a center, which need not be precise
NEAR = 3.0  # posterior sds, within which the curvature is taken to be the same
# With fewer clusters, integrating them out leaves a funnel between their `sd` and the intercept.
FEWEST_INTEGRATED = 8


class Unwhitened(NamedTuple):
    variables: np.ndarray
    log_density: float  # of the effects, with the log of the Jacobian
    pull_back: Callable[[np.ndarray], np.ndarray]  # a gradient, adding that of `log_density`


class SampledDensity:
    """Of the data and the parameters. Its variables are the given effects, and then the
    parameters' free coordinates less the center of `laplace`.
    """

    def __init__(self, laplace: Target, given: GivenEffects) -> None:
        self.laplace, self.given, self.n_effects = laplace, given, given.design.size
        self.size = self.n_effects + len(laplace.center)
        self._likelihood = Likelihood(given.integrator, laplace.objective.likelihood.problem)

    def __call__(self, variables: np.ndarray, level: int = 0) -> tuple[float, np.ndarray]:
        design, rest = self.given.design, self.laplace.at(variables[self.n_effects :])
        eta, scale, aux = self._likelihood.split(rest.point)
        found = self.given(design.add(eta, variables), scale, aux, level)
        d_point = self._likelihood.join(found.d_eta, found.d_scale, found.d_aux)
        gradient = [design.collect(found.d_eta), d_point @ rest.d_point + rest.gradient]
        return found.loglik + rest.log_density, np.concatenate(gradient)

    def start(self) -> np.ndarray:
        """The mode of the parameters and then of the effects, under Laplace's approximation."""
        moved = np.zeros(len(self.laplace.center))
        point = self._likelihood.split(self.laplace.at(moved).point)
        effects = self.laplace.objective.likelihood.integrator.effects(*point)
        return np.concatenate([self.given.join([one.mode for one in effects]), moved])

    def about(self, center: np.ndarray) -> Quadratic:
        n, shape = self.n_effects, (self.n_effects,) * 2
        eta, scale, aux = self._likelihood.split(self.laplace.at(center[n:]).point)
        point, effects = (self.given.design.add(eta, center), scale, aux), sparse.csr_array(shape)
        for rows, columns, values in Differences(self.given, point).information(point):
            effects += sparse.csr_array((values, (rows, columns)), shape)
        steps = DIFFERENCE_STEP * np.eye(self.size - n, self.size, n)
        falls = [self(center - step, LEVEL)[1] - self(center + step, LEVEL)[1] for step in steps]
        cross, own = np.split(np.array(falls) / (2 * DIFFERENCE_STEP), [n], axis=1)
        whole = sparse.block_array(
            [[effects, cross.T], [cross, sparse.csr_array(own)]], format="csr"
        )
        if not np.isfinite(whole.data).all():
            raise ValueError(
                "The posterior density is not finite near its mode. Check that the priors allow "
                "plausible values, and look for extreme offsets."
            )
        return Quadratic(center, self(center)[1], (whole + whole.T) / 2)


class JointTarget:
    """The density of z, which is near standard normal: that of each stage, and then of the scales
    of the sampled terms, on which all the stages depend.
    """

    def __init__(self, density: SampledDensity, center: np.ndarray) -> None:
        self.density, self.size, laplace, n = (
            density,
            density.size,
            density.laplace,
            density.n_effects,
        )
        self._blocks = [
            laplace.objective.coordinates.blocks[1 + i][:2] for i in density.given.given
        ]
        own = np.concatenate([np.arange(len(laplace.center))[own] for _, own in self._blocks])
        self._scales, self._root = own, np.linalg.qr(laplace.root[own].T, mode="r").T
        groups = [
            Group(term.places, term.covariance.cholesky(block(laplace.center[own]).point))
            for term, (block, own) in zip(density.given.terms, self._blocks, strict=True)
        ]
        parameters = np.setdiff1d(np.arange(n, self.size), n + self._scales)
        self._stages = find_stages(density.about(center), parameters, groups)
        self._order = np.concatenate([stage.places for stage in self._stages])
        self.n_staged = len(self._order)

    def _term(
        self, stage: Stage, x: np.ndarray, score: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, float, Callable[..., tuple[np.ndarray, np.ndarray]]]:
        """Its pull-back adds to the gradient in `free`, and returns those in `x` and `score`."""
        assert stage.term is not None
        (block, own), term = self._blocks[stage.term], self.density.given.terms[stage.term]
        scale, shape, rotation = block(free[own]), term.places.shape, stage.rotation
        factor = term.covariance.cholesky(scale.point)
        found = whiten(x.reshape(shape), score.reshape(shape), factor, stage.matrix)

        def pull_back(d_values: np.ndarray, d_free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            d_values = d_values.reshape(shape)
            d_x, d_score, d_factor = found.pull_back(
                d_values if rotation is None else rotation.T @ d_values
            )
            d_free[own] += d_factor[term.covariance.cells] @ scale.d_point
            return d_x.ravel(), d_score.ravel()

        effects = found.effects if rotation is None else rotation @ found.effects
        return effects.ravel(), found.log_density, pull_back

    def map(self, z: np.ndarray) -> Unwhitened:
        n, variables, staged = self.density.n_effects, np.zeros(self.size), np.empty(self.n_staged)
        variables[n + self._scales] = self._root @ z[self.n_staged :]
        free, total, first, steps = self.density.laplace.center + variables[n:], 0.0, 0, []
        for stage in self._stages:
            own = slice(first, first := first + len(stage.places))
            shift, back = stage.offset + stage.slope @ staged[: stage.slope.shape[1]], None
            if stage.term is None:
                staged[own] = shift + stage.matrix @ z[own]
            else:
                staged[own], log_density, back = self._term(stage, z[own], shift, free)
                total += log_density
            steps.append((stage, own, back))
        variables[self._order] = staged

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            d_z, d_staged, d_free = np.empty(self.size), gradient[self._order], gradient[n:].copy()
            for stage, own, back in reversed(steps):
                if back is None:
                    d_z[own], d_shift = d_staged[own] @ stage.matrix, d_staged[own]
                else:
                    d_z[own], d_shift = back(d_staged[own], d_free)
                d_staged[: stage.slope.shape[1]] += d_shift @ stage.slope
            d_z[self.n_staged :] = d_free[self._scales] @ self._root
            return d_z

        return Unwhitened(variables, total, pull_back)

    def with_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            mapped = self.map(z)
        except np.linalg.LinAlgError:  # at a scale so vast that H loses its identity
            return -np.inf, np.zeros(self.size)
        value, gradient = self.density(mapped.variables)
        return value + mapped.log_density, mapped.pull_back(gradient)

    def draws(self, z: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The parameters' values and each sampled term's effects. It overwrites the vast z."""
        for draw in np.ndindex(z.shape[:-1]):
            z[draw] = self.map(z[draw]).variables
        laplace, moved = self.density.laplace, z[..., self.density.n_effects :]
        free = laplace.center + moved.reshape(-1, moved.shape[-1])
        values = laplace.objective.coordinates.many(free).values.reshape(moved.shape)
        return values, [z[..., term.places] for term in self.density.given.terms]

    def climb(self) -> np.ndarray:
        """The mode in the z of the staged parameters. At a z of zero, the effects follow them."""
        z, moving = np.zeros(self.size), np.zeros(self.size, bool)
        moving[: self.n_staged] = self._order >= self.density.n_effects
        function = hold(lambda at, _: Evaluation(*self.with_gradient(at), NOTHING), z, moving)
        z[moving] = maximize(function, z[moving], DECREMENT, -np.eye(moving.sum())).free
        return z


def effects_to_sample(problem: Problem, family: Family) -> GivenEffects:
    """All but those of the largest factor, unless that is small too."""
    if max(term.n_clusters for term in problem.terms) < FEWEST_INTEGRATED:
        return GivenEffects(problem.response, problem.terms, family, ())
    return given_smaller_factors(problem.response, problem.terms, family)


def build_joint_target(laplace: Target, given: GivenEffects) -> JointTarget:
    """Quadrature moves the mode away from Laplace's, so the center follows it."""
    density = SampledDensity(laplace, given)
    target = JointTarget(density, density.start())
    for _ in range(MAX_ROUNDS if given.integrated else 0):
        peak = target.climb()
        target = JointTarget(density, target.map(peak).variables)
        if np.abs(peak).max() < NEAR:
            break
    return target
