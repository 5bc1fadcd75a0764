"""The posterior as a sampler sees it: in coordinates whitened by the curvature at its mode."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.fitting.marginal import find_optimum
from pmglmm.fitting.optimisation.blocks import LARGEST_LOG, Mapped
from pmglmm.fitting.optimisation.coordinates import build_coordinates
from pmglmm.fitting.optimisation.newton import factor_hessian
from pmglmm.fitting.optimisation.objective import Objective
from pmglmm.fitting.priors import Prior
from pmglmm.fitting.starts import first_point
from pmglmm.integration.base import TOTAL_TOLERANCE, Likelihood
from pmglmm.integration.choice import NodeChoice
from pmglmm.integration.partitions.problem import integrator_of
from pmglmm.parallel.threads import share
from pmglmm.sampling.interpolation import Polynomial, interpolate

N_CHECKED = 12  # draws, besides the extremes of each scale, on which a finer rule is tried
N_COMPARED = 32  # draws on which a polynomial is compared with the density
WIDEST = 3.0  # in free coordinates; a curvature that suggests more is too flat to trust
# What a polynomial may cost. Its terms take a time that grows with their cube, so many need much
# data to repay them, and each point takes as long as a few draws.
FEW_TERMS, MOST_TERMS, ROWS_PER_TERM, DRAWS_PER_POINT = 500, 2_000, 5, 3


class PriorPart(NamedTuple):
    """The likelihood's point, and the prior density of the free coordinates, with derivatives."""

    point: np.ndarray
    d_point: np.ndarray
    log_density: float
    gradient: np.ndarray


def _logliks(likelihood: Likelihood, points: np.ndarray, level: int) -> np.ndarray:
    return np.array([likelihood(point, 0, level).value for point in points])


def _logliks_with_gradients(likelihood: Likelihood, points: np.ndarray, level: int) -> np.ndarray:
    """As rows. A value that is in doubt is NaN."""
    found = (likelihood(point, 1, level) for point in points)
    return np.array([[np.nan if one.n_doubtful else one.value, *one.gradient] for one in found])


