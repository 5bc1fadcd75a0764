"""Fixed effects: each cluster's intercept is solved for, and so profiled out."""

from collections.abc import Callable
from operator import call
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmglmm.core.problem import ClusterTerm, Problem, Response
from pmglmm.families import Family
from pmglmm.families.binomial import Binomial
from pmglmm.families.poisson import Poisson
from pmglmm.integration.base import (
    NOTHING,
    ClusterValues,
    Effects,
    Evaluation,
    Integrator,
    Likelihood,
    NativeCall,
)
from pmglmm.kernels import profile as kernel
from pmglmm.kernels.family_calls import family_calls
from pmglmm.likelihood.layout import lay_out, lay_out_design
from pmglmm.likelihood.parts import cut_tiles
from pmglmm.parallel.threads import share
from pmglmm.simd import LANES, aligned, pack

PART_ROWS = 32_768  # about half a millisecond, which repays waking a thread


class Intercepts(NamedTuple):
    """Per cluster. One that is one-sided has an infinite `value`, and zero for the rest."""

    value: np.ndarray
    information: np.ndarray  # given the other parameters
    slope: np.ndarray  # (n_clusters, size of the point): the derivatives of `value`


def lone_intercept(terms: tuple[ClusterTerm, ...], what: str) -> ClusterTerm:
    """The only term, which `what` needs to be an intercept."""
    if len(terms) != 1 or terms[0].z is not None:
        found = ", ".join(f"{name}|{term.factor}" for term in terms for name in term.names)
        raise ValueError(
            f"{what} needs a model whose only effect is one intercept, as in (1|g), but this one "
            f"has {found or 'none'}. Keep one intercept; a factor with few levels can be a "
            "predictor instead."
        )
    return terms[0]


def _check_family(family: Family) -> None:
    if family.response_kind == "categories":
        reason = "a cluster would need an intercept for each category"
    elif any(aux.support == "ordered" for aux in family.aux):
        reason = "the intercepts and the thresholds could all shift together"
    elif not family.log_concave:
        reason = "a cluster's likelihood can have several peaks, or none"
    else:
        return
    raise ValueError(
        f'effects="fixed" does not serve family="{family.name}" with link="{family.link}": '
        f'{reason}. Use effects="random".'
    )


class ProfileIntegrator(Integrator):
    """Each cluster's log-likelihood at its best intercept. Its `scale` is empty."""

    description = "none: each cluster's intercept is estimated, and profiled out"
    refinable = has_coarse = False

    def __init__(self, response: Response, term: ClusterTerm, family: Family) -> None:
        lone_intercept((term,), 'effects="fixed"')
        _check_family(family)
        method = kernel.LOG_RATIO if type(family) is Poisson else kernel.SEARCH
        self._lay_out(response, term, family, method)

    def _lay_out(self, response: Response, term: ClusterTerm, family: Family, method: int) -> None:
        self.response, self.terms, self.family = response, (term,), family
        self.codes, self.labels = term.codes, term.labels
        self.tiles = lay_out(response, term.codes, term.n_clusters, family)
        self.n_aux = len(family.aux_labels)
        self.plan = kernel.Plan(
            self.tiles,
            family_calls(family),
            self.n_aux,
            method,
            family.eta_scale(response),
            int(isinstance(family, Binomial | Poisson) and not self.n_aux),
        )
        self.packed = pack(self.plan)

    def per_cluster(self, tiled: np.ndarray) -> np.ndarray:
        """Values of shape (n_tiles, LANES, ...), in the order of the clusters' codes."""
        place = np.empty(len(self.labels), dtype=np.int64)
        place[self.tiles.cluster.ravel()] = np.arange(self.tiles.cluster.size)
        return tiled.reshape(self.tiles.cluster.size, *tiled.shape[2:]).take(place, axis=0)

    @property
    def side(self) -> np.ndarray:
        """Per cluster, -1 or 1 if its intercept is infinite, else 0."""
        return self.per_cluster(self.tiles.side)

    def room(self, p: int) -> int:
        return kernel.room_needed(self.tiles.max_rows, p, self.n_aux)

    def new_state(self, p: int) -> np.ndarray:
        state = aligned(self.tiles.n_tiles * (kernel.FALL + p + self.n_aux))
        state.fill(np.nan)
        return state

    def read_state(self, state: np.ndarray) -> Intercepts:
        found = self.per_cluster(state.reshape(self.tiles.n_tiles, -1, LANES).transpose(0, 2, 1))
        side = self.side
        value = np.where(side == 0, found[:, kernel.INTERCEPT], np.copysign(np.inf, side))
        return Intercepts(value, found[:, kernel.INFORMATION], -found[:, kernel.FALL :])

    def _run(
        self, eta: np.ndarray, aux: np.ndarray, order: int, *outputs: np.ndarray | None
    ) -> None:
        eta, aux = (np.ascontiguousarray(a, dtype=float).ravel() for a in (eta, aux))
        if eta.size != self.codes.size or aux.size != self.n_aux:
            raise ValueError(
                f"Expected {self.codes.size} values of eta and {self.n_aux} of aux, "
                f"but got {eta.size} and {aux.size}."
            )
        room = aligned(self.room(0))
        kernel.profile(self.packed.words, order, eta, None, 0, None, aux, room, *outputs)

    def by_cluster(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1, level: int = 0
    ) -> ClusterValues:
        n_rows, n = len(self.codes), len(self.labels)
        shapes = (n, n_rows * order, (n * order, 0), (n * order, self.n_aux))
        loglik, d_eta, d_scale, d_aux = (np.empty(shape) for shape in shapes)
        self._run(eta, aux, order, None, None, loglik, d_eta, d_aux)
        return ClusterValues(loglik, d_eta, d_scale, d_aux)

    def intercepts(self, eta: np.ndarray, aux: np.ndarray) -> Intercepts:
        """Their `slope` is in `aux` alone."""
        state = self.new_state(0)
        self._run(eta, aux, 1, state, None, None, None, None)
        return self.read_state(state)

    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]:
        """The intercepts, with the standard errors that they would have if `eta` were known."""
        found = self.intercepts(eta, aux)
        with np.errstate(divide="ignore"):
            se = 1 / np.sqrt(np.abs(found.information))
        return [Effects(found.value[:, None], found.value[:, None], se[:, None])]

    def native(self) -> NativeCall:
        entry = pack(kernel.Entry(kernel.profile.address, self.packed.words))
        return NativeCall(kernel.by_cluster.address, entry.words, self.room(0), self.packed)

    def over(self, problem: Problem) -> "ProfileLikelihood":
        return ProfileLikelihood(self, problem)


