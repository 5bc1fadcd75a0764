"""Rows with a vector of predictors, each of which has a cluster intercept of its own."""

import math

import numpy as np

from pmglmm.core.parameters import Covariance
from pmglmm.core.problem import ClusterTerm, Problem, Response
from pmglmm.families.vector import VectorFamily
from pmglmm.families.vector_rows import softmax_row
from pmglmm.integration.base import (
    NOTHING,
    ClusterValues,
    Effects,
    Evaluation,
    Likelihood,
    NativeCall,
)
from pmglmm.integration.effects.draws import draw_by_metropolis
from pmglmm.kernels import vectors as kernel
from pmglmm.kernels.product_rule import MOST_EFFECTS, walk
from pmglmm.kernels.vector_leaves import Plan, point, softmax_point
from pmglmm.likelihood.compiled import CompiledIntegrator
from pmglmm.likelihood.intercept import hermite_table
from pmglmm.likelihood.layout import lay_out
from pmglmm.likelihood.quadrature import MOST_POINTS
from pmglmm.likelihood.slopes import RELIEF_MARGIN, _phases
from pmglmm.simd import pack
from pmglmm.simd.compiler import Packed
from pmglmm.stacking import first_block, n_blocks, stacked_eta

MOST_EACH_WAY = (512, 192, 64)  # trapezoid nodes, for one, two and three effects
CURVED_DEPTH = 2.0  # more, where the integrand may have a ridge that bends across the axes
MOMENT_POINTS = 2500  # of the rule for the effects' moments, where no exact one is feasible


