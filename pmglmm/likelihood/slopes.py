"""Up to three effects on one set of clusters, by a product rule."""

import math

import numpy as np

from pmglmm.core.parameters import Covariance
from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import Family
from pmglmm.integration.base import COARSE, Effects
from pmglmm.integration.effects.draws import conditional_loglik, draw_by_metropolis
from pmglmm.kernels import slopes as kernel
from pmglmm.kernels.family_calls import family_calls
from pmglmm.kernels.product_rule import walk
from pmglmm.kernels.slope_leaves import Plan, line, point
from pmglmm.kernels.tiles import Tiles
from pmglmm.likelihood.compiled import CompiledIntegrator
from pmglmm.likelihood.intercept import hermite_table
from pmglmm.likelihood.layout import lay_out
from pmglmm.simd import LANES, aligned, pack
from pmglmm.simd.compiler import Packed

MOST_EACH_WAY = (1, 512, 96, 48)  # trapezoid nodes, by the number of dimensions that are walked
RELIEF_MARGIN = 1.5  # errors of mixed signs add up as the root of their number, times a little
IN_SPAN = 1e-11  # a residual of the column of ones that is only rounding error


def _unit_factors(terms: tuple[ClusterTerm, ...]) -> np.ndarray:
    """The block-diagonal Cholesky factor of all effects per unit of each `scale`."""
    cells, q = [], 0
    for term in terms:
        own = Covariance.of(term).cells
        cells.append(np.array(own) + q)
        q += term.n_effects
    row, column = np.hstack(cells)
    factors = np.zeros((len(row), q, q))
    factors[np.arange(len(row)), row, column] = 1.0
    return factors


