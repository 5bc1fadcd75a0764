"""A model's data as plain arrays, in the user's row order, and the checks of their values."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.basis import Basis
from pmglmm.core.errors import offenders
from pmglmm.covariance import STRUCTURES, Covariance

INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class Response:
    """Float arrays with a value per row. `trials` and `weights` are None where all are one."""

    y: np.ndarray
    trials: np.ndarray | None = None
    weights: np.ndarray | None = None

    @property
    def unit(self) -> bool:
        """Whether every row is one trial of weight one."""
        return self.trials is None and self.weights is None

    def column(self, name: str) -> np.ndarray | None:
        """What a density reads under that name, or None if it is one in every row."""
        return getattr(self, name)

    def take(self, rows: np.ndarray | slice) -> "Response":
        parts = (self.trials, self.weights)
        return Response(self.y[rows], *(None if part is None else part[rows] for part in parts))

    @property
    def total_weight(self) -> float:
        return float(len(self.y) if self.weights is None else self.weights.sum())

    @property
    def spread(self) -> float:
        """The weighted standard deviation of `y`."""
        size = self.total_weight
        return math.sqrt(self.total((self.y - self.total(self.y) / size) ** 2) / size)

    def total(self, values: np.ndarray | float) -> float:
        """The weighted sum over rows of `values`, which may be one number for all."""
        if np.ndim(values) == 0:
            return float(values * self.total_weight)
        return float(np.sum(values) if self.weights is None else self.weights @ values)


@dataclass(frozen=True, eq=False)
class ClusterTerm:
    """One `(x|g)` of a formula: each row's cluster, and the design of that cluster's effects."""

    factor: str
    codes: np.ndarray  # int64 positions in `labels`, one per row
    labels: pd.Index
    z: np.ndarray | None = None  # (n_rows, n_effects); None for a lone intercept
    names: tuple[str, ...] = (INTERCEPT,)  # of the effects
    structure: str = "us"  # of the covariance of those effects
    mixing: str = "normal"
    n_overall: int | None = None  # the clusters of all partitions, if these are those of one
    predictors: tuple[int, ...] = ()  # the one that each effect is added to, unless all are 0
    options: Mapping[str, Any] = field(default_factory=dict)  # of the structure

    @cached_property
    def covariance(self) -> Covariance:
        return STRUCTURES[self.structure](self.factor, self.names, self.mixing, **self.options)

    @property
    def predictor_of_effects(self) -> tuple[int, ...]:
        return self.predictors or (0,) * self.n_effects

    @property
    def n_clusters(self) -> int:
        return len(self.labels)

    @property
    def n_in_all(self) -> int:
        """The clusters of every partition, whose number sets each integral's accuracy."""
        return self.n_overall or self.n_clusters

    @property
    def largest(self) -> int:
        """The rows of the largest cluster."""
        return int(np.bincount(self.codes).max())

    @property
    def stacked(self) -> bool:
        """Whether each of a row's predictors has an intercept, so that `z` has a middle axis."""
        return self.z is not None and self.z.ndim == 3

    @property
    def z_products(self) -> np.ndarray:
        """The mean over rows of the products of the effects' columns, (n_effects, n_effects)."""
        if self.z is None:
            return np.ones((1, 1))
        z = self.z.reshape(-1, self.n_effects)
        return z.T @ z / len(self.z)

    @property
    def n_effects(self) -> int:
        return len(self.names)


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that a fit needs to know of the data."""

    response: Response
    terms: tuple[ClusterTerm, ...]
    x: np.ndarray  # (n_rows, n_coef) float64 of full rank, best in column-major order
    coef_names: tuple[str, ...]
    basis: Basis  # of `x`
    offset: np.ndarray | None = None

    @property
    def n_rows(self) -> int:
        return len(self.response.y)

    @property
    def mixing(self) -> str:
        """All terms have the same."""
        return self.terms[0].mixing if self.terms else "normal"

    @property
    def n_stacked(self) -> int:
        """The predictors along the middle axis of `x`, or 0 if it has none."""
        return self.x.shape[1] if self.x.ndim == 3 else 0

    @property
    def x_means(self) -> np.ndarray:
        return self.x.mean(axis=0)

    def start(self, family: Any) -> tuple[Any, np.ndarray]:
        """The family's rough intercept and `aux`."""
        return family.start(self.response, self.offset)

    def eta(self, coef: np.ndarray) -> np.ndarray:
        """The linear predictor, offset included and effects left out."""
        return self.x @ coef + (0.0 if self.offset is None else self.offset)


def need_clusters(terms: Sequence[ClusterTerm], what: str) -> None:
    if not terms:
        raise ValueError(
            f"{what} needs clusters, but the formula has none. Add a term, as in (1|g)."
        )


def check_finite(values: np.ndarray, name: str, index: Sequence[Any] | None = None) -> None:
    """Raise if the column or argument `name` holds NaN or an infinity."""
    bad = ~np.isfinite(values)
    if bad.any():
        raise ValueError(
            f'"{name}" has {offenders(values, bad, index, "missing or infinite")}. '
            "Correct those rows or leave them out."
        )


def check_weights(weights: np.ndarray, name: str, index: Sequence[Any] | None = None) -> None:
    """Raise unless weights are finite, not negative, and not all zero."""
    check_finite(weights, name, index)
    if (weights < 0).any():
        raise ValueError(
            f'Weights count rows, but "{name}" has '
            f"{offenders(weights, weights < 0, index, 'negative')}. Give weights from 0 up."
        )
    if not weights.any():
        raise ValueError(f'Every weight in "{name}" is 0, so no row counts. Give positive weights.')


def encode_clusters(
    groups: Any, name: str, index: Sequence[Any] | None = None
) -> tuple[np.ndarray, pd.Index]:
    """Each row's code, and the labels that occur, sorted (a categorical's in its own order)."""
    if not isinstance(groups, pd.Series | pd.Index | pd.Categorical | np.ndarray):
        groups = pd.Index(list(groups), tupleize_cols=False)
    if groups.ndim != 1:
        raise ValueError(f'"{name}" has shape {groups.shape}. Give one cluster label per row.')
    if isinstance(groups.dtype, np.dtype) and groups.dtype.kind == "i" and len(groups):
        values = np.asarray(groups, dtype=np.int64)
        low, high = int(values.min()), int(values.max())
        if high - low < 4 * len(values):  # a table this small is quicker than hashing
            shifted = values - low if low else values
            present = np.zeros(high - low + 1, dtype=bool)
            present[shifted] = True
            labels = pd.Index(np.flatnonzero(present) + low, name=name)
            return (np.cumsum(present, dtype=np.int64) - 1).take(shifted), labels
    codes, found = pd.factorize(groups)
    if (codes < 0).any():
        raise ValueError(
            f'"{name}" has {offenders(groups, codes < 0, index, "missing")}. '
            "Give every row a cluster label, or leave those rows out."
        )
    labels = pd.Index(found, tupleize_cols=False)
    try:
        order = labels.argsort()
    except TypeError:  # labels of several types have no order but that of their text
        order = np.array(sorted(range(len(labels)), key=lambda i: repr(labels[i])))
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories.take(labels.codes)
    return np.argsort(order).astype(np.int64).take(codes), labels.take(order).rename(name)
