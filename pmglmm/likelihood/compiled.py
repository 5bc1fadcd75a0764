"""What the integrators for slopes and for nested intercepts share."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import Family
from pmglmm.integration.base import COARSE, ClusterValues, Integrator, NativeCall
from pmglmm.kernels.slopes import Entry, by_cluster
from pmglmm.likelihood.intercept import DEPTH_PER_LEVEL, describe_nodes
from pmglmm.likelihood.parts import cut_tiles
from pmglmm.parallel.threads import share
from pmglmm.simd import Kernel, aligned, pack
from pmglmm.simd.compiler import Packed

THIRD_DIMENSION = 1.5  # more depth, since a third dimension has that many more nodes that err
LEAST_DEPTH = 14.0  # so that few clusters too have a gradient that is smooth enough to difference
PART_ROWS = 4096  # half a millisecond under the cheapest rule, which repays waking a thread


class CompiledIntegrator(Integrator):
    """An integrator whose work is one kernel, annotated like `kernels.slopes.integrate`."""

    kernel: Kernel
    coarse_nodes: int  # of Gauss-Hermite, which is smooth however rough it is
    # Each integral errs by about exp(-depth). With this margin over the log of their number, the
    # total errs by a quarter of its tolerance or less.
    depth_margin: float
    by_tiles = False  # whether the kernel can take a run of tiles, as `cut_tiles` needs

    def __init__(
        self,
        response: Response,
        terms: tuple[ClusterTerm, ...],
        family: Family,
        n_nodes: int | None,
        n_scale: int,
    ) -> None:
        self.response, self.terms, self.family, self.n_nodes = response, terms, family, n_nodes
        self.n_scale, self.n_aux = n_scale, len(family.aux_labels)
        self.refinable = n_nodes is None
        self.has_coarse = n_nodes is None or n_nodes > self.coarse_nodes
        self.description = describe_nodes(n_nodes) if n_nodes else "exact, by adaptive quadrature"
        self._n_integrals = max(term.n_in_all for term in terms)
        self._plans: dict[int, tuple[Packed, int]] = {}
        self._plan_parts: dict[int, list[Packed]] = {}

    @abstractmethod
    def _build_plan(self, n_nodes: int, depth: float) -> tuple[Packed, int]:
        """The kernel's first argument and the room it needs. With no nodes, the accurate rule."""

    @abstractmethod
    def sample_effects(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Per term, one draw of the effects given the data, (n_clusters, n_effects)."""

    def plan(self, level: int) -> tuple[Packed, int]:
        if level not in self._plans:
            n_nodes = {COARSE: self.coarse_nodes, 0: self.n_nodes or 0}.get(level, 0)
            depth = max(LEAST_DEPTH, math.log(self._n_integrals) + self.depth_margin)
            depth += THIRD_DIMENSION * (sum(term.n_effects for term in self.terms) == 3)
            self._plans.setdefault(
                level, self._build_plan(n_nodes, depth + DEPTH_PER_LEVEL * level)
            )
        return self._plans[level]

    def _call(self, level: int, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> int:
        """The kernel on each part. Every cluster is in one, and has outputs of its own."""
        plan, room = self.plan(level)
        if self.by_tiles and level not in self._plan_parts:
            self._plan_parts[level] = cut_tiles(plan, PART_ROWS)

        def call(part: Packed) -> int:
            return self.kernel(part.words, *inputs, aligned(room), *outputs)

        self.kernel.address  # noqa: B018  (compile here, where Ctrl-C can stop it)
        return sum(share(call, self._plan_parts.get(level, [plan])))

    def _checked(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        eta, scale, aux = (np.ascontiguousarray(a, dtype=float).ravel() for a in (eta, scale, aux))
        n_rows, n, n_scale = len(self.codes), len(self.labels), self.n_scale
        if eta.size != n_rows or scale.size not in (n_scale, n * n_scale) or aux.size != self.n_aux:
            raise ValueError(
                f"Expected {n_rows} values of eta, {n_scale} of scale (or that many per cluster) "
                f"and {self.n_aux} of aux, but got {eta.size}, {scale.size} and {aux.size}."
            )
        return eta, scale, aux

    def _run(
        self,
        eta: np.ndarray,
        scale: np.ndarray,
        aux: np.ndarray,
        order: int,
        level: int,
        moments: np.ndarray | None = None,
    ) -> ClusterValues:
        eta, scale, aux = self._checked(eta, scale, aux)
        n_rows, n, n_scale = len(self.codes), len(self.labels), self.n_scale
        shapes = (n, n_rows * order, (n * order, n_scale), (n * order, self.n_aux))
        loglik, d_eta, d_scale, d_aux = (np.empty(shape) for shape in shapes)
        inputs = (order, eta, scale, n_scale * (scale.size > n_scale), aux)
        n_doubtful = self._call(level, inputs, (loglik, d_eta, d_scale, d_aux, moments))
        return ClusterValues(loglik, d_eta, d_scale, d_aux, n_doubtful)

    def by_cluster(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1, level: int = 0
    ) -> ClusterValues:
        return self._run(eta, scale, aux, order, level)

    def native(self) -> NativeCall:
        plan, room = self.plan(0)
        entry = pack(Entry(self.kernel.address, plan.words))
        return NativeCall(by_cluster.address, entry.words, room, plan)
