"""The blocks of rows that residuals and effects tie together, and the places of their effects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmglmm.core.occasions import Occasions
from pmglmm.core.problem import ClusterTerm

MOST_WIDTH = 2_000  # effects of one block, whose curvature is factored as a dense matrix
MOST_CELLS = 25_000_000  # of one array, of which there are several


def tied_blocks(occasions: Occasions, terms: Sequence[ClusterTerm]) -> np.ndarray:
    """Each row's block. Blocks that are the clusters of a factor keep its codes."""
    factors = [occasions.codes, *(term.codes for term in terms)]
    starts = np.cumsum([0, *(codes.max() + 1 for codes in factors)])
    others = [start + codes for start, codes in zip(starts, factors, strict=False)]
    ends = np.tile(occasions.codes, len(others)), np.concatenate(others)
    graph = sparse.coo_array((np.ones(len(ends[0])), ends), (starts[-1], starts[-1]))
    blocks = pd.factorize(connected_components(graph, directed=False)[1][occasions.codes])[0]
    return next((codes for codes in factors if codes.max() == blocks.max()), blocks)


class TiedEffects:
    """Every block has `width` places for effects, of which a small one leaves some unused.

    Blocks are independent, so all can use the same `columns` for their part of Z.
    """

    def __init__(self, occasions: Occasions, terms: Sequence[ClusterTerm]) -> None:
        self.terms, self.codes = terms, tied_blocks(occasions, terms)
        self.n_blocks, self.width, n_rows = int(self.codes.max()) + 1, 0, len(self.codes)
        self.owners: list[np.ndarray] = []  # per term, each cluster's block
        self.places: list[np.ndarray] = []  # and its places there, (n_clusters, n_effects)
        self._slots: list[np.ndarray] = []  # all the places that the term has, likewise
        for term in terms:
            owner = np.zeros(term.n_clusters, np.int64)
            owner[term.codes] = self.codes
            rank = pd.Series(owner).groupby(owner).cumcount().to_numpy()
            slots = self.width + np.arange((rank.max() + 1) * term.n_effects)
            self._slots.append(slots.reshape(-1, term.n_effects))
            self.owners.append(owner)
            self.places.append(self._slots[-1][rank])
            self.width += len(slots)
        self._check_size()
        self.columns = np.zeros((n_rows, self.width))
        for term, places in zip(terms, self.places, strict=True):
            self.columns[np.arange(n_rows)[:, None], places[term.codes]] = term.columns
        row, place = np.nonzero(self.columns)
        cells = row, self.codes[row] * self.width + place
        shape = n_rows, self.n_blocks * self.width
        self._z = sparse.csr_array((self.columns[row, place], cells), shape)
        self._transposed = self._z.T.tocsr()

    def _check_size(self) -> None:
        n_cells = self.width * max(len(self.codes), self.n_blocks * self.width)
        if self.width > MOST_WIDTH or n_cells > MOST_CELLS:
            raise ValueError(
                f"Under residual=, the terms tie up to {self.width:,} effects together, which "
                f"takes {n_cells:,} cells. The limits are {MOST_WIDTH:,} and {MOST_CELLS:,}. Make "
                "the factor with the fewest clusters a predictor, or model the correlation with a "
                "term such as ar1(0 + t|g)."
            )

    def spread(self, effects: np.ndarray) -> np.ndarray:
        """Z times (n_blocks, width, c)."""
        return self._z @ effects.reshape(self._z.shape[1], effects.shape[2])

    def collect(self, x: np.ndarray) -> np.ndarray:
        """Zᵀ times (n_rows, c), as (n_blocks, width, c)."""
        return (self._transposed @ x).reshape(self.n_blocks, self.width, x.shape[1])

    def repeated(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        """A block's matrix, from that of one cluster of each term."""
        whole = np.zeros((self.width, self.width))
        for slots, matrix in zip(self._slots, matrices, strict=True):
            whole[slots[:, :, None], slots[:, None]] = matrix
        return whole

    def cholesky(self, scale: np.ndarray) -> np.ndarray:
        """A block's Λ."""
        starts = np.cumsum([0, *(term.covariance.n_scale for term in self.terms)])
        pairs = zip(self.terms, starts, strict=False)
        return self.repeated([term.covariance.cholesky(scale[i:]) for term, i in pairs])

    def d_scale(self, d_cholesky: np.ndarray) -> np.ndarray:
        """Each block's gradient in the scale, from that in its Λ."""
        parts = [np.empty((self.n_blocks, 0))]
        for term, slots in zip(self.terms, self._slots, strict=True):
            row, column = term.covariance.cells
            parts.append(d_cholesky[:, slots[:, row], slots[:, column]].sum(axis=1))
        return np.hstack(parts)

    def by_term(self, values: np.ndarray) -> list[np.ndarray]:
        """From (n_blocks, width), each term's (n_clusters, n_effects)."""
        pairs = zip(self.owners, self.places, strict=True)
        return [values[owner[:, None], places] for owner, places in pairs]
