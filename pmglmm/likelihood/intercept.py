"""One random intercept per cluster, by quadrature."""

import math
from functools import cache, cached_property
from typing import Any

import numpy as np

from pmglmm.core.problem import ClusterTerm, Problem, Response
from pmglmm.families import Family
from pmglmm.families.binomial import Binomial
from pmglmm.families.mirrored import MIRRORED
from pmglmm.integration.base import (
    COARSE,
    ClusterValues,
    Effects,
    Integrator,
    Likelihood,
    NativeCall,
)
from pmglmm.kernels import intercept as kernel
from pmglmm.kernels.family_calls import FamilyCalls, family_calls
from pmglmm.kernels.logit_hermite import logit_hermite
from pmglmm.kernels.logit_rule import logit_trapezoid
from pmglmm.kernels.mirrored_rule import mirrored_rule
from pmglmm.kernels.rules import USUAL_DEPTH
from pmglmm.kernels.tiles import Tiles
from pmglmm.likelihood.layout import lay_out
from pmglmm.mixing import get_mixing
from pmglmm.simd import aligned, pack
from pmglmm.simd.compiler import Packed

# A cluster errs by about 0.3 exp(-depth), always the same way. With this margin over the log of
# their number, the total errs by a fifth of its tolerance.
DEPTH_MARGIN = 7.5
COARSE_DEPTH = 8.0
DEPTH_PER_LEVEL = 4.0  # so each level errs 50 times less than the one below


@cache
def hermite_table(n_nodes: int) -> np.ndarray:
    """Gauss-Hermite abscissae x, and then the logs of their weights plus x²/2."""
    x, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    return np.concatenate([x, np.log(weights) + x * x / 2])


def describe_nodes(n_nodes: int) -> str:
    if n_nodes == 1:
        return "Laplace's approximation"
    return f"adaptive Gauss-Hermite quadrature with {n_nodes} nodes"


def _shortcut(link: str | None, n_nodes: int) -> int:
    """The address of the shortcut for Bernoulli clusters with this link and rule, or 0."""
    if link == "logit":
        return (logit_hermite if n_nodes else logit_trapezoid).address
    return mirrored_rule(MIRRORED[link]).address if link else 0


class InterceptIntegrator(Integrator):
    has_coarse = True

    def __init__(
        self, response: Response, term: ClusterTerm, family: Family, n_nodes: int | None
    ) -> None:
        """`n_nodes` is that of Gauss-Hermite, or None for the accurate rule."""
        self.response, self.terms, self.family, self.n_nodes = response, (term,), family, n_nodes
        self.codes, self.labels = term.codes, term.labels
        self.refinable = n_nodes is None
        self.description = describe_nodes(n_nodes) if n_nodes else "exact, by adaptive quadrature"
        self.n_aux = len(family.aux_labels)
        self._plans: dict[int, Packed] = {}

    @cached_property
    def tiles(self) -> Tiles:
        return lay_out(self.response, self.codes, len(self.labels), self.family)

    @cached_property
    def _calls(self) -> FamilyCalls:
        return family_calls(self.family)

    def plan(self, level: int) -> Packed:
        """The kernel's `Plan` for a level of accuracy."""
        if level not in self._plans:
            self._plans.setdefault(level, self.plan_for(self.tiles, level))
        return self._plans[level]

    def plan_for(self, tiles: Any, level: int, ones: int = 0) -> Packed:
        """The same for `Tiles` of some clusters, packed or not. `ones` is as in `Columns`."""
        depth = max(USUAL_DEPTH, math.log(self.terms[0].n_in_all) + DEPTH_MARGIN)
        n_nodes = (self.n_nodes or 0) if level == 0 else 0
        mixing = get_mixing(self.terms[0].mixing)
        bernoulli = isinstance(self.family, Binomial) and self.response.unit
        link = self.family.link if bernoulli and mixing.name == "normal" else None
        plan = kernel.Plan(
            tiles,
            self._calls,
            mixing.code,
            int(self.family.log_concave),
            self.n_aux,
            n_nodes,
            hermite_table(n_nodes) if n_nodes else None,
            COARSE_DEPTH if level == COARSE else depth + DEPTH_PER_LEVEL * level,
            int(link == "logit" and not n_nodes),
            ones,
            _shortcut(link, n_nodes),
        )
        return pack(plan)

    def room(self, p: int, order: int) -> int:
        return kernel.room_needed(self.tiles.max_rows, p, self.n_aux, order)

    def _run(
        self,
        eta: np.ndarray,
        scale: np.ndarray,
        aux: np.ndarray,
        order: int,
        level: int,
        outputs: tuple[np.ndarray | None, ...],
    ) -> int:
        eta, scale, aux = (np.ascontiguousarray(a, dtype=float).ravel() for a in (eta, scale, aux))
        n_clusters = len(self.labels)
        if (
            eta.size != self.codes.size
            or scale.size not in (1, n_clusters)
            or aux.size != self.n_aux
        ):
            raise ValueError(
                f"Expected {self.codes.size} values of eta, 1 or {n_clusters} of sd and "
                f"{self.n_aux} of aux, but got {eta.size}, {scale.size} and {aux.size}."
            )
        inputs = (eta, None, 0, None, scale, int(scale.size > 1), aux)
        room = aligned(self.room(0, order))
        words = self.plan(level).words
        return kernel.integrate(words, 0, self.tiles.n_tiles, order, *inputs, room, None, *outputs)

    def by_cluster(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1, level: int = 0
    ) -> ClusterValues:
        n_rows, n = len(self.codes), len(self.labels)
        shapes = (n, n_rows * order, (n * order, 1), (n * order, self.n_aux))
        loglik, d_eta, d_sd, d_aux = (np.empty(shape) for shape in shapes)
        n_doubtful = self._run(eta, scale, aux, order, level, (loglik, d_eta, d_sd, d_aux, None))
        return ClusterValues(loglik, d_eta, d_sd, d_aux, n_doubtful)

    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]:
        moments = np.empty((len(self.labels), kernel.N_MOMENTS))
        self._run(eta, scale, aux, 0, 1, (None, None, None, None, moments))
        mode, mean, sd = moments.T[:, :, None]
        if math.isinf(get_mixing(self.terms[0].mixing).variance):
            # A one-sided likelihood leaves one of the mixing density's tails as heavy as it was.
            side = np.empty((len(self.labels), 1))
            side[self.tiles.cluster, 0] = self.tiles.side
            unbounded = (side != 0) & (np.reshape(scale, (-1, 1)) > 0)
            mean = np.where(unbounded, np.copysign(np.inf, side), mean)
            sd = np.where(unbounded, np.inf, sd)
        return [Effects(mode, mean, sd)]

    def native(self) -> NativeCall:
        plan = self.plan(0)
        entry = pack(kernel.Entry(kernel.integrate.address, plan.words, self.tiles.n_tiles))
        return NativeCall(kernel.by_cluster.address, entry.words, self.room(0, 1), plan)

    def over(self, problem: Problem) -> Likelihood:
        from pmglmm.likelihood.intercept_total import InterceptLikelihood

        return InterceptLikelihood(self, problem)
