"""A model's data as plain arrays, in the user's row order, and the checks of their values."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmglmm.core.basis import Basis
from pmglmm.core.errors import offenders
from pmglmm.core.linear_predictor import LinearPredictor
from pmglmm.core.occasions import Occasions
from pmglmm.covariance import STRUCTURES, Covariance
from pmglmm.covariance.between.base import Dependence

INTERCEPT = "Intercept"
RIDGE = 1e-12  # keeps orthonormal columns finite if a term's own are collinear


@dataclass(frozen=True, eq=False)
class Response:
    """Float arrays with a value per row. Weights or a column that are all one are left out."""

    y: np.ndarray
    columns: Mapping[str, Any] = field(default_factory=dict)  # that the family declares
    weights: np.ndarray | None = None
    occasions: Occasions | None = field(default=None, kw_only=True)  # if residuals are correlated
    # Of each row's independent cluster. Ones stay, since they too ask for the sandwich.
    cluster_weights: np.ndarray | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        given = {name: one for name, one in (self.columns or {}).items() if one is not None}
        object.__setattr__(self, "columns", given)

    @property
    def unit(self) -> bool:
        """Whether every weight and every column is one."""
        return not self.columns and self.weights is None

    def column(self, name: str) -> np.ndarray | None:
        """What a density reads under that name, or None if it is one in every row."""
        return self.y if name == "y" else self.columns.get(name)

    def take(self, rows: np.ndarray | slice) -> "Response":
        columns = {name: column[rows] for name, column in self.columns.items()}
        weights, of_clusters = (
            None if one is None else one[rows] for one in (self.weights, self.cluster_weights)
        )
        occasions = self.occasions and self.occasions.take(rows)
        return Response(
            self.y[rows], columns, weights, occasions=occasions, cluster_weights=of_clusters
        )

    @property
    def population_weights(self) -> np.ndarray | None:
        """What each row stands for in an average: its own weight times its cluster's."""
        if self.cluster_weights is None:
            return self.weights
        return self.cluster_weights * (1.0 if self.weights is None else self.weights)

    @property
    def cluster_weight_range(self) -> tuple[float, float] | None:
        weights = self.cluster_weights
        return None if weights is None else (float(weights.min()), float(weights.max()))

    def need_true_likelihood(self, what: str) -> None:
        if self.cluster_weights is not None:
            raise ValueError(
                f"{what} needs a true likelihood. With cluster_weights there is only a "
                "pseudo-likelihood, which changes with their scale and does not say how the data "
                "would vary. Use fit_ml(), and its Wald intervals, contrast() and test_terms()."
            )

    @property
    def total_weight(self) -> float:
        return float(len(self.y) if self.weights is None else self.weights.sum())

    @property
    def center(self) -> float:
        """The weighted mean of `y`."""
        return self.total(self.y) / self.total_weight

    def moments(self, values: np.ndarray) -> tuple[float, float]:
        """The weighted mean and standard deviation of a value per row. The latter is never 0."""
        size = self.total(1.0)
        mean = self.total(values) / size
        return mean, math.sqrt(self.total((values - mean) ** 2) / size) or 1.0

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


@lru_cache(64)
def _covariance(structure: str, *fields: Any, **options: Any) -> Covariance:
    """Like terms share one, and with it the labels and places that it has worked out."""
    return STRUCTURES[structure](*fields, **options)


