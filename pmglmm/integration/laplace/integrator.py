"""Laplace's approximation for any terms: crossed, nested, with slopes or interactions."""

import threading
from functools import cached_property
from typing import Any

import numpy as np

from pmglmm.compiler import LANES, pack, scratch_size
from pmglmm.core.problem import ClusterTerm, Problem, Response, is_linked
from pmglmm.families import Family
from pmglmm.integration.base import (
    COARSE,
    ClusterValues,
    Effects,
    Evaluation,
    Integrator,
    Likelihood,
    NativeCall,
)
from pmglmm.integration.laplace import kernel
from pmglmm.integration.laplace.conditional import ConditionalEffects
from pmglmm.integration.laplace.information import (
    boundary_curvature,
    precision_form,
    working_variates,
)
from pmglmm.integration.laplace.passes import rows, steps
from pmglmm.integration.laplace.structure import EffectStructure, connect, moved_predictors
from pmglmm.integration.laplace.workspace import JointMode, LaplaceWorkspace


class LaplaceIntegrator(Integrator):
    """Its independent clusters are the sets that rows connect."""

    description = "Laplace's approximation"
    refinable = False
    closed_form = False
    has_joint_mode = True

    def __init__(self, response: Response, terms: tuple[ClusterTerm, ...], family: Family) -> None:
        self.response, self.terms, self.family = response, terms, family
        self.linked = is_linked(terms)
        self.codes, self.labels = (
            (self.structure.codes, self.structure.labels) if self.linked else connect(terms)
        )
        if len(response.y) != len(self.codes):
            raise ValueError("Every row needs a cluster, and every cluster a row.")
        self.rows = rows.RowDensity(response, family.density, moved_predictors(terms))
        self.n_predictors, self.n_aux = len(self.rows.order), len(family.density.aux)
        self.n_scale = sum(term.covariance.n_scale for term in terms)
        self.has_coarse = self.n_predictors == 1 and not self.linked
        self._idle: list[Any] = []
        self.approximate = not self.closed_form

    @cached_property
    def structure(self) -> EffectStructure:
        if not self.linked:
            return EffectStructure(self.terms, (self.codes, self.labels))
        from pmglmm.integration.linked.structure import LinkedStructure

        return LinkedStructure(self.terms)

    @cached_property
    def _joint(self) -> Any:
        density, linear, padded = self.rows, self.family.linear, self.rows.padded
        has_others = self.n_aux or self.n_predictors > density.n_moved
        joint = steps.JointDensity(
            design=self.structure.design,
            links=self.structure.links,
            rows=padded,
            stride=padded.n_vectors * LANES,
            n_predictors=self.n_predictors,
            n_aux=self.n_aux,
            order=np.array(density.order, np.int64),
            constant=np.bincount(self.codes, density.constant()),
            linear=linear,
            expansion=density.address(rows.expansion),
            unmoved=density.address(rows.unmoved) if has_others else 0,
            skewness=0 if linear else density.address(rows.skewness),
            other_gradients=density.address(rows.other_gradients) if has_others else 0,
        )
        return pack(joint)

    def checked(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> tuple[Any, ...]:
        """As kernels take them: flat, and with the stride of `scale` after it."""
        eta, scale, aux = (np.ascontiguousarray(a, dtype=float).ravel() for a in (eta, scale, aux))
        n_eta, n = len(self.codes) * self.n_predictors, self.n_scale
        if (eta.size, aux.size) != (n_eta, self.n_aux) or scale.size not in (
            n,
            n * len(self.labels),
        ):
            raise ValueError(
                f"Expected {n_eta} values of eta, {n} of scale and {self.n_aux} of aux, but got "
                f"{eta.size}, {scale.size} and {aux.size}."
            )
        return eta, scale, n * (scale.size > n), aux

    def new_workspace(self) -> Any:
        if not self.linked:
            return LaplaceWorkspace(self._joint, self.structure.solver)
        from pmglmm.integration.linked.workspace import LinkedWorkspace

        return LinkedWorkspace(self._joint, self.structure)  # type: ignore[arg-type]

    def by_cluster(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1, level: int = 0
    ) -> ClusterValues:
        try:
            space = self._idle.pop()
        except IndexError:
            space = self.new_workspace()
        loglik, *gradients = space.run(self.checked(eta, scale, aux), order).values[:4]
        d_eta, d_scale, d_aux = (part[: None if order else 0].copy() for part in gradients)
        found = ClusterValues(loglik.copy(), d_eta, d_scale, d_aux)
        self._idle.append(space)
        return found

    def mode(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1
    ) -> JointMode:
        return self.new_workspace().run(self.checked(eta, scale, aux), order)

    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]:
        structure, scale = self.structure, np.asarray(scale, dtype=float)
        mode = self.mode(eta, scale, aux)
        if not mode.found:
            return [Effects(*np.full((3, t.n_clusters, t.n_effects), np.nan)) for t in self.terms]
        centres = structure.effects(scale, np.stack([mode.u, mode.u + mode.shift]))
        parts = (centres, structure.cholesky_factors(scale), structure.own_blocks(mode.inverse))
        return [
            Effects(centre[0], centre[1], np.sqrt(np.sum((factor @ block) * factor, axis=2)))
            for centre, factor, block in zip(*parts, strict=True)
        ]

    def conditional(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray
    ) -> ConditionalEffects:
        mode = self.mode(eta, scale, aux)
        return ConditionalEffects(self.structure, self.rows, mode, aux, self.family.linear)

    def sample_effects(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Per term, one draw of the effects given the data, (n_clusters, n_effects)."""
        u = self.conditional(eta, scale, aux).draw(rng, 1)[0]
        return self.structure.effects(np.asarray(scale, dtype=float), u)

    def left_out_predictor(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The mean and sd of each row's one predictor given the other rows, if there is a mode.

        It takes the row's own part out of the normal approximation, which for a Gaussian response
        is exact.
        """
        mode = self.mode(eta, scale, aux)
        if not mode.found:
            return None
        variance, (first,), (second,) = mode.variance, mode.first, mode.second
        # Skewness moves the mean from the mode. The row's own share of that goes with the row.
        shift = self.structure.spread(mode.zt, mode.shift) - mode.skew[0] * variance
        kept = 1 + second * variance
        return mode.eta[0] + (shift - first * variance) / kept, np.sqrt(variance / kept)

    def native(self) -> NativeCall | None:
        if self.linked or not self.structure.solver.exact:
            return None
        solver: Any = self.structure.solver
        task = pack(kernel.LaplaceTask(self._joint, solver, order=1, warm=0))
        size = scratch_size(steps.lay_out, self._joint)
        return NativeCall(kernel.by_cluster.address, task.words, size, task)

    def over(self, problem: Problem) -> Likelihood:
        return LaplaceLikelihood(self, problem)


class LaplaceLikelihood(Likelihood):
    """The coarse level has the same values, and the average information in place of a Hessian.

    On the thread that built it, each search for the mode starts from the last. Other threads start
    afresh, so that not even rounding depends on how they are scheduled.
    """

    integrator: LaplaceIntegrator

    def __init__(self, integrator: LaplaceIntegrator, problem: Problem) -> None:
        super().__init__(integrator, problem)
        self._has_information = integrator.n_predictors == 1 and not integrator.linked
        if self._has_information:
            self.working = self.working.with_design(x=np.asfortranarray(self.working.x))
        self._space = integrator.new_workspace()
        self._thread, self._warm = threading.get_ident(), False

    def mode(self, point: np.ndarray, order: int) -> JointMode:
        """It holds until this thread's next call."""
        return self.mode_at(self.split(point), order)

    def mode_at(self, inputs: tuple[np.ndarray, ...], order: int) -> JointMode:
        """The same at `eta`, one `scale` for all clusters, and `aux`."""
        integrator, (eta, scale, aux) = self.integrator, inputs
        if threading.get_ident() != self._thread:
            return integrator.mode(*inputs, order=order)
        warm, self._warm = self._warm, False
        mode = self._space.run((eta.ravel(), scale, 0, aux), order, warm)
        self._warm = mode.found and integrator.family.log_concave  # else the start picks the mode
        return mode

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        informed = order == 2 and level == COARSE and self._has_information
        if threading.get_ident() != self._thread and not informed:
            return super().__call__(point, order)
        mode = self.mode(point, order)
        found = self.total(mode.values, order)
        if informed and mode.found:
            return found._replace(hessian=-self._information(mode, point, found.gradient))
        return found

    def monte_carlo_error(self, point: np.ndarray) -> float:
        solver = self.integrator.structure.solver
        if solver.exact or not (mode := self.mode(point, 0)).found:
            return 0.0
        return solver.error(mode.factor)

    def _information(self, mode: JointMode, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        structure, n_coef = self.integrator.structure, self.problem.x.shape[1]
        own, weights = slice(n_coef, n_coef + structure.n_scale), -mode.second[0]
        score = structure.collect(structure.z, mode.first[0])
        variates = working_variates(structure, point[own], mode.u, score)
        information = np.zeros((own.stop, own.stop))
        for part, columns in ((slice(n_coef), self.working.x.T), (own, variates)):
            information[part, part] = precision_form(
                structure, mode.zt, mode.factor, weights, columns
            )
        information[own, own] /= 2
        information[own, own] += boundary_curvature(structure.terms, point[own], gradient[own])
        return information
