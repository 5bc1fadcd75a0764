"""Fixed effects: each cluster's intercept is solved for, and so profiled out."""

from collections.abc import Callable
from operator import call
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmglmm.compiler import LANES, Kernel, aligned, pack, scratch_size
from pmglmm.core.problem import ClusterTerm, Problem, Response
from pmglmm.families import Family
from pmglmm.integration.base import NOTHING, Effects, Evaluation, Likelihood
from pmglmm.integration.fixed import kernels
from pmglmm.integration.sums.calls import compile_sums
from pmglmm.integration.sums.integrand import Loading
from pmglmm.integration.tiles.integrator import TiledIntegrator
from pmglmm.integration.tiles.layout import RUN_ROWS, lay_out, lay_out_design
from pmglmm.integration.tiles.parts import cut_tiles
from pmglmm.parallel.threads import share


class Intercepts(NamedTuple):
    """Per cluster. One that is one-sided has an infinite `value`, and zero for the rest."""

    value: np.ndarray
    information: np.ndarray  # given the other parameters
    slope: np.ndarray  # (n_clusters, size of the point): the derivatives of `value`


def lone_intercept(terms: tuple[ClusterTerm, ...], what: str) -> ClusterTerm:
    """The only term, which `what` needs to be an intercept."""
    if len(terms) != 1 or not terms[0].is_intercept:
        found = ", ".join(f"{name}|{term.factor}" for term in terms for name in term.names)
        raise ValueError(
            f"{what} needs a model whose only effect is one intercept, as in (1|g), but this one "
            f"has {found or 'none'}. Keep one intercept; a factor with few levels can be a "
            "predictor instead."
        )
    return terms[0]


def check_family(family: Family) -> None:
    if family.has_categories and not family.ordered:
        reason = "a cluster would need an intercept for each category"
    elif family.ordered:
        reason = "the intercepts and the thresholds could all shift together"
    elif family.n_predictors > 1:
        reason = "the bias of its intercepts would pass into the formulas of its other parameters"
    elif not family.log_concave:
        reason = "a cluster's likelihood can have several peaks, or none"
    else:
        return
    raise ValueError(
        f'effects="fixed" does not serve family="{family.name}" with link="{family.link}": '
        f'{reason}. Use effects="random".'
    )


class ProfileIntegrator(TiledIntegrator):
    """Each cluster's log-likelihood at its best intercept. Its `scale` is empty."""

    has_coarse = False
    part_rows = RUN_ROWS

    def __init__(self, response: Response, term: ClusterTerm, family: Family) -> None:
        lone_intercept((term,), 'effects="fixed"')
        check_family(family)
        method = kernels.LOG_RATIO if family.tuned == "poisson" else kernels.SEARCH
        self._lay_out(response, term, family, method)
        self.description = "none: each cluster's intercept is estimated, and profiled out"

    def _lay_out(self, response: Response, term: ClusterTerm, family: Family, method: int) -> None:
        super().__init__(response, (term,), family, 1, [Loading(0, has_z=False)], n_scale=0)
        self.tiles = lay_out(self.integrand, response, term.codes, term.n_clusters)
        sums = compile_sums(
            self.integrand, "rows", "scores", "finish", *["movement"] * bool(self.n_aux)
        )
        zero_limit = int(family.discrete and not self.n_aux)
        self.task = kernels.ProfileTask(
            self.tiles, sums, method, family.eta_scale(response), zero_limit
        )

    def _prepare(self, level: int) -> tuple[Kernel, Any, int]:
        return kernels.by_cluster, self.task, scratch_size(kernels.profile_scratch, self.task, 0)

    def inputs(self, eta: Any, scale: Any, aux: Any) -> tuple[Any, ...]:
        return super().inputs(eta, (), aux)

    def per_cluster(self, tiled: np.ndarray) -> np.ndarray:
        """Values of shape (n_tiles, LANES, ...), in the order of the clusters' codes."""
        place = np.empty(len(self.labels), dtype=np.int64)
        place[self.tiles.cluster.ravel()] = np.arange(self.tiles.cluster.size)
        return tiled.reshape(self.tiles.cluster.size, *tiled.shape[2:]).take(place, axis=0)

    @property
    def side(self) -> np.ndarray:
        """Per cluster, -1 or 1 if its intercept is infinite, else 0."""
        return self.per_cluster(self.tiles.side)

    def new_state(self, p: int) -> np.ndarray:
        state = aligned(self.tiles.end_tile * (kernels.FALL + p + self.n_aux))
        state.fill(np.nan)
        return state

    def read_state(self, state: np.ndarray) -> Intercepts:
        found = self.per_cluster(state.reshape(self.tiles.end_tile, -1, LANES).transpose(0, 2, 1))
        side = self.side
        value = np.where(side == 0, found[:, kernels.INTERCEPT], np.copysign(np.inf, side))
        return Intercepts(value, found[:, kernels.INFORMATION], -found[:, kernels.FALL :])

    def intercepts(self, eta: np.ndarray, aux: np.ndarray) -> Intercepts:
        """Their `slope` is in `aux` alone."""
        (eta, _, _, aux), state = self.inputs(eta, (), aux), self.new_state(0)
        scratch, totals = (
            aligned(self.prepared(0).scratch),
            np.empty(kernels.n_totals(0, self.n_aux)),
        )
        kernels.total(pack(self.task), 1, eta, None, 0, aux, scratch, state, totals)
        return self.read_state(state)

    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]:
        """The intercepts, with the standard errors that they would have if `eta` were known."""
        found = self.intercepts(eta, aux)
        with np.errstate(divide="ignore"):
            se = 1 / np.sqrt(np.abs(found.information))
        return [Effects(found.value[:, None], found.value[:, None], se[:, None])]

    def over(self, problem: Problem) -> "ProfileLikelihood":
        return ProfileLikelihood(self, problem)


