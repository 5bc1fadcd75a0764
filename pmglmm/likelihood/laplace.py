"""Laplace's approximation for any terms: crossed, nested, with slopes or interactions."""

import threading
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmglmm.families import Family
from pmglmm.kernels import elimination
from pmglmm.kernels import laplace as kernel
from pmglmm.kernels.row_terms import Rows, row_kernels
from pmglmm.likelihood.base import (
    COARSE,
    NOTHING,
    ClusterValues,
    Effects,
    Evaluation,
    Integrator,
    Likelihood,
    NativeCall,
)
from pmglmm.likelihood.information import boundary_curvature, precision_form, working_variates
from pmglmm.likelihood.structure import Structure
from pmglmm.problem import ClusterTerm, Problem, Response
from pmglmm.simd import LANES, aligned, pack
from pmglmm.simd.compiler import Packed


class Mode(NamedTuple):
    """The effects' joint mode, and what is known there. The arrays are views of scratch space."""

    values: ClusterValues
    eta: np.ndarray  # with the effects
    terms: np.ndarray  # (4, n_rows): each row's weighted log-density and three derivatives
    u: np.ndarray
    zt: np.ndarray
    factor: np.ndarray
    # These need order 1.
    inverse: np.ndarray
    solved: np.ndarray
    shift: np.ndarray  # from the mode of u towards its mean, to first order in the skewness

    @property
    def found(self) -> bool:
        return bool(np.isfinite(self.values.loglik[0]))

    @property
    def variance(self) -> np.ndarray:
        """Of each row's sum of effects."""
        return np.einsum("ej,ej->j", self.zt, self.solved)


