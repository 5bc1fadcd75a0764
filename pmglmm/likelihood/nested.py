"""Two or three levels of nested intercepts, by quadrature within quadrature."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import Family
from pmglmm.integration.base import COARSE, ClusterValues, Effects, Integrator
from pmglmm.integration.effects.draws import conditional_loglik, draw_by_metropolis
from pmglmm.kernels import intercept
from pmglmm.kernels import nested as kernel
from pmglmm.kernels.nested_modes import Plan
from pmglmm.likelihood.compiled import CompiledIntegrator
from pmglmm.likelihood.intercept import InterceptIntegrator, hermite_table
from pmglmm.likelihood.parts import cut
from pmglmm.parallel.threads import share
from pmglmm.simd import pack
from pmglmm.simd.compiler import Packed

MOST_EACH_WAY = {2: 384, 3: 128}  # trapezoid nodes, by the number of levels
PART_ROWS = 8192  # a part has tiles of its own, and fewer rows would leave them with more padding


class NestedIntegrator(CompiledIntegrator):
    """The terms may come in any order. `scale` may have a row per outermost cluster."""

    kernel = kernel.integrate
    coarse_nodes = 1
    depth_margin = 8.0

    def __init__(
        self,
        response: Response,
        terms: tuple[ClusterTerm, ...],
        family: Family,
        n_nodes: int | None,
    ) -> None:
        super().__init__(response, terms, family, n_nodes, len(terms))
        self._place = np.argsort([term.n_in_all for term in terms], kind="stable")
        self._levels = levels = tuple(terms[i] for i in self._place)
        self.codes, self.labels = levels[0].codes, levels[0].labels
        self._leaves = InterceptIntegrator(response, levels[-1], family, None)
        self._start = np.cumsum([0, *(term.n_clusters for term in levels)])

        n, n_rows, depth = self._start[-1], len(self.codes), np.arange(len(levels))[:, None]
        by_row = np.array([term.codes for term in levels]) + self._start[:-1, None]
        self._a_row = np.empty(n, np.int64)  # of each cluster
        self._a_row[by_row] = np.arange(n_rows)
        self._level_of = np.repeat(depth, np.diff(self._start))
        around = np.where(depth <= self._level_of, by_row[:, self._a_row], n)
        self._parent = around[self._level_of - 1, np.arange(n)]  # the last row is n for the first
        by_leaf = around[:, self._start[-2] :].repeat(self.n_aux, axis=1)
        self._owner = np.ascontiguousarray(np.hstack([by_row, by_leaf, around]))

    def _build_plan(self, n_nodes: int, depth: float) -> tuple[Packed, int]:
        leaves, most = self._leaves, 0 if n_nodes else MOST_EACH_WAY[self.n_scale]
        table = hermite_table(n_nodes) if n_nodes else None
        leaf_plan = leaves.plan(0).source
        if n_nodes:
            leaf_plan = leaf_plan._replace(n_nodes=n_nodes, table=table, logit=0, shortcut=0)
            leaf_plans = [pack(leaf_plan)] * (math.ceil(depth) + 1)
        else:
            leaf_plans = [pack(leaf_plan._replace(depth=d)) for d in range(math.ceil(depth) + 1)]
        plan = Plan(
            tiles=leaves.tiles,
            calls=leaf_plan.calls,
            n_levels=self.n_scale,
            n_rows=len(self.codes),
            n_aux=self.n_aux,
            n_clusters=len(self._parent),
            n_items=self._owner.shape[1],
            start=self._start,
            place=self._place,
            parent=self._parent,
            owner=self._owner,
            log_concave=leaf_plan.log_concave,
            max_step=float(leaves.tiles.max_step.min()),
            n_nodes=n_nodes,
            table=table,
            most=most,
            depth=depth,
            tile_room=leaves.room(0, 1),
            leaf_plans=np.array([packed.words.ctypes.data for packed in leaf_plans]),
            intercept=intercept.integrate.address,
            level=kernel.integrate_level.address,
        )
        return Packed(pack(plan).words, (plan, leaf_plans)), kernel.room_needed(plan)

    def _part(self, rows: np.ndarray) -> "NestedIntegrator":
        """Of whole outermost clusters, as accurate as this one. Its terms are `_levels`."""
        whole, terms = self.response, []
        for term in self._levels:
            kept, codes = np.unique(term.codes[rows], return_inverse=True)
            terms.append(replace(term, codes=codes, labels=term.labels[kept]))
        trials, weights = (None if a is None else a[rows] for a in (whole.trials, whole.weights))
        response = Response(whole.y[rows], trials, weights)
        part = NestedIntegrator(response, tuple(terms), self.family, self.n_nodes)
        part._n_integrals = self._n_integrals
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
            return self._run(eta, scale, aux, order, level)
        eta, scale, aux = self._checked(eta, scale, aux)
        sds, d_eta = self._sds(scale), np.empty(eta.size * order)
        for _, _, part in self._parts:  # compile here, where Ctrl-C can stop it
            part.plan(level)
        self.kernel.address  # noqa: B018

        def run(owned: tuple[slice, np.ndarray, NestedIntegrator]) -> ClusterValues:
            clusters, rows, part = owned
            found = part._run(eta[rows], sds[clusters], aux, order, level)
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
        moments, top = np.empty((len(self._parent), 2)), self.codes[self._a_row]
        found = self._run(eta, scale, aux, 1, level, moments)
        moments[np.isinf(found.loglik)[top]] = np.nan
        sd, (mode, d_sd) = self._sds(scale)[top, self._level_of], moments.T
        mean = sd * np.concatenate([np.bincount(term.codes, found.d_eta) for term in self._levels])
        mean[np.isnan(mode)] = np.nan
        return sd, mode, mean, np.maximum(1 + sd * d_sd - mean * mean, 0.0)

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
        self, level: int, sds: np.ndarray, aux: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """From `eta` to the log-likelihood of each cluster of a level, given its own effect."""
        if level + 1 == self.n_scale:
            codes = self._levels[level].codes
            return lambda eta: conditional_loglik(self.response, self.family, codes, eta, aux)
        inside, inner = slice(*self._start[level + 1 : level + 3]), self._from_level[level + 1]
        parent = self._parent[inside] - self._start[level]
        scale = sds[inside, level + 1 :]
        return lambda eta: np.bincount(parent, inner.by_cluster(eta, scale, aux, order=0).loglik)

    def sample_effects(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """From the outside in: each level given those around it, with those inside summed out."""
        sds, draws = self._sds(scale)[self.codes[self._a_row]], []
        for level, (term, rest) in enumerate(zip(self._levels, self._from_level, strict=True)):
            own = sds[slice(*self._start[level : level + 2]), level:]
            found, sd = rest.by_cluster(eta, own, aux), own[:, 0]
            mean = sd * np.bincount(term.codes, found.d_eta)
            variance = 1 + sd * found.d_scale[:, 0] - mean * mean
            variance[np.isinf(found.loglik)] = np.nan
            log_density = _posterior(self._inner_loglik(level, sds, aux), eta, sd, term.codes)
            u = draw_by_metropolis(log_density, mean[:, None], variance[:, None, None], rng)
            draws.append(sd * u[:, 0])
            eta = eta + draws[-1][term.codes]
        return self._by_term(np.concatenate(draws))


def _posterior(
    loglik: Callable[[np.ndarray], np.ndarray], eta: np.ndarray, sd: np.ndarray, codes: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    return lambda u: loglik(eta + (sd * u[:, 0])[codes]) - 0.5 * u[:, 0] ** 2
