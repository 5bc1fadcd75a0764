"""Several effects on one set of clusters, by a product rule."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from pmglmm.compiler import LANES, Kernel, Known, aligned, scratch_size
from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import Family
from pmglmm.families.mixing import NORMAL
from pmglmm.integration.base import COARSE, TOTAL_TOLERANCE, ClusterValues, Effects
from pmglmm.integration.effects.draws import check_drawn
from pmglmm.integration.effects.uniforms import addresses
from pmglmm.integration.intercept.nodes import Rule, Shape, hermite_table
from pmglmm.integration.multivariate import kernels
from pmglmm.integration.multivariate.draws import draw
from pmglmm.integration.multivariate.task import (
    MOST_EFFECTS,
    MultivariateTask,
    multivariate_scratch,
)
from pmglmm.integration.sums.calls import compile_sums
from pmglmm.integration.sums.integrand import Loading
from pmglmm.integration.tiles.integrator import TiledIntegrator
from pmglmm.integration.tiles.layout import lay_out
from pmglmm.integration.tiles.tiles import Tiles

MOST_EACH_WAY = (0, 512, 96)  # trapezoid nodes, by the number of dimensions that are walked
COARSE_NODES = 3  # of Gauss-Hermite, which is smooth however rough it is
STAND_IN_NODES = (7, 11, 15, 21)  # the last costs up to as much as the accurate rule
MOMENT_POINTS = 2500  # of the rule for the effects' moments, where no exact one is feasible
LEAST_DEPTH = 14.0  # so that few clusters too have a gradient that is smooth enough to difference
DEPTH_MARGIN = 7.0  # over the log of the number of integrals: a quarter of the total's tolerance
THIRD_DIMENSION = 1.5  # more depth, since a third dimension has that many more nodes that err
CURVED_DEPTH = 2.0  # more, where the integrand may have a ridge that curves across the axes
ALLOWANCE_MARGIN = 1.5  # errors of mixed signs add up as the root of their number, times a little
SURVEY_NODES = 9  # of Gauss-Hermite, which reach as far from a peak as a few proposals do
IN_SPAN = 1e-11  # a residual of the column of ones that is only rounding error


def _unit_factors(terms: tuple[ClusterTerm, ...]) -> np.ndarray:
    """The block-diagonal Cholesky factor of all effects per unit of each `scale`."""
    cells, q = [], 0
    for term in terms:
        own = term.covariance.cells
        cells.append(np.array(own) + q)
        q += term.n_effects
    row, column = np.hstack(cells)
    factors = np.zeros((len(row), q, q))
    factors[np.arange(len(row)), row, column] = 1.0
    return factors


def _standardize(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns of size one, and the matrix that turns them into `z`.

    The first is all ones if any blend of `z` is, as with the indicators of a factor.
    """
    size = np.sqrt(np.mean(z * z, axis=0))
    size[size == 0] = 1.0
    columns, q = z / size, z.shape[1]
    ones = (z == 1).all(axis=0)
    blend = 1.0 * (np.arange(q) == ones.argmax())
    if not ones.any():
        blend = np.linalg.lstsq(columns, np.ones(len(z)), rcond=None)[0]
    if np.abs(columns @ blend - 1).max() > IN_SPAN:
        return columns, np.diag(size)
    others = np.delete(np.eye(q), np.abs(blend).argmax(), axis=1)
    rest = columns @ others
    center, spread = rest.mean(axis=0), rest.std(axis=0)
    spread[spread < IN_SPAN] = 1.0
    forward = np.column_stack([blend, (others - np.outer(blend, center)) / spread])
    columns = np.column_stack([np.ones(len(z)), (rest - center) / spread])
    return columns, np.linalg.inv(forward) * size


def _phases(tiles: Tiles, q: int) -> np.ndarray:
    """Shifts of each cluster's grid, spread evenly over a step, as (n_tiles, q, LANES).

    The trapezoid rule's error is a wave in this shift, so even equal clusters' errors cancel.
    """
    rank = np.cumsum(tiles.copies).reshape(-1, 1, LANES)
    return (rank * np.sqrt([[2], [3], [5]])[:q]) % 1.0 - 0.5