def _standardize(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Columns of size one, the matrix that turns them into `z`, and whether the first is all one.

    It is if any blend of `z` is, as with the indicators of a factor.
    """
    size = np.sqrt(np.mean(z * z, axis=0))
    size[size == 0] = 1.0
    columns, q = z / size, z.shape[1]
    ones = (z == 1).all(axis=0)
    blend = 1.0 * (np.arange(q) == ones.argmax())
    if not ones.any():
        blend = np.linalg.lstsq(columns, np.ones(len(z)), rcond=None)[0]
    if np.abs(columns @ blend - 1).max() > IN_SPAN:
        return columns, np.diag(size), False
    others = np.delete(np.eye(q), np.abs(blend).argmax(), axis=1)
    rest = columns @ others
    center, spread = rest.mean(axis=0), rest.std(axis=0)
    spread[spread < IN_SPAN] = 1.0
    forward = np.column_stack([blend, (others - np.outer(blend, center)) / spread])
    columns = np.column_stack([np.ones(len(z)), (rest - center) / spread])
    return columns, np.linalg.inv(forward) * size, True


def _lay_out_by_reach(
    response: Response, term: ClusterTerm, family: Family, columns: np.ndarray
) -> Tiles:
    """Tiles whose clusters also have like extremes of `z`, and so need like steps."""
    reach = np.zeros(term.n_clusters)
    np.maximum.at(reach, term.codes, np.einsum("ja,ja->j", columns, columns))
    order = np.argsort(reach, kind="stable")
    tiles = lay_out(response, np.argsort(order)[term.codes], term.n_clusters, family)
    return tiles._replace(cluster=order[tiles.cluster])


def _phases(tiles: Tiles, q: int) -> np.ndarray:
    """Shifts of each cluster's grid, spread evenly over a step, as (n_tiles, q, LANES).

    The trapezoid rule's error is a wave in this shift, so even equal clusters' errors cancel.
    """
    rank = np.cumsum(tiles.copies).reshape(-1, 1, LANES)
    return (rank * np.sqrt([[2], [3], [5]])[:q]) % 1.0 - 0.5


class SlopesIntegrator(CompiledIntegrator):
    """The terms must have the same clusters, in any order. `scale` may have a row per cluster."""

    kernel = kernel.integrate
    coarse_nodes = 3
    depth_margin = 7.0
    by_tiles = True

    def __init__(
        self,
        response: Response,
        terms: tuple[ClusterTerm, ...],
        family: Family,
        n_nodes: int | None,
    ) -> None:
        self._factors = _unit_factors(terms)
        super().__init__(response, terms, family, n_nodes, len(self._factors))
        self.codes, self.labels = terms[0].codes, terms[0].labels
        ones = np.ones((len(self.codes), 1))
        self._z = np.hstack([ones if term.z is None else term.z for term in terms])
        columns, self._to_z, self._has_intercept = _standardize(self._z)
        self.tiles = _lay_out_by_reach(response, terms[0], family, columns)
        self._tiled_z = aligned(len(self.tiles.row) * len(self._to_z))
        self._tiled_z[:] = columns[self.tiles.row].transpose(0, 2, 1).reshape(-1, LANES)

    def _build_plan(self, n_nodes: int, depth: float) -> tuple[Packed, int]:
        q, along_lines = len(self._to_z), int(self._has_intercept and not n_nodes)
        plan = Plan(
            tiles=self.tiles,
            calls=family_calls(self.family),
            z=self._tiled_z,
            q=q,
            n_scale=self.n_scale,
            to_factor=np.ascontiguousarray(self._to_z @ self._factors),
            n_aux=self.n_aux,
            log_concave=int(self.family.log_concave),
            along_lines=along_lines,
            n_nodes=n_nodes,
            table=hermite_table(n_nodes or kernel.HOPELESS_NODES),
            most=MOST_EACH_WAY[0 if n_nodes else q - along_lines],
            relief=max(0.5 * math.log(self.terms[0].n_in_all) - RELIEF_MARGIN, 0.0),
            phase=_phases(self.tiles, q),
            depth=depth,
            walk=walk.address,
            leaf=(line if along_lines else point).address,
        )
        return pack(plan), kernel.room_needed(plan)

    def _moments(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, level: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Per cluster, the mode, mean and covariance of u, and the factor that makes it effects."""
        q = len(self._to_z)
        moments = np.empty((len(self.labels), 2 + 2 * q, q))
        moments[np.isinf(self._run(eta, scale, aux, 0, level, moments).loglik)] = np.nan
        mode, away = moments[:, 0], moments[:, 1]
        covariance = moments[:, 2 : 2 + q] - away[:, :, None] * away[:, None, :]
        factor = np.tensordot(np.reshape(scale, (-1, self.n_scale)), self._factors, 1)
        return mode, mode + away, covariance, factor @ moments[:, 2 + q :]

    def _by_term(self, values: np.ndarray) -> list[np.ndarray]:
        """Split the columns of (n_clusters, q), and put each term's clusters in its own order."""
        parts = np.split(values, np.cumsum([term.n_effects for term in self.terms])[:-1], axis=1)
        out = [np.empty_like(part) for part in parts]
        for term, part, own in zip(self.terms, parts, out, strict=True):
            own[term.codes] = part[self.codes]
        return out

    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]:
        _, mean, covariance, factor = self._moments(eta, scale, aux, 1)
        variance = np.einsum("nab,nbc,nac->na", factor, covariance, factor)
        mode, _, _, plain = self._moments(eta, scale, aux, COARSE)  # only Gauss-Hermite's is exact
        found = (
            np.einsum("nab,nb->na", plain, mode),
            np.einsum("nab,nb->na", factor, mean),
            np.sqrt(np.maximum(variance, 0.0)),
        )
        return [Effects(*parts) for parts in zip(*map(self._by_term, found), strict=True)]

    def sample_effects(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        _, mean, covariance, factor = self._moments(eta, scale, aux, 0 if self.refinable else 1)
        loading = np.einsum("ja,jab->jb", self._z, factor[self.codes])

        def log_density(u: np.ndarray) -> np.ndarray:
            whole = eta + np.einsum("jb,jb->j", loading, u.take(self.codes, axis=0))
            loglik = conditional_loglik(self.response, self.family, self.codes, whole, aux)
            return loglik - 0.5 * (u * u).sum(axis=1)

        u = draw_by_metropolis(log_density, mean, covariance, rng)
        return self._by_term(np.einsum("nab,nb->na", factor, u))
