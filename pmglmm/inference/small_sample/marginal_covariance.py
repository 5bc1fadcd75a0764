"""The blocks of V for a Gaussian fit: one for each set of rows that effects tie together.

A block's rows are rotated so that only as many as it has effects depend on those. All the others
have the variance of the noise, so the work does not grow with the size of a cluster.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmglmm.core.problem import ClusterTerm
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.small_sample.blocks import Blocks
from pmglmm.inference.small_sample.term_covariance import TermCovariance

BATCH_CELLS = 2**21  # of the derivatives of V that are held at once
MOST_CELLS = 50_000_000  # of one block's derivatives, of which there are three copies: 1.2 GB
NO_RANK = 1e-12  # an eigenvalue below this share of the largest is rounding error


def _cluster_blocks(terms: Sequence[ClusterTerm]) -> list[np.ndarray]:
    """For each term, the block of each cluster."""
    starts, edges = np.cumsum([0, *(term.n_clusters for term in terms)]), []
    for start, term in zip(starts, terms, strict=False):
        edges += [np.array([terms[0].codes, start + part.codes]) for part in term.parts]
        if term.dependence is not None:
            edges.append(start + np.array(term.dependence.links))
    ends = np.hstack(edges)
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (starts[-1], starts[-1]))
    return np.split(connected_components(graph, directed=False)[1], starts[1:-1])


def _check_size(terms: Sequence[ClusterTerm], largest: int, n_derivatives: int) -> None:
    n_dependent = max((t.n_clusters for t in terms if t.dependence is not None), default=0)
    if largest * max(n_derivatives * largest, n_dependent) > MOST_CELLS:
        raise ValueError(
            f"The clusters tie {largest:,} effects together, which is more than Kenward and "
            "Roger's method can hold in memory. Use the fit as it is, with Satterthwaite's degrees "
            "of freedom."
        )


def _rotated(gram: sparse.coo_array, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Square Z and the X beside it, for blocks whose ZᵀZ lie on the diagonal of `gram`."""
    m, n = cross.shape[:2]
    dense = np.zeros((m, n, n))
    dense[gram.row // n, gram.row % n, gram.col % n] = gram.data
    sizes, axes = np.linalg.eigh(dense)
    spanned = sizes > NO_RANK * sizes[:, -1:]
    roots = np.sqrt(np.where(spanned, sizes, 1.0))[:, :, None]
    axes = axes.swapaxes(1, 2) * spanned[:, :, None]
    return roots * axes, axes @ cross / roots


def _tied_rows(
    covariances: Sequence[TermCovariance], x: np.ndarray, root_weights: np.ndarray, noise: float
) -> Iterator[Blocks]:
    """In batches of blocks that have the same number of clusters of each term."""
    terms, k = [one.term for one in covariances], 1 + sum(c.n_derivatives for c in covariances)
    blocks, widths = _cluster_blocks(terms), np.array([term.n_effects for term in terms])
    counts = [np.bincount(own, minlength=1 + max(map(np.max, blocks))) for own in blocks]
    shapes, shape_of = np.unique(counts, axis=1, return_inverse=True)
    _check_size(terms, int((widths @ shapes).max()), k)
    places = [pd.Series(own).groupby(own).cumcount().to_numpy() for own in blocks]
    between = [one.between(own) for one, own in zip(covariances, places, strict=True)]
    z = sparse.hstack([one.design(root_weights) for one in covariances], format="csr")
    gram, cross = (z.T @ z).tocsr(), z.T @ x
    block_of = np.concatenate([np.repeat(own, n) for own, n in zip(blocks, widths, strict=True)])
    cluster_of = np.concatenate([np.arange(t.n_clusters).repeat(t.n_effects) for t in terms])

    def batch(columns: np.ndarray, ends: np.ndarray) -> Blocks:
        flat, (m, n) = columns.ravel(), columns.shape
        own_z, own_x = _rotated(gram[flat][:, flat].tocoo(), cross[columns])
        identity = np.broadcast_to(np.eye(n), (m, n, n))
        covariance = noise * identity
        derivatives: list[np.ndarray] = []
        for one, rows, own in zip(covariances, between, map(slice, ends, ends[1:]), strict=True):
            clusters = cluster_of[columns[:, own][:, :: one.term.n_effects]]
            own_between = [matrix[clusters, : clusters.shape[1]] for matrix in rows]
            part, *moves = one.on_blocks(own_z[:, :, own], own_between)
            covariance, derivatives = covariance + part, derivatives + moves
        return Blocks(own_x, covariance, np.array([*derivatives, identity]))

    by_block = np.argsort(block_of, kind="stable")
    shape_of = shape_of.ravel()[block_of[by_block]]
    for shape, n_clusters in enumerate(shapes.T):
        ends = np.cumsum([0, *(n_clusters * widths)])
        alike = by_block[shape_of == shape].reshape(-1, ends[-1])
        size = max(BATCH_CELLS // (k * ends[-1] ** 2), 1)
        yield from (
            batch(alike[first : first + size], ends) for first in range(0, len(alike), size)
        )


def term_covariances(fitted: Fitted, sigma: float) -> list[TermCovariance]:
    """`sigma` only sets a unit."""
    values, places = fitted.estimate.values, fitted.estimate.parameters.term_places()
    pairs = zip(fitted.problem.terms, places, strict=True)
    return [TermCovariance.of(term, values[own], sigma) for term, (_, own) in pairs]


def marginal_blocks(fitted: Fitted) -> Iterator[Blocks]:
    """With the working columns of the design. The derivative in the noise's variance is last."""
    problem, sigma = fitted.problem, float(fitted.estimate.part("aux")[0])
    weights, covariances = problem.response.weights, term_covariances(fitted, sigma)
    root_weights = np.ones((problem.n_rows, 1)) if weights is None else np.sqrt(weights)[:, None]
    x = problem.basis.apply(problem.x) * root_weights
    left, n_left = x.T @ x, problem.response.total_weight
    for batch in _tied_rows(covariances, x, root_weights, sigma**2) if covariances else ():
        left = left - np.tensordot(batch.x, batch.x, ((0, 1), (0, 1)))
        n_left -= batch.x.shape[0] * batch.x.shape[1]
        yield batch

    # The rest are blocks of one row. Only their number and their sums of squares matter.
    sizes, axes = np.linalg.eigh(left)
    rows = (axes * np.sqrt(np.maximum(sizes, 0.0))).T[:, None, :]
    derivatives = np.zeros((1 + sum(one.n_derivatives for one in covariances), 1, 1, 1))
    derivatives[-1] = 1.0
    yield Blocks(rows, np.full((1, 1, 1), sigma**2), derivatives, n_left)