class VectorIntegrator(CompiledIntegrator):
    kernel = kernel.integrate
    coarse_nodes = 3
    depth_margin = 8.0
    by_tiles = True
    family: VectorFamily

    def __init__(
        self,
        response: Response,
        terms: tuple[ClusterTerm, ...],
        family: VectorFamily,
        n_nodes: int | None,
    ) -> None:
        (term,) = terms
        self._q = q = term.n_effects
        if n_nodes and n_nodes**q > MOST_POINTS:
            raise ValueError(
                f"n_nodes={n_nodes} gives {n_nodes**q:,} nodes for the {q} effects of a cluster, "
                f'and the most is {MOST_POINTS:,}. Use fewer, or n_nodes="auto".'
            )
        self._covariance = Covariance.of(term)
        nodes = n_nodes or (None if q <= MOST_EFFECTS else 1)
        super().__init__(response, terms, family, nodes, self._covariance.n_scale)
        if nodes != n_nodes:
            self.description += f", since the exact rule serves up to {MOST_EFFECTS + 1} categories"
        self.codes, self.labels = term.codes, term.labels
        self.tiles = lay_out(response, term.codes, term.n_clusters, family)

    def _build_plan(self, n_nodes: int, depth: float) -> tuple[Packed, int]:
        q = self._q
        if not n_nodes and q > MOST_EFFECTS:
            n_nodes = int(MOMENT_POINTS ** (1 / q))
        plan = Plan(
            tiles=self.tiles,
            q=q,
            n_scale=self.n_scale,
            cells=np.ravel_multi_index(self._covariance.cells, (q, q)).astype(np.int64),
            row=self.family.row.address,
            log_concave=int(self.family.log_concave),
            n_nodes=n_nodes,
            table=hermite_table(n_nodes or kernel.HOPELESS_NODES),
            most=0 if n_nodes else MOST_EACH_WAY[q - 1],
            relief=max(0.5 * math.log(self.terms[0].n_in_all) - RELIEF_MARGIN, 0.0),
            phase=None if n_nodes else _phases(self.tiles, q),
            depth=depth + CURVED_DEPTH * (not self.family.log_concave),
            walk=0 if n_nodes else walk.address,
            leaf=(softmax_point if self.family.row is softmax_row else point).address,
        )
        return pack(plan), kernel.room_needed(plan)

    def _run(
        self,
        eta: np.ndarray,
        scale: np.ndarray,
        aux: np.ndarray,
        order: int,
        level: int,
        moments: np.ndarray | None = None,
    ) -> ClusterValues:
        eta, scale = (np.ascontiguousarray(a, dtype=float) for a in (eta, scale))
        shape, n = (len(self.codes), self._q), len(self.labels)
        if eta.size != math.prod(shape) or (scale.size, len(aux)) != (self.n_scale, self.n_aux):
            raise ValueError(
                f"Expected eta of shape {shape}, {self.n_scale} values of scale and {self.n_aux} "
                f"of aux, but got {eta.shape}, {scale.size} and {len(aux)}."
            )
        shift, jacobian = self.family.shift(aux)
        loglik, d_scale = np.empty(n), np.empty((n * order, self.n_scale))
        d_eta = np.empty(eta.shape if order else 0)
        inputs = (order, eta.reshape(shape) + shift, scale, 0, None)
        n_doubtful = self._call(level, inputs, (loglik, d_eta, d_scale, None, moments))
        d_aux = np.zeros((n * order, self.n_aux))
        if d_aux.size and np.isfinite(loglik).any():
            np.add.at(d_aux, self.codes, d_eta.reshape(shape) @ jacobian)
        return ClusterValues(loglik, d_eta, d_scale, d_aux, n_doubtful)

    def native(self) -> NativeCall | None:  # type: ignore[override]
        """The kernel knows nothing of `aux`."""
        return None if self.n_aux else super().native()

    def _moments(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, level: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Per cluster, the mode, mean and covariance of u."""
        q = self._q
        moments = np.empty((len(self.labels), 2 + 2 * q, q))
        moments[np.isinf(self._run(eta, scale, aux, 0, level, moments).loglik)] = np.nan
        mode, away = moments[:, 0], moments[:, 1]
        if self.plan(level)[0].source.n_nodes in (1, 2):  # too few to measure a spread
            return mode, mode + away, moments[:, 2 + q :]
        return mode, mode + away, moments[:, 2 : 2 + q] - away[:, :, None] * away[:, None, :]

    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]:
        mode, mean, covariance = self._moments(eta, scale, aux, 1)
        factor = self._covariance.cholesky(scale)
        variance = np.einsum("ab,nbc,ac->na", factor, covariance, factor)
        return [Effects(mode @ factor.T, mean @ factor.T, np.sqrt(np.maximum(variance, 0.0)))]

    def covariances(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """Of each cluster's effects given the data, (n_clusters, q, q)."""
        factor = self._covariance.cholesky(scale)
        return factor @ self._moments(eta, scale, aux, 1)[2] @ factor.T

    def sample_effects(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        _, mean, covariance = self._moments(eta, scale, aux, 0)
        factor, y, weights = (
            self._covariance.cholesky(scale),
            self.response.y,
            self.response.weights,
        )

        def log_density(u: np.ndarray) -> np.ndarray:
            by_row = self.family.log_density(y, None, eta + (u @ factor.T)[self.codes], aux)
            loglik = np.bincount(self.codes, by_row if weights is None else weights * by_row)
            return loglik - 0.5 * (u * u).sum(axis=1)

        return [draw_by_metropolis(log_density, mean, covariance, rng) @ factor.T]

    def over(self, problem: Problem) -> Likelihood:
        return _BlockLikelihood(self, problem)


class _BlockLikelihood(Likelihood):
    """It spares the products with the zeros of a block design."""

    def __init__(self, integrator: VectorIntegrator, problem: Problem) -> None:
        super().__init__(integrator, problem)
        block = first_block(problem)
        self._columns, self._offset = block.basis.apply(block.x), block.offset

    def split(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        problem, first_aux = self.problem, len(point) - len(self.integrator.family.aux_labels)
        coef, scale, aux = np.split(point, [len(problem.coef_names), first_aux])
        return stacked_eta(self._columns, coef, self._offset, problem.x.shape[1]), scale, aux

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        found = self.integrator.by_cluster(*self.split(point), order=min(order, 1), level=level)
        gradient = np.empty(0)
        if order > 0:
            d_coef = found.d_eta[:, : n_blocks(self.problem)].T @ self._columns
            parts = (d_coef, found.d_scale.sum(axis=0), found.d_aux.sum(axis=0))
            gradient = np.concatenate(parts, axis=None)
        return Evaluation(float(found.loglik.sum()), gradient, NOTHING, found.n_doubtful)


build = VectorIntegrator
