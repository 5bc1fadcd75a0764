"""The blocks of V for a Gaussian fit: one for each set of rows that effects tie together.

A block's rows are rotated so that only as many as it has effects depend on those. All the others
have the variance of the noise, so the work does not grow with the size of a cluster.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmglmm.core.problem import ClusterTerm
from pmglmm.covariance import Covariance
from pmglmm.fitting.diagnosis.components import whitening
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.small_sample.blocks import Blocks

BATCH_CELLS = 2**21  # of the derivatives of V that are held at once
MOST_CELLS = 50_000_000  # of one block's derivatives, of which there are three copies: 1.2 GB
INSET = 1e-4  # the share of the way from an estimate to ordinary values
NO_RANK = 1e-12  # an eigenvalue below this share of the largest is rounding error


class ScaledTerm(NamedTuple):
    """A term, in columns that are well scaled."""

    z: np.ndarray  # (n_rows, n_effects)
    covariance: np.ndarray  # of a cluster's effects
    directions: np.ndarray  # in which that can move: (n_directions, n_effects, n_effects)


def _directions(structure: Covariance, values: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The covariance's derivatives in its values, a little away from any boundary.

    On one they would vanish, though the covariance could still move off it.
    """
    inside = (1 - INSET) * np.nan_to_num(values) + INSET * structure.start(units)
    steps = np.append(structure.units(units), np.ones(structure.size - structure.n_sizes))
    return np.array(
        [
            structure.matrix(inside + step) - structure.matrix(inside - step)
            for step in np.diag(steps * INSET / 100)
        ]
    )


def term_effects(fitted: Fitted) -> list[ScaledTerm]:
    found, estimate = [], fitted.estimate
    sigma, places = estimate.part("aux")[0], estimate.parameters.term_places()
    for term, (structure, own) in zip(fitted.problem.terms, places, strict=True):
        if not term.is_independent:
            raise ValueError(
                "Kenward and Roger's method needs independent clusters, which those of "
                f'"{term.factor}" are not. Use the fit as it is, which has Satterthwaite\'s '
                "degrees of freedom."
            )
        values, transform = estimate.values[own], whitening(term)
        back, units = np.linalg.inv(transform), sigma / np.sqrt(term.z_products.diagonal())
        factor = back @ structure.cholesky(structure.scale(values))
        moves = back @ _directions(structure, values, units) @ back.T
        cells = np.tril_indices(term.n_effects)
        directions = np.zeros_like(moves)
        directions[:, *cells] = np.linalg.qr(moves[:, *cells].T)[0].T
        directions += np.tril(directions, -1).swapaxes(1, 2)
        found.append(ScaledTerm(term.columns @ transform, factor @ factor.T, directions))
    return found


def _cluster_blocks(terms: Sequence[ClusterTerm]) -> list[np.ndarray]:
    """For each term, the block of each cluster."""
    starts = np.cumsum([0, *(term.n_clusters for term in terms)])
    nodes = np.array([start + term.codes for start, term in zip(starts, terms, strict=False)])
    edges = (np.tile(nodes[0], len(terms)), nodes.ravel())
    graph = sparse.coo_array((np.ones(nodes.size), edges), shape=(starts[-1], starts[-1]))
    return np.split(connected_components(graph, directed=False)[1], starts[1:-1])


def _design(term: ClusterTerm, z: np.ndarray) -> sparse.csr_array:
    """The term's part of Z, in which the effects of a cluster are side by side."""
    n_rows, n = z.shape
    columns = term.codes[:, None] * n + np.arange(n)
    return sparse.csr_array(
        (z.ravel(), columns.ravel(), np.arange(n_rows + 1) * n), (n_rows, term.n_clusters * n)
    )