@dataclass(frozen=True)
class Target:
    """The density of z, where the free coordinates are `center + root @ z`."""

    objective: Objective
    prior: Prior
    center: np.ndarray
    root: np.ndarray
    # Where it covers z, it stands for the likelihood, and for the prior too if that is smooth.
    polynomial: Polynomial | None = None

    @property
    def size(self) -> int:
        return len(self.center)

    def free(self, z: np.ndarray) -> np.ndarray:
        return self.center + z @ self.root.T

    @property
    def _fitted_level(self) -> int:
        """A finer rule where there is one, which leaves a polynomial all the error."""
        return int(self.objective.likelihood.integrator.refinable)

    def log_densities(self, z: np.ndarray, level: int = 0) -> np.ndarray:
        """At each row of z."""
        found = np.full(len(z), np.nan) if self.polynomial is None else self.polynomial(z)[0]
        outside = np.isnan(found)
        lacks_prior = outside | (not self.prior.is_smooth)
        if lacks_prior.any():
            with np.errstate(all="ignore"):
                values, points, log_det = self.objective.coordinates.many(self.free(z[lacks_prior]))
                points = points[outside[lacks_prior]]
                found[outside] = self.objective.likelihood.summed(_logliks, points, level)
                found[lacks_prior] += self.prior.many(values) + log_det
        return np.where(np.isnan(found), -np.inf, found)

    def with_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        if self.polynomial is not None:
            (value,), (gradient,) = self.polynomial(z[None])
            if not math.isnan(value):
                if self.prior.is_smooth:
                    return value, gradient
                rest = self.at(self.root @ z)
                return value + rest.log_density, gradient + rest.gradient @ self.root
        rest = self.at(self.root @ z)
        found = self.objective.likelihood(rest.point, 1)
        gradient = found.gradient @ rest.d_point + rest.gradient
        return found.value + rest.log_density, gradient @ self.root

    def interpolated(self, n_draws: int, batch: int) -> "Target":
        """With a polynomial, if one is exact and repays its fit over so many draws."""
        likelihood = self.objective.likelihood

        def evaluate(z: np.ndarray) -> list[list[float]]:
            with np.errstate(all="ignore"):
                rests, rows = [self.at(self.root @ one) for one in z], []
                points = np.array([rest.point for rest in rests])
                found = likelihood.summed(_logliks_with_gradients, points, self._fitted_level)
                for rest, own in zip(rests, found, strict=True):
                    value, gradient = own[0], own[1:] @ rest.d_point
                    if self.prior.is_smooth:
                        value, gradient = value + rest.log_density, gradient + rest.gradient
                    rows.append([value, *gradient @ self.root])
            return rows

        def function(z: np.ndarray) -> np.ndarray:
            return np.vstack(share(evaluate, np.split(z, range(batch, len(z), batch))))

        axes = self.root / np.linalg.norm(self.root, axis=1, keepdims=True)  # of each parameter
        most_terms = min(max(likelihood.problem.n_rows // ROWS_PER_TERM, FEW_TERMS), MOST_TERMS)
        found = interpolate(function, axes, n_draws // DRAWS_PER_POINT, most_terms)
        return replace(self, polynomial=found)

    def holds_on(self, draws: np.ndarray) -> bool:
        """Whether any polynomial gave the density itself, on evenly spaced draws of z."""
        if self.polynomial is None:
            return True
        z = draws.reshape(-1, self.size)
        z = z[~np.isnan(self.polynomial(z)[0])]
        if not len(z):
            return True
        z = z[np.linspace(0, len(z) - 1, N_COMPARED).astype(int)]
        right = replace(self, polynomial=None).log_densities(z, self._fitted_level)
        return bool(np.abs(self.log_densities(z) - right).max() < TOTAL_TOLERANCE)

    def at(self, moved: np.ndarray) -> PriorPart:
        """At free coordinates that are so far from the center."""
        if (at := self._at_center) is None:
            at = self.objective.coordinates(self.center + moved)
            log_prior, d_prior = self.prior(at.values)
            gradient = d_prior @ at.d_values + at.d_log_det
            return PriorPart(at.point, at.d_point, log_prior + at.log_det, gradient)
        curved = self.objective.coordinates.curved
        d_change = np.exp(np.minimum(moved * curved, LARGEST_LOG))
        change = np.where(curved, d_change, moved)
        log_prior, d_prior = self.prior(at.values + at.d_values @ change)
        return PriorPart(
            at.point + at.d_point @ change,
            at.d_point * d_change,
            log_prior + at.log_det + at.d_log_det @ moved,
            d_prior @ at.d_values * d_change + at.d_log_det,
        )

    @cached_property
    def _at_center(self) -> Mapped | None:
        """Where every block is linear or exponential, the map anywhere follows from this one.

        It is that at the center, with the exponentials' own part taken out.
        """
        coordinates = self.objective.coordinates
        if not all(block.linear or block.exponential for block, _, _ in coordinates.blocks):
            return None
        at, curved = coordinates(self.center), coordinates.curved
        return at._replace(
            values=at.values - at.d_values @ curved, point=at.point - at.d_point @ curved
        )

    def values(self, z: np.ndarray) -> np.ndarray:
        """The parameters' values, for any array of z along its last axis."""
        return self.objective.coordinates.many(
            self.free(z.reshape(-1, z.shape[-1]))
        ).values.reshape(z.shape)

    @property
    def log_constant(self) -> float:
        """Added to the log-density, it makes the integral over z the marginal likelihood."""
        mapped = self.objective.coordinates(self.center)
        return (
            np.linalg.slogdet(mapped.d_values)[1] - mapped.log_det + np.linalg.slogdet(self.root)[1]
        )

    def integration_error(self, values: np.ndarray) -> float:
        """The most that a finer rule changes the log-likelihood, on typical and extreme draws."""
        if not self.objective.likelihood.integrator.refinable:
            return 0.0
        coordinates, values = self.objective.coordinates, values.reshape(-1, values.shape[-1])
        scales = values[:, coordinates.parameters.slices["coef"].stop :]
        spaced = np.linspace(0, len(values) - 1, N_CHECKED).astype(int)
        finer, worst = replace(self.objective, level=1), 0.0
        for draw in values[np.unique([*spaced, *scales.argmin(axis=0), *scales.argmax(axis=0)])]:
            free = coordinates.free(draw)
            used, check = self.objective(free, 0), finer(free, 0)
            worst = max(worst, np.inf if used.n_doubtful else abs(used.value - check.value))
        return worst


def narrowed(root: np.ndarray) -> np.ndarray:
    return root / np.maximum(np.abs(root).max(axis=0, initial=0.0) / WIDEST, 1.0)


def build_target(problem: Problem, family: Family, prior: Prior, n_nodes: NodeChoice) -> Target:
    coordinates = build_coordinates(problem, family, prior.bounds)
    likelihood = integrator_of(problem, family, n_nodes).over(problem)
    objective = Objective(likelihood, coordinates, prior, True)
    mode, _ = find_optimum(objective, first_point(objective))
    if not np.isfinite(mode.hessian).all():
        raise ValueError(
            "The posterior density is not finite where the search for its mode began or led. "
            "Check that the priors allow plausible values, and look for extreme offsets."
        )
    return Target(objective, prior, mode.free, narrowed(factor_hessian(mode.hessian).root))
