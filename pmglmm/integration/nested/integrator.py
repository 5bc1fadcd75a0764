"""Two or three levels of nested intercepts, by quadrature within quadrature."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pmglmm.compiler import Kernel, Scratch, aligned, scratch_size
from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import Family
from pmglmm.integration.base import COARSE, ClusterValues, Effects, Integrator
from pmglmm.integration.effects.draws import draw_by_metropolis, row_log_densities
from pmglmm.integration.intercept.integrator import InterceptIntegrator
from pmglmm.integration.intercept.nodes import Rule, hermite_table
from pmglmm.integration.multivariate.integrator import LEAST_DEPTH, THIRD_DIMENSION
from pmglmm.integration.nested import kernels
from pmglmm.integration.nested.tree import NestedTask
from pmglmm.integration.tiles.integrator import TiledIntegrator
from pmglmm.integration.tiles.parts import cut
from pmglmm.parallel.threads import share

DEPTH_MARGIN = 8.0
MOST_EACH_WAY = {2: 384, 3: 128}  # trapezoid nodes, by the number of levels
PART_ROWS = 8192  # a part has tiles of its own, and fewer rows would leave them with more padding


class NestedIntegrator(TiledIntegrator):
    """The terms may come in any order. `scale` may have a row per outermost cluster."""

    part_rows = None  # its parts are integrators of their own

    def __init__(
        self,
        response: Response,
        terms: tuple[ClusterTerm, ...],
        family: Family,
        n_nodes: int | None,
    ) -> None:
        self._place = np.argsort([term.n_in_all for term in terms], kind="stable")
        self._levels = levels = tuple(terms[i] for i in self._place)
        self._leaves = InterceptIntegrator(response, levels[-1], family, None)
        super().__init__(
            response, terms, family, n_nodes, self._leaves.integrand.loadings, len(terms)
        )
        self.codes, self.labels, self.has_coarse = levels[0].codes, levels[0].labels, n_nodes != 1
        self._predictor = terms[0].predictor_of_effects[0]
        self._start = np.cumsum([0, *(term.n_clusters for term in levels)])

        n, n_rows, depth = self._start[-1], len(self.codes), np.arange(len(levels))[:, None]
        by_row = np.array([term.codes for term in levels]) + self._start[:-1, None]
        self._a_row = np.empty(n, np.int64)  # of each cluster
        self._a_row[by_row] = np.arange(n_rows)
        self._level_of = np.repeat(depth, np.diff(self._start))
        around = np.where(depth <= self._level_of, by_row[:, self._a_row], n)
        self._parent = around[self._level_of - 1, np.arange(n)]  # the last row is n for the first
        by_leaf = around[:, self._start[-2] :].repeat(self.n_aux, axis=1)
        by_cell = by_row.repeat(family.n_predictors, axis=1)
        self._owner = np.ascontiguousarray(np.hstack([by_cell, by_leaf, around]))

    def _prepare(self, level: int) -> tuple[Kernel, Any, int]:
        leaves, n_nodes = self._leaves, {COARSE: 1, 0: self.n_nodes or 0}.get(level, 0)
        depth = self.depth(level, LEAST_DEPTH, DEPTH_MARGIN) + THIRD_DIMENSION * (self.n_scale == 3)
        task = NestedTask(
            tiles=leaves.tiles,
            sums=leaves.task(leaves.tiles, 0).sums,
            rule=Rule(n_nodes, hermite_table(n_nodes) if n_nodes else None, depth),
            n_levels=self.n_scale,
            n_cells=len(self.codes) * self.family.n_predictors,
            predictor=self._predictor,
            n_clusters=len(self._parent),
            n_items=self._owner.shape[1],
            start=self._start,
            place=self._place,
            parent=self._parent,
            owner=self._owner,
            log_concave=int(self.family.log_concave),
            max_step=float(leaves.tiles.max_step.min()),
            most=0 if n_nodes else MOST_EACH_WAY[self.n_scale],
        )
        kernel = kernels.by_cluster.given(method=leaves.method(0))
        return kernel, task, scratch_size(kernels.nested_scratch, task, None, None)

    def _part(self, rows: np.ndarray) -> "NestedIntegrator":
        """Of whole outermost clusters, as accurate as this one. Its terms are `_levels`."""
        terms = []
        for term in self._levels:
            kept, codes = np.unique(term.codes[rows], return_inverse=True)
            terms.append(replace(term, codes=codes, labels=term.labels[kept]))
        part = NestedIntegrator(self.response.take(rows), tuple(terms), self.family, self.n_nodes)
        part.n_integrals = self.n_integrals
        return part

    @cached_property
    def _parts(self) -> list[tuple[slice, np.ndarray, "NestedIntegrator"]]:
        """Each part's outermost clusters, rows and integrator. A small problem has none."""
        start = np.append(0, np.bincount(self.codes).cumsum())
        if len(runs := cut(start, PART_ROWS)) == 1:
            return []
        order = np.argsort(self.codes, kind="stable")
        owned = [(slice(first, end), order[start[first] : start[end]]) for first, end in runs]
        return [(clusters, rows, self._part(rows)) for clusters, rows in owned]

    def by_cluster(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1, level: int = 0
    ) -> ClusterValues:
        if not self._parts:
            return super().by_cluster(eta, scale, aux, order=order, level=level)
        self.inputs(eta, scale, aux)
        sds, d_eta = self._sds(scale), np.empty(np.shape(eta) if order else 0)
        for _, _, part in self._parts:  # compile here, where Ctrl-C can stop it
            part.prepared(level)

        def run(owned: tuple[slice, np.ndarray, NestedIntegrator]) -> ClusterValues:
            clusters, rows, part = owned
            found = TiledIntegrator.by_cluster(
                part, eta[rows], sds[clusters], aux, order=order, level=level
            )
            if order:
                d_eta[rows] = found.d_eta
            return found

        loglik, _, d_sds, d_aux, n_doubtful = zip(*share(run, self._parts), strict=True)
        d_scale = np.concatenate(d_sds).take(np.argsort(self._place), axis=1)
        return ClusterValues(
            np.concatenate(loglik), d_eta, d_scale, np.concatenate(d_aux), sum(n_doubtful)
        )

    def _sds(self, scale: np.ndarray) -> np.ndarray:
        """Per outermost cluster and level."""
        scale = np.reshape(scale, (-1, self.n_scale))[:, self._place]
        return np.broadcast_to(scale, (len(self.labels), self.n_scale))

    def _moments(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, level: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For the clusters of all levels, the sd, and the mode, mean and variance of u.

        By Stein's lemma, E[u] = sd sum(d_eta) and E[u²] = 1 + sd d_sd.
        """
        (kernel, task, _, size), n = self.prepared(level), len(self._parent)
        loglik, d_eta, scratch = np.empty(len(self.labels)), np.empty(np.shape(eta)), aligned(size)
        outputs = (loglik, d_eta, *(np.empty(len(loglik) * k) for k in (self.n_scale, self.n_aux)))
        kernel(task, *self.inputs(eta, scale, aux), scratch, *outputs)
        at, top = (
            kernels.nested_scratch(Scratch(), task.source, None, None),
            self.codes[self._a_row],
        )
        found, end = scratch.ravel(), at.gradients + self._owner.shape[1]
        mode = np.where(np.isinf(loglik)[top], np.nan, found[at.peaks.u :][:n])
        sd, d_sd, score = (
            self._sds(scale)[top, self._level_of],
            found[end - n : end],
            self._own(d_eta),
        )
        mean = sd * np.concatenate([np.bincount(term.codes, score) for term in self._levels])
        mean[np.isnan(mode)] = np.nan
        return sd, mode, mean, np.maximum(1 + sd * d_sd - mean * mean, 0.0)

    def _own(self, values: np.ndarray) -> np.ndarray:
        """Of an array like `eta`, the predictor that has the effects."""
        return values.reshape(len(self.codes), -1)[:, self._predictor]

    def _shifted(self, eta: np.ndarray, shift: np.ndarray) -> np.ndarray:
        eta = np.array(eta, dtype=float)
        self._own(eta)[:] += shift
        return eta

    def _by_term(self, values: np.ndarray) -> list[np.ndarray]:
        parts = np.split(values[:, None], self._start[1:-1])
        return [parts[level] for level in np.argsort(self._place)]

    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]:
        """The mode is that of all effects together."""
        sd, _, mean, variance = self._moments(eta, scale, aux, 2)
        mode = self._moments(eta, scale, aux, COARSE)[1]
        found = (sd * mode, sd * mean, sd * np.sqrt(variance))
        return [Effects(*parts) for parts in zip(*map(self._by_term, found), strict=True)]

    @cached_property
    def _from_level(self) -> list[Integrator]:
        """For each level, the exact integrator of it and those inside."""
        response, levels, family = self.response, self._levels, self.family
        outer = [
            NestedIntegrator(response, levels[i:], family, None) for i in range(len(levels) - 1)
        ]
        return [*outer, InterceptIntegrator(response, levels[-1], family, None)]

    def _inner_loglik(
        self, level: int, eta: np.ndarray, sds: np.ndarray, aux: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """From each row's effect of a level to the log-likelihood of that level's clusters."""
        if level + 1 == self.n_scale:
            codes = self._levels[level].codes
            given = (self.family, self.response, eta, aux, [self._predictor])
            return lambda effect: np.bincount(codes, row_log_densities(*given, [effect]))
        inside, inner = slice(*self._start[level + 1 : level + 3]), self._from_level[level + 1]
        parent = self._parent[inside] - self._start[level]
        scale = sds[inside, level + 1 :]
        return lambda effect: np.bincount(
            parent, inner.by_cluster(self._shifted(eta, effect), scale, aux, order=0).loglik
        )

    def sample_effects(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """From the outside in: each level given those around it, with those inside summed out."""
        sds, draws = self._sds(scale)[self.codes[self._a_row]], []
        for level, (term, rest) in enumerate(zip(self._levels, self._from_level, strict=True)):
            own = sds[slice(*self._start[level : level + 2]), level:]
            found, sd = rest.by_cluster(eta, own, aux), own[:, 0]
            mean = sd * np.bincount(term.codes, self._own(found.d_eta))
            variance = 1 + sd * found.d_scale[:, 0] - mean * mean
            variance[np.isinf(found.loglik)] = np.nan
            log_density = _posterior(self._inner_loglik(level, eta, sds, aux), sd, term.codes)
            draws.append(sd * draw_by_metropolis(log_density, mean, variance, rng))
            eta = self._shifted(eta, draws[-1][term.codes])
        return self._by_term(np.concatenate(draws))


def _posterior(
    loglik: Callable[[np.ndarray], np.ndarray], sd: np.ndarray, codes: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    return lambda u: loglik((sd * u)[codes]) - 0.5 * u**2
