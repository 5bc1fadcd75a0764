"""The mean-variance model's intercepts, by a quadrature that allows for two peaks."""

import copy

import numpy as np

from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import Family
from pmglmm.integration.base import Effects
from pmglmm.kernels import mean_variance as kernel
from pmglmm.likelihood.compiled import CompiledIntegrator
from pmglmm.likelihood.intercept import hermite_table
from pmglmm.simd import pack
from pmglmm.simd.compiler import Packed

EXTRA_DEPTH = 6.0  # nodes are cheap here, and a second peak's tail can be long


class MeanVarianceIntegrator(CompiledIntegrator):
    kernel = kernel.integrate
    coarse_nodes = 0
    depth_margin = 8.0

    def __init__(
        self, response: Response, term: ClusterTerm, family: Family, n_nodes: int | None
    ) -> None:
        super().__init__(response, (term,), family, n_nodes, n_scale=1)
        self.codes, self.labels, self.has_coarse = term.codes, term.labels, False
        rows = np.argsort(term.codes, kind="stable").astype(np.int64)
        sizes = np.bincount(term.codes, minlength=term.n_clusters)
        weights = np.ones(len(rows)) if response.weights is None else response.weights[rows]
        start = np.append(0, np.cumsum(sizes)).astype(np.int64)
        self._rows = (start, rows, response.y[rows].astype(float), weights.astype(float))

    def _build_plan(self, n_nodes: int, depth: float) -> tuple[Packed, int]:
        table = hermite_table(n_nodes) if n_nodes else None
        plan = kernel.Plan(len(self.labels), *self._rows, n_nodes, table, depth + EXTRA_DEPTH, None)
        return pack(plan), kernel.ROOM

    def _moments(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> np.ndarray:
        moments = np.empty((len(self.labels), kernel.N_MOMENTS))
        self._run(eta, scale, aux, 0, 1, moments)
        return moments.T[:, :, None]

    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]:
        return [Effects(*self._moments(eta, scale, aux)[:3])]

    def sample_effects(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        plan, room = self.plan(1)
        drawing = copy.copy(self)  # threads share this integrator, so its plans must not change
        uniforms = rng.random((len(self.labels), 2))
        drawing._plans = {1: (pack(plan.source._replace(uniforms=uniforms)), room)}
        effects = drawing._moments(eta, scale, aux)[3]
        if np.isnan(effects).any():
            raise ValueError(
                f'Cluster "{self.labels[np.isnan(effects).argmax()]}" has no likelihood at these '
                "parameters, so its effect has no distribution. Look for missing or extreme values "
                "among them."
            )
        return [effects]


def build(
    response: Response, terms: tuple[ClusterTerm, ...], family: Family, n_nodes: int | None
) -> MeanVarianceIntegrator:
    if len(terms) != 1 or terms[0].z is not None:
        found = ", ".join(f"{name}|{term.factor}" for term in terms for name in term.names)
        raise ValueError(
            f'family="{family.name}" needs one intercept per cluster, as in (1|g), to set the '
            f'variance, but this model has {found}. Keep one, or use family="gaussian".'
        )
    if terms[0].mixing != "normal":
        raise ValueError(
            f'family="{family.name}" needs mixing="normal": under mixing="{terms[0].mixing}" the '
            "factor exp(kappa * effect) can leave the response without a finite variance."
        )
    return MeanVarianceIntegrator(response, terms[0], family, n_nodes)
