"""What each partition does in a fit with fixed effects. A problem in memory is one partition."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple
from uuid import UUID, uuid4

import numpy as np

from pmglmm.core.basis import Basis
from pmglmm.core.problem import Problem
from pmglmm.fitting.fixed.incidental import analytic_sums
from pmglmm.fitting.fixed.within import (
    Within,
    differences,
    reduced_to,
    within_clusters,
    within_outline,
)
from pmglmm.integration.fixed.conditional import conditional_likelihood
from pmglmm.integration.fixed.integrator import ProfileIntegrator, ProfileLikelihood
from pmglmm.integration.partitions.moments import Moments
from pmglmm.integration.partitions.problem import OnePart, Outline, Part, Parts, added


class Census(NamedTuple):
    """The clusters by their intercept, and the rows and trials of those with a finite one."""

    n_low: int
    n_high: int
    n_finite: int
    n_rows: int
    trials: float


def _integrator(part: Part) -> ProfileIntegrator:
    return ProfileIntegrator(part.problem.response, part.problem.terms[0], part.family)


def _census(integrator: ProfileIntegrator, side: np.ndarray) -> Census:
    finite = (side == 0).take(integrator.codes)
    counts = (np.count_nonzero(mask) for mask in (side < 0, side > 0, side == 0, finite))
    return Census._make([*counts, integrator.per_cluster(integrator.tiles.size) @ (side == 0)])


def _survey(part: Part) -> tuple[Census, Moments]:
    integrator = _integrator(part)
    side = integrator.side
    return _census(integrator, side), Moments.of(differences(part.problem, side == 0)[0])


@dataclass(frozen=True, eq=False)
class Preparation:
    """It gives a part's likelihood of the columns at `kept`, in their `basis`."""

    kept: np.ndarray
    basis: Basis
    conditional: bool
    # A likelihood starts from its last intercepts, so no fit may take over that of another.
    key: UUID = field(default_factory=uuid4)

    def _state(self) -> dict[str, Any]:
        return {"kept": self.kept, "basis": self.basis, "conditional": self.conditional}

    def likelihood(self, integrator: ProfileIntegrator, reduced: Problem) -> ProfileLikelihood:
        if self.conditional and not integrator.side.all():
            return conditional_likelihood(integrator, reduced)
        return integrator.over(reduced)

    def with_origin(self, part: Part) -> tuple[ProfileLikelihood, np.ndarray]:
        def make() -> tuple[ProfileLikelihood, np.ndarray]:
            integrator = _integrator(part)
            x, origin = differences(part.problem, integrator.side == 0)
            x = np.asfortranarray(x[:, self.kept])
            reduced = reduced_to(part.problem, x, self.kept, self.basis)
            return self.likelihood(integrator, reduced), origin[:, self.kept]

        return part.keep(self.key, make)

    def __call__(self, part: Part) -> ProfileLikelihood:
        return self.with_origin(part)[0]

    def analytic_sums(self, part: Part, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return analytic_sums(self(part), point)


def prepare_parts(
    problem: Problem, parts: Parts, conditional: bool
) -> tuple[Census, Within, Preparation]:
    """Count the clusters, and choose the columns that vary within them."""
    if isinstance(problem, Outline):
        counts, moments = zip(*parts.map(_survey), strict=True)
        within = within_outline(problem, Moments.pooled(moments))
        prepare = Preparation(within.kept, within.problem.basis, conditional)
        return Census(*added(counts)), within, prepare
    # With all rows at hand, one pass both chooses the columns and makes them.
    assert isinstance(parts, OnePart)
    integrator = _integrator(parts.part)
    side = integrator.side
    within = within_clusters(problem, side == 0)
    prepare = Preparation(within.kept, within.problem.basis, conditional)
    ready = prepare.likelihood(integrator, within.problem), within.origin
    parts.part.keep(prepare.key, lambda: ready)
    return _census(integrator, side), within, prepare


@dataclass(frozen=True, eq=False)
class InterceptTable:
    """`root @ root.T` is the covariance of `point`."""

    prepare: Preparation
    point: np.ndarray
    root: np.ndarray

    def __call__(self, part: Part) -> np.ndarray:
        """Each intercept at zero for the design's own columns, and its standard error.

        The variance is that of the GLM with dummies: the intercept's own, plus what it inherits
        from the other parameters.
        """
        likelihood, origin = self.prepare.with_origin(part)
        found, origin = likelihood.intercepts(self.point), self.prepare.basis.apply(origin)
        n_coef, finite = origin.shape[1], np.isfinite(found.value)
        inherited = found.slope @ self.root - origin @ self.root[:n_coef]
        with np.errstate(divide="ignore", over="ignore"):
            variance = 1 / np.abs(found.information) + np.einsum("ij,ij->i", inherited, inherited)
        value = found.value - origin @ self.point[:n_coef]
        return np.column_stack([value, np.where(finite, np.sqrt(variance), np.inf)])