class PooledIntegrator(ProfileIntegrator):
    """The plain GLM, in which every effect is zero."""

    def __init__(self, response: Response, family: Family) -> None:
        codes = np.zeros(len(response.y), dtype=np.int64)
        self._lay_out(response, ClusterTerm("", codes, pd.RangeIndex(1)), family, kernels.POOLED)
        self.description = "none: there are no effects"


class ProfileLikelihood(Likelihood):
    """Starts each search from where the last one ended, so only one caller at a time may use it."""

    integrator: ProfileIntegrator

    def __init__(self, integrator: ProfileIntegrator, problem: Problem) -> None:
        super().__init__(integrator, problem)
        p, n_aux, offset = problem.x.shape[1], integrator.n_aux, problem.offset
        self._parts = [
            pack(integrator.task._replace(tiles=run))
            for run in cut_tiles(integrator.tiles, RUN_ROWS)
        ]
        self._point = np.empty(p + n_aux)
        self._sums = np.empty((len(self._parts), kernels.n_totals(p, n_aux)))
        self._state, self._lower = integrator.new_state(p), np.tril_indices(p)
        self._p, self._state_is_current = p, False
        self._inputs = (
            None if offset is None else np.ascontiguousarray(offset, dtype=float),
            lay_out_design(integrator.tiles, problem.x, problem.basis),
            *(p, self._point),
        )
        self._outputs = [
            (aligned(scratch_size(kernels.profile_scratch, integrator.task, p)), self._state, sums)
            for sums in self._sums
        ]
        self._calls: dict[int, list[Callable[[], int]]] = {}

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        self._point[:], self._state_is_current = point, order > 0
        if order not in self._calls:
            self._calls[order] = [
                kernels.total.bind(part, order, *self._inputs, *outputs)
                for part, outputs in zip(self._parts, self._outputs, strict=True)
            ]
        share(call, self._calls[order])
        sums = self._sums.sum(axis=0)
        end, hessian = kernels.GRADIENT + len(point), NOTHING
        if order == 2:
            hessian = np.empty((self._p, self._p))
            hessian[self._lower] = hessian.T[self._lower] = sums[end:]
        return Evaluation(float(sums[kernels.LOGLIK]), sums[kernels.GRADIENT : end], hessian)

    def intercepts(self, point: np.ndarray) -> Intercepts:
        if not (self._state_is_current and np.array_equal(point, self._point)):
            self(point, 1)
        return self.integrator.read_state(self._state)