class LaplaceIntegrator(Integrator):
    description = "Laplace's approximation"
    refinable = False
    has_coarse = True

    def __init__(self, response: Response, terms: tuple[ClusterTerm, ...], family: Family) -> None:
        self.response, self.terms, self.family = response, terms, family
        self.structure = Structure(terms)
        if len(response.y) != self.structure.n_rows:
            raise ValueError("Every row needs a cluster, and every cluster a row.")
        self.codes, self.labels = self.structure.codes, self.structure.labels
        self.n_aux, self.n_scale = len(family.aux_labels), self.structure.pattern.n_scale
        self._per_thread = threading.local()

        pattern = self.structure.pattern
        self._padded = padded = -(-pattern.n_rows // LANES) * LANES
        sizes = [padded, 4 * padded, 5 * padded, *[pattern.z.size] * 2, *[pattern.n_all] * 3]
        ends = np.cumsum([0, *sizes, *[pattern.n_cells + 1] * 2]).tolist()
        self._at, self._n_room = kernel.Room(*ends[:-1]), ends[-1] // LANES + 1

    @cached_property
    def _plan(self) -> Packed:
        response, n_rows = self.response, len(self.codes)
        trials = 1.0 if response.trials is None else response.trials
        weights = 1.0 if response.weights is None else response.weights
        columns = np.empty((3, self._padded))
        for column, values in zip(columns, (response.y, trials, weights), strict=True):
            column[:n_rows] = values
        columns[:, n_rows:] = columns[:, :1] * [[1], [1], [0]]
        constant = np.bincount(self.codes, weights * self.family.constant(response.y, trials))
        in_eta, in_aux = row_kernels(self.family.formulas)
        algebra = [getattr(elimination, name).address for name in kernel.Calls._fields[:-2]]
        calls = kernel.Calls._make([*algebra, in_eta.address, self.n_aux and in_aux.address])
        rows, linear = Rows(self._padded // LANES, self.n_aux, *columns), int(self.family.linear)
        words = self.structure.words
        return pack(kernel.Plan(words, rows, constant, linear, self._at, calls))

    def new_room(self) -> np.ndarray:
        return aligned(self._n_room).ravel()

    def checked(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, int, np.ndarray]:
        """A kernel's `eta`, `scale`, `scale_stride` and `aux`."""
        eta, scale, aux = (np.ascontiguousarray(a, dtype=float).ravel() for a in (eta, scale, aux))
        sizes = (self.n_scale, self.n_scale * len(self.labels))
        if eta.size != self.codes.size or scale.size not in sizes or aux.size != self.n_aux:
            raise ValueError(
                f"Expected {self.codes.size} values of eta, {self.n_scale} of scale and "
                f"{self.n_aux} of aux, but got {eta.size}, {scale.size} and {aux.size}."
            )
        return eta, scale, self.n_scale * (scale.size > self.n_scale), aux

    def _outputs(self, order: int) -> ClusterValues:
        n = len(self.labels)
        shapes = (n, len(self.codes) * order, (n * order, self.n_scale), (n * order, self.n_aux))
        return ClusterValues(*map(np.empty, shapes), 0)  # type: ignore

    def _run(
        self, inputs: tuple[np.ndarray, ...], order: int, room: np.ndarray, warm: bool
    ) -> ClusterValues:
        out = self._outputs(order)
        outputs = (out.loglik, out.d_eta if order else None, out.d_scale, out.d_aux)
        arguments = (self._plan.words, *self.checked(*inputs), room, *outputs)
        if not (warm and kernel.integrate(*arguments, 1)):
            kernel.integrate(*arguments, 0)
        return out

    def by_cluster(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1, level: int = 0
    ) -> ClusterValues:
        if not hasattr(self._per_thread, "room"):
            self._per_thread.room = self.new_room()
        return self._run((eta, scale, aux), min(order, 1), self._per_thread.room, False)

    def mode(
        self,
        eta: np.ndarray,
        scale: np.ndarray,
        aux: np.ndarray,
        *,
        order: int = 1,
        room: np.ndarray | None = None,
        warm: bool = False,
    ) -> Mode:
        """If `warm`, the search starts from a mode that was found in the same `room`."""
        room = self.new_room() if room is None else room
        values = self._run((eta, scale, aux), order, room, warm)
        at, n, shape = self._at, len(self.codes), self.structure.pattern.z.shape
        return Mode(
            values,
            eta=room[at.eta : at.eta + n],
            terms=room[at.terms : at.spare].reshape(4, -1)[:, :n],
            u=room[at.u : at.gradient],
            zt=room[at.zt : at.solved].reshape(shape),
            factor=room[at.factor : at.inverse],
            inverse=room[at.inverse :],
            solved=room[at.solved : at.u].reshape(shape),
            shift=room[at.step : at.factor],
        )

    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]:
        structure, scale = self.structure, np.asarray(scale, dtype=float)
        mode = self.mode(eta, scale, aux)
        if not mode.found:
            return [Effects(*np.full((3, *p.places.shape), np.nan)) for p in structure.placed]
        centres = structure.effects(scale, np.stack([mode.u, mode.u + mode.shift]))
        parts = (centres, structure.cholesky_factors(scale), structure.own_blocks(mode.inverse))
        return [
            Effects(centre[0], centre[1], np.sqrt(np.sum((factor @ block) * factor, axis=2)))
            for centre, factor, block in zip(*parts, strict=True)
        ]

    def native(self) -> NativeCall:
        words = np.concatenate([[kernel.integrate.address], self._plan.words])
        return NativeCall(kernel.by_cluster.address, words, self._n_room, (self._plan, self))

    def over(self, problem: Problem) -> Likelihood:
        return LaplaceLikelihood(self, problem)


class LaplaceLikelihood(Likelihood):
    """Starts each search for the mode from the last. The coarse level has the same values, and
    the average information in place of a Hessian.
    """

    integrator: LaplaceIntegrator
    _x: np.ndarray

    def __init__(self, integrator: LaplaceIntegrator, problem: Problem) -> None:
        super().__init__(integrator, problem)
        self._x = np.asfortranarray(problem.basis.apply(problem.x))
        self._per_thread = threading.local()

    def mode(self, point: np.ndarray, order: int) -> Mode:
        """It holds until this thread's next call."""
        state, integrator = self._per_thread, self.integrator
        if not hasattr(state, "room"):
            state.room, state.warm = integrator.new_room(), False
        warm, state.warm = state.warm, False
        mode = integrator.mode(*self.split(point), order=order, room=state.room, warm=warm)
        state.warm = mode.found and integrator.family.log_concave  # else the start picks the mode
        return mode

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        mode = self.mode(point, min(order, 1))
        found, gradient, hessian = mode.values, np.empty(0), NOTHING
        if order > 0:
            parts = (found.d_eta @ self._x, found.d_scale.sum(axis=0), found.d_aux.sum(axis=0))
            gradient = np.concatenate(parts)
        if order == 2 and level == COARSE and mode.found:
            hessian = -self._information(mode, point, gradient)
        return Evaluation(float(found.loglik.sum()), gradient, hessian)

    def _information(self, mode: Mode, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        structure, n_coef = self.integrator.structure, self.problem.x.shape[1]
        own, weights = slice(n_coef, n_coef + self.integrator.n_scale), -mode.terms[2]
        score = structure.collect(structure.pattern.z, mode.terms[1])
        variates = working_variates(structure, point[own], mode.u, score)
        information = np.zeros((own.stop, own.stop))
        for part, columns in ((slice(n_coef), self._x.T), (own, variates)):
            information[part, part] = precision_form(
                structure, mode.zt, mode.factor, weights, columns
            )
        information[own, own] /= 2
        information[own, own] += boundary_curvature(structure, point[own], gradient[own])
        return information
