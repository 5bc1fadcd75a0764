"""Which solver serves which pattern."""

import numpy as np

from pmglmm.integration.laplace.solvers.base import Arrangement, EffectGraph
from pmglmm.integration.laplace.solvers.cholesky import arrange_cholesky

MAX_DENSE = 10_000  # effects in one dense block: 1.6 GB with its inverse, and 1e12 operations


def choose_solver(graph: EffectGraph) -> Arrangement:
    size = np.bincount(graph.owner[graph.n_lead :])
    if np.sum(size**2.0) > MAX_DENSE**2:
        raise ValueError(
            "Once the largest factor is eliminated, the other effects need dense matrices of up "
            f"to {size.max():,} rows. The limit is the memory of one of {MAX_DENSE:,}. Leave a "
            "term or its slopes out, or merge levels."
        )
    of_lead = graph.low < graph.n_lead
    return arrange_cholesky(graph, np.arange(graph.n_lead), graph.low[of_lead], graph.high[of_lead])