def _design(terms: tuple[ClusterTerm, ...]) -> np.ndarray:
    ones = np.ones(len(terms[0].codes))
    return np.column_stack(
        [z for t in terms for z in ([ones] * t.n_effects if t.z is None else t.z.T)]
    )


class MultivariateIntegrator(TiledIntegrator):
    """The terms must have the same clusters, in any order. `scale` may have a row per cluster."""

    _missed: np.ndarray | None = None  # for `draw`
    part_rows = 4096  # half a millisecond under the cheapest rule

    def __init__(
        self,
        response: Response,
        terms: tuple[ClusterTerm, ...],
        family: Family,
        n_nodes: int | None,
    ) -> None:
        self._factors, self._z = _unit_factors(terms), _design(terms)
        self._predictors = [k for term in terms for k in term.predictor_of_effects]
        self._q = Known(len(self._predictors))
        # The kernel's effects are a blend of ours, of which the first is an intercept if any is.
        columns, self._blend = self._z, np.eye(self._q)
        if len(set(self._predictors)) == 1 and family.adds_effects:
            columns, self._blend = _standardize(self._z)
        has_z = (columns != 1).any(axis=0) | (self._q == 1)  # so that it is no lone intercept
        loadings = list(map(Loading, self._predictors, has_z.tolist()))
        super().__init__(response, terms, family, n_nodes, loadings, len(self._factors))
        self.has_coarse = n_nodes is None or n_nodes > COARSE_NODES
        dear = self._q == MOST_EFFECTS or (self._q == 2 and family.limit_columns)
        if self.refinable and dear and not family.log_concave:
            self.stand_ins = tuple(-n for n in STAND_IN_NODES)
        self.tiles = self._lay_out(columns[:, has_z])
        along_lines, kinks = family.is_log_concave_in(self._predictors[0]), self.integrand.has_kinks
        self._known = {"shape": Shape(NORMAL, along_lines, kinks, family.log_concave)}

    def _lay_out(self, z: np.ndarray) -> Tiles:
        """Tiles whose clusters also have like extremes of `z`, and so need like steps."""
        reach = np.zeros(len(self.labels))
        np.maximum.at(reach, self.codes, np.einsum("ja,ja->j", z, z))
        order = np.argsort(reach, kind="stable")
        ranks = np.argsort(order)[self.codes]
        tiles = lay_out(self.integrand, self.response, ranks, len(order), list(z.T))
        return tiles._replace(cluster=order[tiles.cluster])

    def _prepare(self, level: int) -> tuple[Kernel, Any, int]:
        q, usual = self._q, {COARSE: COARSE_NODES, 0: self.n_nodes or 0}
        n_nodes = -level if level in self.stand_ins else usual.get(level, 0)
        if not n_nodes and q > MOST_EFFECTS:
            n_nodes = int(MOMENT_POINTS ** (1 / q))
        depth = self.depth(level, LEAST_DEPTH, DEPTH_MARGIN) + THIRD_DIMENSION * (q == 3)
        depth += CURVED_DEPTH * (not self.family.log_concave)
        task = MultivariateTask(
            tiles=self.tiles,
            sums=compile_sums(self.integrand, "scores", "expand", "movement", "finish", "speed"),
            rule=Rule(n_nodes, hermite_table(n_nodes or kernels.HOPELESS_NODES), depth),
            n_scale=self.n_scale,
            to_factor=np.ascontiguousarray(self._blend @ self._factors),
            lane=np.arange(LANES, dtype=float)[None],
            most=0 if n_nodes else MOST_EACH_WAY[q - 1],
            allowance=max(0.5 * math.log(self.n_integrals) - ALLOWANCE_MARGIN, 0.0),
            tolerance=TOTAL_TOLERANCE / math.sqrt(self.n_integrals),
            phase=None if n_nodes else _phases(self.tiles, q),
        )
        binary = self.integrand.tuned == "logit" and self.tiles.unit and self.tiles.n_columns == 2
        plane = bool(binary and q == 2 and self.refinable)
        kernel = kernels.by_cluster.given(q=q, plane=plane, **self._known)
        return kernel, task, scratch_size(multivariate_scratch, task, q)

    def by_cluster(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1, level: int = 0
    ) -> ClusterValues:
        """A stand-in that has lost a peak may give any value, and would lead a search astray."""
        found = super().by_cluster(eta, scale, aux, order=order, level=level)
        if self.stand_ins and level < 0 and found.n_doubtful:
            found.loglik[:] = -np.inf
        return found

    def _moments(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, level: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Per cluster, the mode, mean and covariance of u, and the factor that makes it effects."""
        q, kernel = self._q, kernels.moments.given(q=self._q, **self._known)
        moments = np.empty((len(self.labels), kernels.n_moments(q), q))
        self.run(kernel, level, self.inputs(eta, scale, aux), moments)
        mode, away, (square, root, rotation) = (
            *moments[:, :2].swapaxes(0, 1),
            np.split(moments[:, 2:], 3, axis=1),
        )
        covariance = square - away[:, :, None] * away[:, None, :]
        if self.prepared(level).task.source.rule.n_nodes in (1, 2):  # too few to measure a spread
            covariance = root @ root.swapaxes(1, 2)
        factor = np.tensordot(np.reshape(scale, (-1, self.n_scale)), self._factors, 1)
        return mode, mode + away, covariance, factor @ rotation

    def _by_term(self, values: np.ndarray) -> list[np.ndarray]:
        """Split the columns of (n_clusters, q), and put each term's clusters in its own order."""
        parts = np.split(values, np.cumsum([term.n_effects for term in self.terms])[:-1], axis=1)
        out = [np.empty_like(part) for part in parts]
        for term, part, own in zip(self.terms, parts, out, strict=True):
            own[term.codes] = part[self.codes]
        return out

    def covariances(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """Of each cluster's effects given the data, (n_clusters, q, q)."""
        _, _, covariance, factor = self._moments(eta, scale, aux, 1)
        return factor @ covariance @ factor.swapaxes(1, 2)

    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]:
        _, mean, covariance, factor = self._moments(eta, scale, aux, 1)
        variance = np.einsum("nab,nbc,nac->na", factor, covariance, factor)
        exact = COARSE if self._q <= MOST_EFFECTS else 1  # only Gauss-Hermite's mode is
        mode, _, _, plain = self._moments(eta, scale, aux, exact)
        found = (
            np.einsum("nab,nb->na", plain, mode),
            np.einsum("nab,nb->na", factor, mean),
            np.sqrt(np.maximum(variance, 0.0)),
        )
        return [Effects(*parts) for parts in zip(*map(self._by_term, found), strict=True)]

    def survey_effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> None:
        """Note how much of each exact integral a rule about the peak misses."""
        missed = np.zeros(len(self.labels)) if self._missed is None else self._missed
        if self._q <= MOST_EFFECTS and not self.family.quadratic:
            exact = self.by_cluster(eta, scale, aux, order=0, level=int(not self.refinable)).loglik
            near = self._near_peak.by_cluster(eta, scale, aux, order=0).loglik
            with np.errstate(invalid="ignore"):
                missed = np.fmax(missed, np.abs(exact - near))
        self._missed = missed

    @cached_property
    def _near_peak(self) -> "MultivariateIntegrator":
        return MultivariateIntegrator(self.response, self.terms, self.family, SURVEY_NODES)

    def sample_effects(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        if self._missed is None:
            self.survey_effects(eta, scale, aux)
        (_, task, _, scratch), u = self.prepared(COARSE), np.empty((len(self.labels), self._q))
        inputs, kernel = self.inputs(eta, scale, aux), draw.given(q=self._q)
        n_doubtful = kernel(task, *inputs, aligned(scratch), self._missed, u, *addresses(rng))
        check_drawn(u, self.labels)
        self.drew_in_doubt |= n_doubtful > 0
        factor = np.tensordot(np.reshape(scale, (-1, self.n_scale)), self._factors, 1)
        return self._by_term(np.einsum("nab,nb->na", factor, u))
