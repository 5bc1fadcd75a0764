"""Laplace's approximation for any terms: crossed, nested, with slopes or interactions."""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmglmm.families import Family
from pmglmm.integration.laplace import elimination, kernel
from pmglmm.integration.laplace.information import (
    boundary_curvature,
    precision_form,
    working_variates,
)
from pmglmm.integration.laplace.row_terms import Rows, row_kernels
from pmglmm.integration.laplace.structure import Structure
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


class Workspace:
    """The arrays of one evaluation at a time, and calls on them that cost little to repeat."""

    def __init__(self, integrator: "LaplaceIntegrator") -> None:
        n, n_sets, at = len(integrator.codes), len(integrator.labels), integrator.at
        self._n_scale, shape = integrator.n_scale, integrator.structure.pattern.z.shape
        self.eta, self.scale = np.empty(n), np.empty(n_sets * self._n_scale)
        self.aux, self.room = np.empty(integrator.n_aux), aligned(integrator.n_room).ravel()
        d_scale, d_aux = np.empty((n_sets, self._n_scale)), np.empty((n_sets, self.aux.size))
        self.mode = Mode(
            ClusterValues(np.empty(n_sets), np.empty(n), d_scale, d_aux),
            eta=self.room[at.eta : at.eta + n],
            terms=self.room[at.terms : at.spare].reshape(4, -1)[:, :n],
            u=self.room[at.u : at.gradient],
            zt=self.room[at.zt : at.solved].reshape(shape),
            factor=self.room[at.factor : at.inverse],
            inverse=self.room[at.inverse :],
            solved=self.room[at.solved : at.u].reshape(shape),
            shift=self.room[at.step : at.factor],
        )
        self._calls: dict[tuple[int, int, bool], Callable[[], int]] = {}

    def run(
        self,
        bind: Callable[..., Callable[[], int]],
        inputs: tuple[np.ndarray, np.ndarray, np.ndarray],
        order: int,
        warm: bool = False,
    ) -> Mode:
        """At `eta`, `scale` and `aux`. If `warm`, the search starts from the last mode found."""
        eta, scale, aux = (np.asarray(values).ravel() for values in inputs)
        sizes = (self._n_scale, self.scale.size)
        if eta.size != self.eta.size or scale.size not in sizes or aux.size != self.aux.size:
            raise ValueError(
                f"Expected {self.eta.size} values of eta, {self._n_scale} of scale and "
                f"{self.aux.size} of aux, but got {eta.size}, {scale.size} and {aux.size}."
            )
        self.eta[:], self.scale[: scale.size], self.aux[:] = eta, scale, aux
        key = (self._n_scale * (scale.size > self._n_scale), min(order, 1), warm)
        if key not in self._calls:
            self._calls[key] = bind(self, *key)
        if not self._calls[key]() and warm:
            return self.run(bind, inputs, order)
        return self.mode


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
        self._idle: list[Workspace] = []
        self._planning = threading.Lock()
        self._planned: Packed | None = None

        pattern = self.structure.pattern
        self._padded = padded = -(-pattern.n_rows // LANES) * LANES
        sizes = [padded, 4 * padded, 5 * padded, *[pattern.z.size] * 2, *[pattern.n_all] * 3]
        ends = np.cumsum([0, *sizes, *[pattern.n_cells + 1] * 2]).tolist()
        self.at, self.n_room = kernel.Room(*ends[:-1]), ends[-1] // LANES + 1

    @property
    def _plan(self) -> Packed:
        """Made once: calls hold only its addresses, so a second must never replace it."""
        with self._planning:
            self._planned = self._planned or self._make_plan()
            return self._planned

    def _make_plan(self) -> Packed:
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
        return pack(kernel.Plan(words, rows, constant, linear, self.at, calls))

    def bind_general(
        self, space: Workspace, stride: int, order: int, warm: bool
    ) -> Callable[[], int]:
        """The kernel's call on the arrays of `space`."""
        loglik, d_eta, d_scale, d_aux, _ = space.mode.values
        inputs = (self._plan.words, space.eta, space.scale, stride, space.aux, space.room)
        outputs = (loglik, d_eta if order else None, d_scale, d_aux)
        return kernel.integrate.bind(*inputs, *outputs, int(warm))

    bind = bind_general  # for a call that need only fill `Mode.values`

    def by_cluster(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1, level: int = 0
    ) -> ClusterValues:
        try:
            space = self._idle.pop()
        except IndexError:
            space = Workspace(self)
        loglik, *gradients = space.run(self.bind, (eta, scale, aux), order).values[:4]
        d_eta, d_scale, d_aux = (part[: None if order else 0].copy() for part in gradients)
        found = ClusterValues(loglik.copy(), d_eta, d_scale, d_aux)
        self._idle.append(space)
        return found

    def mode(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1) -> Mode:
        return Workspace(self).run(self.bind_general, (eta, scale, aux), order)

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
        return NativeCall(kernel.by_cluster.address, words, self.n_room, (self._plan, self))

    def over(self, problem: Problem) -> Likelihood:
        return LaplaceLikelihood(self, problem)


class LaplaceLikelihood(Likelihood):
    """The coarse level has the same values, and the average information in place of a Hessian.

    On the thread that built it, each search for the mode starts from the last. Other threads start
    afresh, so that not even rounding depends on how they are scheduled.
    """

    integrator: LaplaceIntegrator
    _x: np.ndarray

    def __init__(self, integrator: LaplaceIntegrator, problem: Problem) -> None:
        super().__init__(integrator, problem)
        self._x = np.asfortranarray(problem.basis.apply(problem.x))
        self._thread, self._space, self._warm = threading.get_ident(), Workspace(integrator), False

    def mode(self, point: np.ndarray, order: int) -> Mode:
        """It holds until this thread's next call."""
        integrator, inputs = self.integrator, self.split(point)
        if threading.get_ident() != self._thread:
            return integrator.mode(*inputs, order=order)
        warm, self._warm = self._warm, False
        mode = self._space.run(integrator.bind_general, inputs, order, warm)
        self._warm = mode.found and integrator.family.log_concave  # else the start picks the mode
        return mode

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        informed = order == 2 and level == COARSE
        if threading.get_ident() != self._thread and not informed:
            return super().__call__(point, order)
        mode = self.mode(point, order)
        found, gradient, hessian = mode.values, np.empty(0), NOTHING
        if order > 0:
            parts = (found.d_eta @ self._x, found.d_scale.sum(axis=0), found.d_aux.sum(axis=0))
            gradient = np.concatenate(parts)
        if informed and mode.found:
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
        information[own, own] += boundary_curvature(
            structure.pattern.scale_cell, point[own], gradient[own]
        )
        return information
