"""An order of elimination that fills few cells: least degree first, many effects at a time.

It pays where factors are nearly nested, or where rows join only clusters that lie near one another.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from pmglmm.integration.laplace.solvers.base import EffectGraph, SparsePart

# The graph of the remaining effects may have this many edges more than H, counted both ways.
SPARE_EDGES = 4_000_000
MOST_VISITS = 10  # times that many edges, over all rounds
DENSE_SHARE = 1 / 6  # of its set's remaining effects; with more neighbours, an effect stays dense
SMALLEST_SET = 100  # remaining effects, below which a dense block is as quick
N_SAMPLED = 200  # effects, whose edges show early that there will be too many


def _with_fill(edges: Any, eliminated: Any, most_edges: int) -> Any:
    """Join the neighbours of each row of `eliminated`. None if that makes too many edges."""
    pairs = np.cumsum(np.diff(eliminated.indptr).astype(np.int64) ** 2)
    if len(pairs) and pairs[-1] > most_edges:
        n = eliminated.shape[1]
        sample = eliminated[:, np.linspace(0, n - 1, N_SAMPLED).astype(int)].T.tocsr()
        if np.median(np.diff((sample @ eliminated).indptr)) * n / 2 > most_edges:
            return None
    cuts = [0, *(np.flatnonzero(np.diff(pairs // (most_edges // 2))) + 1), len(pairs)]
    for first, last in pairwise(cuts):
        part = eliminated[first:last]
        edges = edges + part.T.tocsr() @ part
        if edges.nnz > most_edges:
            return None
    return edges


def _next_round(
    edges: Any, owner: np.ndarray, tags: np.ndarray, few: int
) -> tuple[np.ndarray, np.ndarray]:
    """The effects to eliminate, and one of each group of them that have the same neighbours.

    Each has the least degree among its neighbours, so only those of one group are joined.
    """
    degree, size = np.diff(edges.indptr), np.bincount(owner)[owner]
    eligible = (degree < DENSE_SHARE * size) & (size > SMALLEST_SET) | (degree <= few)
    eligible &= degree <= 2 * degree[eligible].min(initial=len(owner))
    first = edges.indptr[:-1]
    digest = np.add.reduceat(tags[edges.indices], first)
    order = np.lexsort((digest, degree))
    is_new = np.diff(digest[order], prepend=digest[order[:1]] - 1) != 0
    priority, leads = np.empty_like(order), np.empty_like(eligible)
    priority[order], leads[order] = np.cumsum(is_new), is_new
    chosen = eligible & (np.minimum.reduceat(priority[edges.indices], first) == priority)
    return chosen, chosen & leads


def by_least_degree(graph: EffectGraph, lead: SparsePart, few: int = 0) -> SparsePart:
    """The `lead` part, and then as many more effects as are cheaper sparse than dense.

    One with up to `few` cells in its column is sparse however small its set.
    """
    n_all, own = len(graph.owner), np.arange(len(graph.owner))
    most_edges = SPARE_EDGES + len(graph.low)
    ends = (np.concatenate([own, graph.low]), np.concatenate([own, graph.high]))
    upper = sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(n_all, n_all))
    n, remaining = graph.n_lead, own[graph.n_lead :]
    edges = upper[n:, n:] + upper[n:, n:].T
    edges = _with_fill(edges, upper[np.unique(graph.cluster[:n])][:, n:], most_edges)
    tags = np.random.default_rng(0).integers(2**64, size=n_all, dtype=np.uint64)
    parts, visits = [lead], 0
    while edges is not None and len(remaining) and visits < MOST_VISITS * most_edges:
        chosen, leads = _next_round(edges, graph.owner[remaining], tags[remaining], few)
        if not chosen.any():
            break
        found, visits = edges[chosen].tocoo(), visits + edges.nnz + 10 * len(remaining)
        column, row = remaining[chosen][found.row], remaining[found.col]
        later = ~chosen[found.col] | (row > column)
        parts.append(SparsePart(remaining[chosen], column[later], row[later]))
        edges = _with_fill(edges[~chosen][:, ~chosen], edges[leads][:, ~chosen], most_edges)
        remaining = remaining[~chosen]
    return SparsePart(*map(np.concatenate, zip(*parts, strict=True)))
