"""What the integrators that work in tiles share."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler import Kernel, Packed, aligned, pack
from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import Family
from pmglmm.integration.base import ClusterValues, Integrator, NativeCall
from pmglmm.integration.sums.integrand import Integrand, Loading
from pmglmm.integration.tiles.layout import integrand_for
from pmglmm.integration.tiles.parts import cut_tiles
from pmglmm.parallel.threads import share

DEPTH_PER_LEVEL = 4.0  # so each level errs 50 times less than the one below


class Prepared(NamedTuple):
    """The work for one level of accuracy."""

    kernel: Kernel
    task: Packed
    parts: list[Packed]  # the same, for runs of tiles
    scratch: int  # in vectors


class TiledIntegrator(Integrator):
    """Its work is one kernel, annotated as `NativeCall` says, whose task has `tiles`."""

    part_rows: int | None  # a thread's least work, which repays waking it

    def __init__(
        self,
        response: Response,
        terms: tuple[ClusterTerm, ...],
        family: Family,
        n_nodes: int | None,
        loadings: Sequence[Loading],
        n_scale: int,
    ) -> None:
        """`n_nodes` is that of Gauss-Hermite, or None for the accurate rule."""
        self.response, self.terms, self.family, self.n_nodes = response, terms, family, n_nodes
        self.codes, self.labels = terms[0].codes, terms[0].labels
        self.integrand: Integrand = integrand_for(family, response, loadings)
        self.n_scale, self.n_aux = n_scale, len(family.aux_labels)
        self.refinable = n_nodes is None
        self.description = f"adaptive Gauss-Hermite quadrature with {n_nodes} nodes"
        if n_nodes in (None, 1):
            self.description = (
                "Laplace's approximation" if n_nodes else "exact, by adaptive quadrature"
            )
        self.n_integrals = max(term.n_in_all for term in terms)
        self._prepared: dict[int, Prepared] = {}

    @abstractmethod
    def _prepare(self, level: int) -> tuple[Kernel, Any, int]:
        """The kernel, its task, and the vectors of scratch space that it needs."""

    def depth(self, level: int, least: float, margin: float) -> float:
        """Each integral errs by about exp(-depth), and `margin` keeps their sum in tolerance."""
        return max(least, math.log(self.n_integrals) + margin) + DEPTH_PER_LEVEL * level

    def prepared(self, level: int) -> Prepared:
        if level not in self._prepared:
            kernel, task, scratch = self._prepare(level)
            kernel.address  # noqa: B018  (compile here, where Ctrl-C can stop it)
            whole = pack(task)
            runs = cut_tiles(task.tiles, self.part_rows) if self.part_rows else []
            parts = [pack(task._replace(tiles=run)) for run in runs] if len(runs) > 1 else [whole]
            self._prepared.setdefault(level, Prepared(kernel, whole, parts, scratch))
        return self._prepared[level]

    def inputs(self, eta: Any, scale: Any, aux: Any) -> tuple[Any, ...]:
        """A kernel's arguments from `eta` to `aux`. A wrong size would crash it."""
        eta, scale, aux = (np.ascontiguousarray(a, dtype=float).ravel() for a in (eta, scale, aux))
        n_eta, n_scale = len(self.codes) * self.family.n_predictors, self.n_scale
        sizes = (n_scale, len(self.labels) * n_scale)
        if eta.size != n_eta or scale.size not in sizes or aux.size != self.n_aux:
            raise ValueError(
                f"Expected {n_eta} values of eta, {n_scale} of scale (or that many per cluster) "
                f"and {self.n_aux} of aux, but got {eta.size}, {scale.size} and {aux.size}."
            )
        return eta, scale, n_scale * (scale.size > n_scale), aux

    def run(self, kernel: Kernel, level: int, inputs: tuple[Any, ...], *outputs: Any) -> int:
        """A kernel on each part. Every cluster is in one, and has outputs of its own."""
        _, _, parts, scratch = self.prepared(level)
        kernel.address  # noqa: B018
        return sum(share(lambda part: kernel(part, *inputs, aligned(scratch), *outputs), parts))

    def by_cluster(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1, level: int = 0
    ) -> ClusterValues:
        inputs, n = self.inputs(eta, scale, aux), len(self.labels)
        loglik, d_eta = np.empty(n), np.empty(np.shape(eta) if order else 0)
        d_scale, d_aux = np.empty((n * order, self.n_scale)), np.empty((n * order, self.n_aux))
        outputs = (loglik, d_eta if order else None, d_scale, d_aux)
        n_doubtful = self.run(self.prepared(level).kernel, level, inputs, *outputs)
        return ClusterValues(loglik, d_eta, d_scale, d_aux, n_doubtful)

    def native(self) -> NativeCall:
        kernel, task, _, scratch = self.prepared(0)
        return NativeCall(kernel.address, task.words, scratch, task)