class PooledIntegrator(ProfileIntegrator):
    """The plain GLM, in which every effect is zero."""

    description = "none: there are no effects"

    def __init__(self, response: Response, family: Family) -> None:
        codes = np.zeros(len(response.y), dtype=np.int64)
        self._lay_out(response, ClusterTerm("", codes, pd.RangeIndex(1)), family, kernel.POOLED)


class ProfileLikelihood(Likelihood):
    """Starts each search from where the last one ended, so only one caller at a time may use it."""

    integrator: ProfileIntegrator

    def __init__(self, integrator: ProfileIntegrator, problem: Problem) -> None:
        super().__init__(integrator, problem)
        p, n_aux, offset = problem.x.shape[1], integrator.n_aux, problem.offset
        self._parts = cut_tiles(integrator.packed, PART_ROWS)
        self._point = np.empty(p + n_aux)
        self._sums = np.empty((len(self._parts), kernel.n_sums(p, n_aux)))
        self._state, self._lower = integrator.new_state(p), np.tril_indices(p)
        self._p, self._state_is_current = p, False
        self._inputs = (
            None if offset is None else np.ascontiguousarray(offset, dtype=float),
            lay_out_design(integrator.tiles, problem.x, problem.basis),
            *(p, self._point[:p], self._point[p:]),
        )
        self._outputs = [
            (aligned(integrator.room(p)), self._state, sums, None, None, None)
            for sums in self._sums
        ]
        self._calls: dict[int, list[Callable[[], int]]] = {}

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        self._point[:], self._state_is_current = point, order > 0
        if order not in self._calls:
            self._calls[order] = [
                kernel.profile.bind(part.words, order, *self._inputs, *outputs)
                for part, outputs in zip(self._parts, self._outputs, strict=True)
            ]
        share(call, self._calls[order])
        sums = self._sums.sum(axis=0)
        end, hessian = kernel.GRADIENT + len(point), NOTHING
        if order == 2:
            hessian = np.empty((self._p, self._p))
            hessian[self._lower] = hessian.T[self._lower] = sums[end:]
        return Evaluation(float(sums[kernel.LOGLIK]), sums[kernel.GRADIENT : end], hessian)

    def intercepts(self, point: np.ndarray) -> Intercepts:
        if not (self._state_is_current and np.array_equal(point, self._point)):
            self(point, 1)
        return self.integrator.read_state(self._state)
