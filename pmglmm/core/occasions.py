"""When and on whom each row was measured, for residuals that are correlated over time."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

MOST_TIED = 2_000  # rows of one block, whose covariance is factored as a dense matrix
MOST_TIED_CELLS = 25_000_000  # of those of all blocks, of which there are several copies


@dataclass(frozen=True, eq=False)
class Occasions:
    """No two rows have the same cluster and time."""

    codes: np.ndarray  # int64 positions in `labels`, one per row
    labels: pd.Index
    time: np.ndarray  # numbers for a series, and else positions among the structure's times

    def take(self, rows: np.ndarray | slice) -> "Occasions":
        return replace(self, codes=self.codes[rows], time=self.time[rows])

    @property
    def gaps(self) -> np.ndarray:
        """Between neighbours in a cluster."""
        order = np.lexsort((self.time, self.codes))
        return np.diff(self.time[order])[np.diff(self.codes[order]) == 0]

    def by_size(self, blocks: np.ndarray) -> list[np.ndarray]:
        """For each size n, the rows of the m blocks that have it, (m, n), by cluster and time."""
        sizes = np.bincount(blocks)
        if sizes.max(initial=0) > MOST_TIED or sizes @ sizes > MOST_TIED_CELLS:
            raise ValueError(
                f"residual= serves up to {MOST_TIED:,} rows that clusters tie together, and "
                f"{MOST_TIED_CELLS:,} pairs of such rows in all, but there are {sizes.max():,} and "
                f"{sizes @ sizes:,}. Make a factor with large clusters a predictor, or model the "
                "correlation with a term such as ar1(0 + t|g)."
            )
        order = np.lexsort((self.time, self.codes, blocks))
        own = sizes[blocks[order]]
        return [order[own == n].reshape(-1, n) for n in np.unique(own)]