def _rotated(gram: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Square Z and the X beside it, with ZᵀZ = `gram` and ZᵀX = `cross`, for a stack of blocks."""
    sizes, axes = np.linalg.eigh(gram)
    spanned = sizes > NO_RANK * sizes[:, -1:]
    roots = np.sqrt(np.where(spanned, sizes, 1.0))[:, :, None]
    axes = axes.swapaxes(1, 2) * spanned[:, :, None]
    return roots * axes, axes @ cross / roots


def _batch(
    z: np.ndarray, x: np.ndarray, effects: Sequence[ScaledTerm], counts: np.ndarray, noise: float
) -> Blocks:
    """Of blocks that each have `counts` clusters of the terms. The noise's derivative is last."""
    m, n = z.shape[:2]
    identity = np.broadcast_to(np.eye(n), (m, n, n))
    covariance, derivatives = noise * identity, []
    ends = np.cumsum(counts * [len(term.covariance) for term in effects])
    for term, own in zip(effects, np.split(z, ends[:-1], axis=2), strict=True):
        by_cluster = own.reshape(-1, len(term.covariance))
        part, *moves = (
            (by_cluster @ matrix).reshape(own.shape) @ own.swapaxes(1, 2)
            for matrix in (term.covariance, *term.directions)
        )
        covariance = covariance + part
        derivatives += moves
    return Blocks(x, covariance, np.array([*derivatives, identity]))


def _tied_rows(
    terms: Sequence[ClusterTerm],
    effects: Sequence[ScaledTerm],
    x: np.ndarray,
    root_weights: np.ndarray,
    noise: float,
) -> Iterator[Blocks]:
    blocks, k = _cluster_blocks(terms), 1 + sum(len(one.directions) for one in effects)
    widths = [term.n_effects for term in terms]
    parts = [_design(t, one.z * root_weights) for t, one in zip(terms, effects, strict=True)]
    z = sparse.hstack(parts, format="csr")
    gram, cross = (z.T @ z).tocsr(), z.T @ x
    shapes, shape_of = np.unique([np.bincount(own) for own in blocks], axis=1, return_inverse=True)
    if k * (largest := int((widths @ shapes).max())) ** 2 > MOST_CELLS:
        raise ValueError(
            f"The clusters tie {largest:,} effects together, and Kenward and Roger's method takes "
            f"at most {int((MOST_CELLS / k) ** 0.5):,} in this model. Use the fit as it is, with "
            "Satterthwaite's degrees of freedom."
        )
    block_of = np.concatenate([np.repeat(own, n) for own, n in zip(blocks, widths, strict=True)])
    by_block = np.argsort(block_of, kind="stable")
    for shape, counts in enumerate(shapes.T):
        n = int(counts @ widths)
        alike = by_block[shape_of.ravel()[block_of[by_block]] == shape].reshape(-1, n)
        size = max(BATCH_CELLS // (k * n * n), 1)
        for columns in np.split(alike, range(size, len(alike), size)):
            cells = gram[columns.ravel()][:, columns.ravel()].tocoo()
            dense = np.zeros((len(columns), n, n))
            dense[cells.row // n, cells.row % n, cells.col % n] = cells.data
            yield _batch(*_rotated(dense, cross[columns]), effects, counts, noise)


def marginal_blocks(fitted: Fitted) -> Iterator[Blocks]:
    """With the working columns of the design."""
    problem, noise = fitted.problem, float(fitted.estimate.part("aux")[0] ** 2)
    weights, effects = problem.response.weights, term_effects(fitted)
    root_weights = np.ones((problem.n_rows, 1)) if weights is None else np.sqrt(weights)[:, None]
    x = problem.basis.apply(problem.x) * root_weights
    left, n_left = x.T @ x, problem.response.total_weight
    for batch in _tied_rows(problem.terms, effects, x, root_weights, noise) if effects else ():
        left = left - np.tensordot(batch.x, batch.x, ((0, 1), (0, 1)))
        n_left -= batch.x.shape[0] * batch.x.shape[1]
        yield batch

    # The rest are blocks of one row. Only their number and their sums of squares matter.
    sizes, axes = np.linalg.eigh(left)
    rows = (axes * np.sqrt(np.maximum(sizes, 0.0))).T[:, None, :]
    derivatives = np.zeros((1 + sum(len(one.directions) for one in effects), 1, 1, 1))
    derivatives[-1] = 1.0
    yield Blocks(rows, np.full((1, 1, 1), noise), derivatives, n_left)
