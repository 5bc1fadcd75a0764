"""One of a row's linear predictors: its design, coefficients and offset."""

from dataclasses import dataclass, replace

import numpy as np

from pmglmm.core.basis import Basis

MEAN = "mu"  # the name of the predictor that the response's own formula gives


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """It may have no coefficients, and may share `x` and `basis` with others."""

    name: str
    x: np.ndarray  # (n_rows, n_coef) float64 of full rank, best in column-major order
    coef_names: tuple[str, ...]
    basis: Basis  # of `x`
    offset: np.ndarray | None = None

    @classmethod
    def empty(cls, name: str, n_rows: int) -> "LinearPredictor":
        """One that only effects move."""
        return cls(name, np.empty((n_rows, 0)), (), Basis.identity(0))

    @property
    def x_means(self) -> np.ndarray:
        return self.x.mean(axis=0)

    def eta(self, coef: np.ndarray) -> np.ndarray:
        """With the offset, and without the effects."""
        eta = self.x @ coef
        return eta if self.offset is None else eta + self.offset

    def on_rows(self, x: np.ndarray, offset: np.ndarray | None) -> "LinearPredictor":
        """The same coefficients, for other rows."""
        return LinearPredictor(self.name, x, self.coef_names, self.basis, offset)

    def take(self, rows: np.ndarray) -> "LinearPredictor":
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, x=self.x.T.take(rows, axis=1).T, offset=offset)


def prefixed(predictor: str, name: str) -> str:
    """The label of a coefficient or an effect in that predictor's formula."""
    return name if predictor == MEAN else f"{predictor}_{name}"
