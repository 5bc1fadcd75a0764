"""The map between a flat vector and named parameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from pmglmm.core.problem import ClusterTerm, Problem

GROUPS = ("coef", "sd", "corr", "aux")


@dataclass(frozen=True)
class Aux:
    """One of a family's own parameters, or a vector of them."""

    name: str
    support: Literal["real", "positive", "unit", "ordered"]
    size: int | None = None  # None for a scalar

    @property
    def labels(self) -> list[str]:
        return [self.name] if self.size is None else [f"{self.name}[{i}]" for i in range(self.size)]


@dataclass(frozen=True)
class Covariance:
    """The covariance of one term's effects, as users read it and as kernels take it.

    Users read `sd`, and `corr` in the order of `pairs`. Kernels take `scale`: the Cholesky
    factor's lower triangle by rows, or its diagonal if the effects are not correlated.
    """

    factor: str
    names: tuple[str, ...]
    correlated: bool
    mixing: str

    @classmethod
    def of(cls, term: ClusterTerm) -> "Covariance":
        return cls(term.factor, term.names, term.correlated, term.mixing)

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        n = len(self.names) if self.correlated else 0
        return [(i, j) for i in range(n) for j in range(i + 1, n)]

    @property
    def n_scale(self) -> int:
        return len(self.names) + len(self.pairs)

    @property
    def sd_labels(self) -> list[str]:
        return [f"{name}|{self.factor}" for name in self.names]

    @property
    def corr_labels(self) -> list[str]:
        return [f"{self.names[i]},{self.names[j]}|{self.factor}" for i, j in self.pairs]

    @cached_property
    def cells(self) -> tuple[np.ndarray, ...]:
        """The rows and columns of the Cholesky factor that `scale` holds."""
        return (np.tril_indices if self.pairs else np.diag_indices)(len(self.names))

    def cholesky(self, scale: np.ndarray) -> np.ndarray:
        factor = np.zeros((len(self.names), len(self.names)))
        factor[self.cells] = scale
        return factor

    def scale(self, sd: np.ndarray, corr: np.ndarray) -> np.ndarray:
        """Holds for a singular covariance too, unlike np.linalg.cholesky."""
        if not self.pairs:
            return np.array(sd, dtype=float)
        rest = np.eye(len(sd))
        for (i, j), value in zip(self.pairs, np.nan_to_num(corr), strict=True):
            rest[i, j] = rest[j, i] = value
        factor = np.zeros_like(rest)
        for j in range(len(sd)):
            if rest[j, j] > np.finfo(float).eps:
                factor[j:, j] = rest[j:, j] / np.sqrt(rest[j, j])
                rest -= np.outer(factor[:, j], factor[:, j])
        return (sd[:, None] * factor)[self.cells]


@dataclass(frozen=True)
class Parameters:
    """The names of a model's values, whose flat order is `coef`, `sd`, `corr`, `aux`."""

    coef_names: tuple[str, ...]
    covariances: tuple[Covariance, ...]
    aux: tuple[Aux, ...]

    @classmethod
    def of(cls, problem: Problem, aux: tuple[Aux, ...]) -> "Parameters":
        return cls(problem.coef_names, tuple(map(Covariance.of, problem.terms)), aux)

    @cached_property
    def labels(self) -> dict[str, list[str]]:
        return {
            "coef": list(self.coef_names),
            "sd": [label for term in self.covariances for label in term.sd_labels],
            "corr": [label for term in self.covariances for label in term.corr_labels],
            "aux": [label for parameter in self.aux for label in parameter.labels],
        }

    @cached_property
    def full_labels(self) -> list[str]:
        """One per value, as ArviZ prints them: `coef[age]`, `sd[Intercept|id]`, `sigma`."""
        grouped = [f"{group}[{label}]" for group in GROUPS[:3] for label in self.labels[group]]
        return grouped + self.labels["aux"]

    @cached_property
    def slices(self) -> dict[str, slice]:
        ends = np.cumsum([len(self.labels[group]) for group in GROUPS]).tolist()
        return dict(zip(GROUPS, map(slice, [0, *ends], ends), strict=False))

    @property
    def size(self) -> int:
        return self.slices["aux"].stop

    def term_places(self) -> Iterator[tuple[Covariance, np.ndarray]]:
        """Each term, with the places of its `sd` and then its `corr` in the flat order."""
        sd, corr = self.slices["sd"].start, self.slices["corr"].start
        for term in self.covariances:
            n, m = len(term.names), len(term.pairs)
            yield term, np.array([*range(sd, sd + n), *range(corr, corr + m)])
            sd, corr = sd + n, corr + m

    def scale(self, values: np.ndarray) -> np.ndarray:
        """The kernels' `scale` for a flat vector of values."""
        parts = (
            term.scale(*np.split(values[places], [len(term.names)]))
            for term, places in self.term_places()
        )
        return np.concatenate([np.empty(0), *parts])
