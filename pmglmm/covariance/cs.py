"""Compound symmetry: an sd for each effect, and one correlation for all pairs."""

from typing import Any

import numpy as np

from pmglmm.covariance.base import Covariance


class CompoundSymmetry(Covariance):
    """The correlations have the eigenvalue 1 + (n - 1) corr along their sum, and 1 - corr across.

    Maximum likelihood climbs in the roots of the sds, and in an angle whose cosine and sine are
    in proportion to the roots of those eigenvalues.
    """

    structure = "cs"

    def fault(self) -> str | None:
        return "needs two or more effects, as in (0 + f|g)" if len(self.names) < 2 else None

    def value_names(self) -> dict[str, list[str]]:
        return {"sd": list(self.names), "corr": [f"{self.structure}({self.stem})"]}

    @property
    def corr_range(self) -> tuple[float, float]:
        return -1 / (len(self.names) - 1), 1.0

    def undefined(self, zero: np.ndarray) -> np.ndarray:
        return np.array([np.count_nonzero(~zero) < min(self.n_sizes, 2)])

    def _factor(self, sd: Any, along: Any, across: Any) -> Any:
        """Cholesky's, from the roots of the two eigenvalues."""
        (row, column), n = self.cells, len(self.names)

        def pivot(j: np.ndarray) -> Any:
            """The root of 1 + j corr, for j kept where that is positive."""
            share = (np.clip(j, 0, n - 2) + 1) / n
            return (along**2 * share + across**2 * (1 - share)) ** 0.5

        first, last, diagonal = (
            1.0 * mask for mask in (column == 0, column == n - 1, row == column)
        )
        common = across / pivot(column - 1) * (1 - first) + first
        on_diagonal = along * last + pivot(column) * (diagonal - last)
        below = (1 - across**2) / pivot(column) * (1 - diagonal)
        return sd[..., row % self.n_sizes] * common * (on_diagonal + below)

    def entries(self, values: Any) -> Any:
        sd, corr = values[..., :-1], values[..., -1:]
        along = ((len(self.names) - 1) * (corr - self.corr_range[0])) ** 0.5
        return self._factor(sd, along, (1 - corr) ** 0.5)

    def _sd(self, free: np.ndarray) -> np.ndarray:
        return free**2  # a covariance is linear in one sd, so a magnitude would leave a kink

    def _free(self, sd: np.ndarray) -> np.ndarray:
        return np.sqrt(sd)

    def fold(self, free: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sd, angle, n = units * self._sd(free[..., :-1]), free[..., -1:], len(self.names)
        along, across = n**0.5 * np.cos(angle), (n / (n - 1)) ** 0.5 * np.sin(angle)
        return np.concatenate([sd, 1 - across**2], axis=-1), self._factor(sd, along, across)

    def unfold(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        share = (1 - np.nan_to_num(values[-1])) / (1 - self.corr_range[0])
        return np.append(self._free(values[:-1] / units), np.arcsin(np.clip(share, 0, 1) ** 0.5))