class RowMembers(NamedTuple):
    """Each row's clusters and their weights, (n_rows, n_members). A repeated one has weight 0."""

    codes: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class ClusterTerm:
    """One `(x|g)` of a formula: each row's cluster, and the design of that cluster's effects."""

    factor: str
    codes: np.ndarray  # int64 positions in `labels`, one per row
    labels: pd.Index
    z: np.ndarray | None = None  # (n_rows, n_effects); None if it is all ones
    names: tuple[str, ...] = (INTERCEPT,)  # of the effects
    structure: str = "us"  # of the covariance of those effects
    mixing: str = "normal"
    n_overall: int | None = None  # the clusters of all partitions, if these are those of one
    predictors: tuple[int, ...] = ()  # the one that each effect is added to, unless all are 0
    options: Mapping[str, Any] = field(default_factory=dict)  # of the structure
    # A term that has either of these has a `z`, so that it never passes for a lone intercept.
    dependence: Dependence | None = None  # between its clusters
    members: RowMembers | None = None  # if a row has several clusters; `codes` is then the first's

    @cached_property
    def covariance(self) -> Covariance:
        return _covariance(self.structure, self.factor, self.names, self.mixing, **self.options)

    @property
    def is_independent(self) -> bool:
        """Whether rows of different clusters share nothing through this term."""
        return self.dependence is None and self.members is None

    @property
    def is_structured(self) -> bool:
        """Whether it is more than independent clusters under `us` or `diag`."""
        return not (self.is_independent and self.covariance.entrywise)

    @property
    def is_scalar(self) -> bool:
        """Whether a cluster's one effect needs no axis in a result."""
        lone = self.covariance.serial or self.names == (INTERCEPT,)
        return self.is_plain or (lone and not self.is_independent)

    @property
    def columns(self) -> np.ndarray:
        """`z`, with its ones written out."""
        return np.ones((len(self.codes), self.n_effects)) if self.z is None else self.z

    @property
    def parts(self) -> tuple["ClusterTerm", ...]:
        """Terms with one cluster per row, which have the same effects and add up to this one."""
        if self.members is None:
            return (self,)
        return tuple(
            replace(self, codes=codes, z=self.columns * weights[:, None], members=None)
            for codes, weights in zip(self.members.codes.T, self.members.weights.T, strict=True)
        )

    @property
    def groups(self) -> tuple[np.ndarray, pd.Index]:
        """Each row's level of the factor, and the labels. A series has a cluster per time."""
        if not self.covariance.serial:
            return self.codes, self.labels
        return self.dependence.owner[self.codes], self.dependence.labels  # type: ignore[union-attr]

    @property
    def variance(self) -> float:
        """The factor on the covariance of an unseen cluster's effects."""
        return 1.0 if self.dependence is None else self.dependence.variance

    def unseen(self) -> "ClusterTerm":
        """The same rows, in clusters of which nothing is known."""
        members = self.members and self.members._replace(
            codes=np.full(self.members.codes.shape, -1)
        )
        return replace(self, codes=np.full(len(self.codes), -1), members=members)

    def effects(self, scale: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """From independent draws of the mixing distribution, both (n_clusters, n_effects)."""
        if self.dependence is not None:
            noise = self.dependence.correlate(self.covariance, scale, noise)
        return noise @ self.covariance.cholesky(scale).T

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
    def is_intercept(self) -> bool:
        """Whether a cluster has one effect, which all its rows get in full."""
        return self.z is None and self.n_effects == 1

    @property
    def is_plain(self) -> bool:
        """Whether it is `(1|g)` in the response's own formula, so that its effect needs no name."""
        return self.z is None and self.names == (INTERCEPT,)

    @cached_property
    def z_products(self) -> np.ndarray:
        """The mean products of the effects' columns, with zero for those of unlike predictors."""
        if self.z is None:
            products = np.ones((self.n_effects, self.n_effects))
        else:
            first, *others = (part.columns.T @ part.columns for part in self.parts)
            products = sum(others, first) * self.variance / len(self.z)
        if self.predictors:
            products *= np.equal.outer(self.predictors, self.predictors)
        return products

    @cached_property
    def orthonormal(self) -> np.ndarray:
        """A lower triangle that takes `z` to columns that are as orthonormal as the structure
        allows, so that neither the unit nor the origin of a slope's covariate matters.
        """
        root = np.eye(self.n_effects)
        if self.covariance.linear and not self.is_intercept:
            size = np.sqrt(self.z_products.diagonal())
            size[size == 0] = 1.0
            if self.covariance.pairs:
                gram = self.z_products / (size * size[:, None]) + RIDGE * root
                root = np.linalg.inv(np.linalg.cholesky(gram[::-1, ::-1])).T[::-1, ::-1]
            root = root / size[:, None]
        return root

    @cached_property
    def gauge(self) -> np.ndarray:
        """The map to the scale from that of the `orthonormal` columns."""
        if self.is_intercept or not self.covariance.linear:
            return np.eye(self.covariance.n_scale)
        row, column = self.covariance.cells
        return self.orthonormal[row[:, None], row] * (column[:, None] == column)

    def loadings(self, n_predictors: int) -> np.ndarray:
        """What a unit of each effect adds to each predictor, (n_rows, n_predictors, n_effects)."""
        chosen = np.eye(n_predictors)[:, self.predictor_of_effects]
        if self.z is None:
            return np.broadcast_to(chosen, (len(self.codes), *chosen.shape))
        return self.z[:, None, :] * chosen

    def take(self, rows: np.ndarray) -> "ClusterTerm":
        members = self.members and RowMembers(*(part[rows] for part in self.members))
        z = None if self.z is None else self.z[rows]
        return replace(self, codes=self.codes[rows], z=z, members=members)

    @property
    def n_effects(self) -> int:
        return len(self.names)


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that a fit needs to know of the data.

    `coef` holds the coefficients of one predictor after another. `eta` is (n_rows,) for one
    predictor, and (n_rows, n_predictors) for several.
    """

    response: Response
    terms: tuple[ClusterTerm, ...]
    predictors: tuple[LinearPredictor, ...]

    @property
    def n_rows(self) -> int:
        return len(self.response.y)

    @property
    def mixing(self) -> str:
        """All terms have the same."""
        return self.terms[0].mixing if self.terms else "normal"

    @cached_property
    def coef_names(self) -> tuple[str, ...]:
        return tuple(name for predictor in self.predictors for name in predictor.coef_names)

    @cached_property
    def coef_slices(self) -> list[slice]:
        ends = list(accumulate(len(predictor.coef_names) for predictor in self.predictors))
        return list(map(slice, [0, *ends], ends))

    @cached_property
    def basis(self) -> Basis:
        bases = [predictor.basis for predictor in self.predictors]
        return bases[0] if len(bases) == 1 else Basis.joined(bases)

    @property
    def _only(self) -> LinearPredictor:
        if len(self.predictors) > 1:
            raise ValueError(
                f"This needs rows with one linear predictor, but they have {len(self.predictors)}."
            )
        return self.predictors[0]

    @property
    def x(self) -> np.ndarray:
        """For a method that serves one predictor only, and so the next."""
        return self._only.x

    @property
    def offset(self) -> np.ndarray | None:
        return self._only.offset

    @property
    def all_columns(self) -> np.ndarray:
        """The column of each coefficient, whatever its predictor."""
        designs = [predictor.x for predictor in self.predictors]
        return designs[0] if len(designs) == 1 else np.hstack(designs)

    def with_design(self, **changes: Any) -> "Problem":
        """With other fields in its first predictor."""
        first, *others = self.predictors
        return replace(self, predictors=(replace(first, **changes), *others))

    def take(self, rows: np.ndarray) -> "Problem":
        terms = tuple(term.take(rows) for term in self.terms)
        predictors = tuple(predictor.take(rows) for predictor in self.predictors)
        return Problem(self.response.take(rows), terms, predictors)

    def working(self) -> "Problem":
        """With the working columns in place of the designs."""
        distinct = {id(one.x): one for one in self.predictors}
        x = {key: one.basis.apply(one.x) for key, one in distinct.items()}
        predictors = tuple(
            replace(one, x=x[id(one.x)], basis=Basis.identity(len(one.coef_names)))
            for one in self.predictors
        )
        return Problem(self.response, self.terms, predictors)

    def start(self, family: Any) -> tuple[np.ndarray, np.ndarray]:
        """The family's rough intercept for each predictor, and its rough `aux`."""
        return family.starts(self.response, [one.offset for one in self.predictors])

    def eta(self, coef: np.ndarray) -> np.ndarray:
        """The linear predictors, offsets included and effects left out."""
        if len(self.predictors) == 1:
            return self.predictors[0].eta(coef)
        pairs = zip(self.predictors, self.coef_slices, strict=True)
        return np.column_stack([predictor.eta(coef[own]) for predictor, own in pairs])

    def d_coef(self, d_eta: np.ndarray) -> np.ndarray:
        """The gradient in `coef`, from that in `eta`."""
        if len(self.predictors) == 1:
            return d_eta @ self.predictors[0].x
        pairs = zip(d_eta.reshape(self.n_rows, -1).T, self.predictors, strict=True)
        return np.concatenate([own @ predictor.x for own, predictor in pairs])


def by_cluster(values: np.ndarray, codes: np.ndarray, n_clusters: int) -> np.ndarray:
    """For each cluster, the value of one of its rows."""
    found = np.zeros(n_clusters, values.dtype)
    found[codes] = values
    return found


def check_structure(covariance: Covariance) -> None:
    if fault := covariance.fault():
        raise ValueError(f'The structure {covariance.structure} of "{covariance.factor}" {fault}.')


def is_linked(terms: Sequence[ClusterTerm]) -> bool:
    """Whether any has effects that are linked across clusters, or fewer dimensions than effects."""
    return any(not t.is_independent or t.covariance.rank < t.n_effects for t in terms)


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
            labels = pd.Index(present.nonzero()[0] + low, name=name, copy=False)
            if len(labels) == len(present):
                return shifted if low else values.copy(), labels
            return (present.cumsum(dtype=np.int64) - 1).take(shifted), labels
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
