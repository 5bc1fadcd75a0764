"""When and on whom each row was measured, for residuals that are correlated over time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Occasions:
    """No two rows have the same cluster and time."""

    codes: np.ndarray  # int64 positions in `labels`, one per row
    labels: pd.Index
    time: np.ndarray  # numbers for a series, and else positions among the structure's times

    def take(self, rows: np.ndarray | slice) -> "Occasions":
        """Clusters without rows are left out."""
        kept, codes = np.unique(self.codes[rows], return_inverse=True)
        return Occasions(codes, self.labels[kept], self.time[rows])

    @property
    def gaps(self) -> np.ndarray:
        """Between neighbours in a cluster."""
        order = np.lexsort((self.time, self.codes))
        return np.diff(self.time[order])[np.diff(self.codes[order]) == 0]
