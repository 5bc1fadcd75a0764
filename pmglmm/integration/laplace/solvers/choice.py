"""Which solver serves which pattern. Work is counted in operations at the speed of BLAS."""

import numpy as np

from pmglmm.integration.laplace.solvers.base import Arrangement, EffectGraph, SparsePart
from pmglmm.integration.laplace.solvers.cholesky import BLAS_ADVANTAGE, arrange_cholesky

# The direct solver is exact, so it serves as long as a factor and its inverse take this much work,
# which is about a quarter of a second, or this much for each edge, which keeps time linear.
MOST_WORK, MOST_WORK_PER_EDGE = 2000.0**3, 3000
WORTH_ORDERING = 0.05  # of the most work, in dense blocks
SPARSE_ALLOWANCE = 4  # times the most work; what can be ordered well, iterations solve slowly
FEW_CELLS = 12  # in a column, which a loop eliminates sooner than LAPACK is called
MOST_DENSE = 10_000  # effects in one dense block: 1.6 GB with its inverse
MOST_REMAINING = 1_000_000  # effects, beyond small dense blocks; iterations then take some GB


def _work(graph: EffectGraph, part: SparsePart) -> tuple[float, float]:
    """In the dense blocks, and in the sparse columns."""
    n_all, owner = len(graph.owner), graph.owner[part.effects]
    size = np.bincount(graph.owner) - np.bincount(owner)
    rows = np.bincount(part.column[part.row >= graph.n_lead], minlength=n_all)[part.effects]
    by_loops = BLAS_ADVANTAGE * np.bincount(owner, rows**2.0)
    is_lead_only = len(part.effects) == graph.n_lead
    by_blas = np.bincount(owner) * size**2.0 if is_lead_only else np.inf
    return float(np.sum(size**3.0)), 3 * float(np.minimum(by_loops, by_blas).sum())


def arrange_exactly(graph: EffectGraph) -> Arrangement:
    """The direct solver, for a graph in which no effects lead."""
    from pmglmm.integration.laplace.solvers.ordering import by_least_degree

    part = by_least_degree(graph, SparsePart(*np.empty((3, 0), np.int64)), FEW_CELLS)
    size = np.bincount(np.delete(graph.owner, part.effects))
    if np.sum(size**2.0) > MOST_DENSE**2:
        raise ValueError(
            f"These terms tie {size.max():,} effects closely together, and the limit is the memory "
            f"of one matrix of {MOST_DENSE:,} rows. Leave a term out, or merge levels."
        )
    return arrange_cholesky(graph, part)


def choose_solver(graph: EffectGraph) -> Arrangement:
    of_lead, n_remaining = graph.low < graph.n_lead, len(graph.owner) - graph.n_lead
    lead = SparsePart(np.arange(graph.n_lead), graph.low[of_lead], graph.high[of_lead])
    most, (dense, sparse) = max(MOST_WORK, MOST_WORK_PER_EDGE * len(graph.low)), _work(graph, lead)
    if dense > WORTH_ORDERING * most and n_remaining <= MOST_REMAINING:
        from pmglmm.integration.laplace.solvers.ordering import by_least_degree

        ordered = by_least_degree(graph, lead)
        if sum(_work(graph, ordered)) < min((dense + sparse) / 2, SPARSE_ALLOWANCE * most):
            return arrange_cholesky(graph, ordered)
    if dense + sparse <= most:
        return arrange_cholesky(graph, lead)
    if n_remaining > MOST_REMAINING:
        raise ValueError(
            f"Besides those of the largest factor, the model has {n_remaining:,} crossed effects, "
            f"and the limit is {MOST_REMAINING:,}. Leave a term or its slopes out, or merge levels."
        )
    from pmglmm.integration.laplace.solvers.iterative import arrange_iterative

    return arrange_iterative(graph)
