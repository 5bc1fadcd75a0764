"""Maps from free coordinates, a block at a time, to the values of parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pmglmm.core.basis import Basis
from pmglmm.covariance import Covariance
from pmglmm.covariance.base import COMPLEX_STEP
from pmglmm.covariance.correlation import (
    correlations_of,
    factor_from_partials,
    partials_from_correlations,
)

LARGEST_LOG = 300.0  # keeps an exponential and its square finite
LOG_OF_NOTHING = -20.0
LARGEST_ANGLE = 17.0  # whose tanh is still below 1


class Mapped(NamedTuple):
    """Values as users read them, the same as a likelihood takes them, and their Jacobians."""

    values: np.ndarray
    d_values: np.ndarray
    point: np.ndarray
    d_point: np.ndarray
    log_det: float  # of `d_values`, less any constant
    d_log_det: np.ndarray


class Many(NamedTuple):
    """As `Mapped`, with a row for each of many points."""

    values: np.ndarray
    point: np.ndarray
    log_det: np.ndarray


class CoordinateMap(ABC):
    size: int
    linear = False  # whether `point` has no curvature in the free coordinates
    exponential = False  # whether it is linear in their exponentials
    separable = False  # whether it is linear in one function of each coordinate
    zero = 0.0  # a coordinate that stands for an sd of zero

    @property
    def n_point(self) -> int:
        return self.size

    @abstractmethod
    def __call__(self, free: np.ndarray) -> Mapped: ...

    def diagonal(self, free: np.ndarray) -> np.ndarray:
        """For a linear block: `point` over the coordinates, which is quicker than all the rest."""
        raise NotImplementedError

    def many(self, free: np.ndarray) -> Many:
        """For coordinates as rows, and without derivatives."""
        found = [self(one) for one in free]
        return Many(*(np.array([getattr(one, name) for one in found]) for name in Many._fields))

    @abstractmethod
    def free(self, values: np.ndarray) -> np.ndarray:
        """The inverse, which moves values inside the support if need be."""


class Coefficients(CoordinateMap):
    """The working coefficients, in multiples of `unit`."""

    linear = True

    def __init__(self, basis: Basis, unit: np.ndarray) -> None:
        self.size, self._basis, self._unit = len(basis.center), basis, unit
        self._d_values, self._d_point = basis.to_coef * unit, np.eye(self.size) * unit
        self._zero = np.zeros(self.size)

    def diagonal(self, free: np.ndarray) -> np.ndarray:
        return self._d_point.diagonal()

    def __call__(self, free: np.ndarray) -> Mapped:
        values = self._d_values @ free
        return Mapped(values, self._d_values, self._unit * free, self._d_point, 0.0, self._zero)

    def many(self, free: np.ndarray) -> Many:
        return Many(free @ self._d_values.T, self._unit * free, np.zeros(len(free)))

    def free(self, values: np.ndarray) -> np.ndarray:
        return self._basis.from_coef @ values / self._unit


class Interval(CoordinateMap):
    """Values between bounds, by an exponential if one is finite and a logistic if both are.

    The likelihood takes `to_point @ values`, or the values themselves.
    """

    zero = LOG_OF_NOTHING
    separable = True

    def __init__(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        unit: np.ndarray | float = 1.0,
        to_point: np.ndarray | None = None,
    ) -> None:
        below, above = np.isfinite(lower), np.isfinite(upper)
        self.size, self._to_point = len(lower), to_point
        self._bounded, self._both = below | above, below & above
        self.exponential = bool((below != above).all())
        self._origin = np.where(below, lower, np.where(above, upper, 0.0))
        self._span = np.where(self._both, upper - lower, np.where(above, -1.0, 1.0) * unit)
        self._ones, self._spans = np.ones(self.size), np.diag(self._span)

    def __call__(self, free: np.ndarray) -> Mapped:
        values, log_derivative, d_log_det = self._each(free)
        d_values = self._spans * np.exp(np.minimum(log_derivative, LARGEST_LOG))
        point, d_point = values, d_values
        if self._to_point is not None:
            point, d_point = self._to_point @ values, self._to_point @ d_values
        return Mapped(values, d_values, point, d_point, float(log_derivative.sum()), d_log_det)

    def _each(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each value, the log of its derivative over its span, and that log's derivative."""
        shape = np.exp(np.minimum(free, LARGEST_LOG))
        if self.exponential:
            return self._origin + self._span * shape, free, self._ones
        q = 1 / (1 + self._both * shape)
        return (
            self._origin + self._span * np.where(self._bounded, shape * q, free),
            np.where(self._bounded, free - 2 * self._both * np.logaddexp(0.0, free), 0.0),
            np.where(self._bounded, 2 * q - 1, 0.0),
        )

    def many(self, free: np.ndarray) -> Many:
        values, log_derivative, _ = self._each(free)
        point = values if self._to_point is None else values @ self._to_point.T
        return Many(values, point, log_derivative.sum(axis=1))

    def free(self, values: np.ndarray) -> np.ndarray:
        shape = (values - self._origin) / self._span
        inside = np.where((shape > 0) & ~(self._both & (shape >= 1)), shape, 0.5)
        return np.where(self._bounded, np.log(inside / (1 - self._both * inside)), shape)


class Ordered(CoordinateMap):
    """Rising values, by the first and the logs of the gaps."""

    separable = True

    def __init__(self, size: int) -> None:
        self.size = size

    def __call__(self, free: np.ndarray) -> Mapped:
        gaps = np.exp(np.minimum(free[1:], LARGEST_LOG))
        values, d_values = np.cumsum([free[0], *gaps]), np.tri(self.size) * [1.0, *gaps]
        d_log_det = np.minimum(np.arange(self.size), 1.0)
        return Mapped(values, d_values, values, d_values, float(free[1:].sum()), d_log_det)

    def free(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([values[:1], np.log(np.diff(values))])


class Correlated(CoordinateMap):
    """Positive sds through `sd`, and correlations through the atanh of partial correlations."""

    zero = LOG_OF_NOTHING

    def __init__(self, term: Covariance, sd: Interval) -> None:
        self.size, self._term, self._sd = term.n_scale, term, sd
        # A partial correlation in column i scales the correlations of all later columns.
        self._powers = np.array([(len(term.names) - i) / 2 for i, _ in term.pairs])

    def __call__(self, free: np.ndarray) -> Mapped:
        n, (row, column) = len(self._term.names), self._term.cells
        sd, angles = self._sd(free[:n]), np.clip(free[n:], -LARGEST_ANGLE, LARGEST_ANGLE)
        # Complex steps give exact derivatives: one lane for each partial correlation.
        partial = np.tanh(angles[:, None] + 1j * COMPLEX_STEP * np.eye(len(angles)))
        factor = factor_from_partials(list(partial), n)
        corr = np.array(correlations_of(factor))
        cells = np.array([factor[i][j] + 0 * partial[0] for i, j in zip(row, column, strict=True)])
        d_values = np.zeros((self.size, self.size))
        d_values[:n, :n], d_values[n:, n:] = sd.d_values, corr.imag / COMPLEX_STEP
        unit, d_unit = cells.real[:, 0], cells.imag / COMPLEX_STEP
        return Mapped(
            np.concatenate([sd.values, corr.real[:, 0]]),
            d_values,
            sd.values[row] * unit,
            np.hstack([sd.d_values[row] * unit[:, None], sd.values[row, None] * d_unit]),
            sd.log_det - 2 * self._powers @ np.log(np.cosh(angles)),
            np.concatenate([sd.d_log_det, -2 * self._powers * np.tanh(angles)]),
        )

    def free(self, values: np.ndarray) -> np.ndarray:
        n = len(self._term.names)
        inside = np.nan_to_num(values[n:]) * (1 - 1e-9)
        partial = partials_from_correlations(list(inside), n)
        return np.concatenate([self._sd.free(values[:n]), np.arctanh(partial)])


class SignedCholesky(CoordinateMap):
    """A Cholesky factor with any signs, so that a singular covariance is an ordinary point.

    For maximum likelihood only: it has no density.
    """

    linear = True

    def __init__(self, term: Covariance, unit: np.ndarray) -> None:
        self.size, self._term, self._unit = term.n_scale, term, unit[term.cells[0]]
        row, column = term.cells
        self._diagonal = (row == column).nonzero()[0][column]  # the top of each cell's column

    def diagonal(self, free: np.ndarray) -> np.ndarray:
        return np.copysign(self._unit, free[self._diagonal])

    def __call__(self, free: np.ndarray) -> Mapped:
        signed_unit = self.diagonal(free)
        values, d_values = self._term.from_factor(point := signed_unit * free)
        d_values, d_point = d_values * signed_unit, np.diag(signed_unit)
        return Mapped(values, d_values, point, d_point, 0.0, np.zeros(self.size))

    def free(self, values: np.ndarray) -> np.ndarray:
        return self._term.scale(values) / self._unit


def _with_jacobian(function: Callable[[np.ndarray], Any], at: np.ndarray) -> list[np.ndarray]:
    """Each of a function's results, followed by its Jacobian."""
    results = function(at + 1j * COMPLEX_STEP * np.eye(len(at)))
    return [part for one in results for part in (one.real[0], one.imag.T / COMPLEX_STEP)]


class Folded(CoordinateMap):
    """A structure's own coordinates for maximum likelihood, which fold back at each boundary."""

    def __init__(self, term: Covariance, unit: np.ndarray) -> None:
        self.size, self._term, self._units = term.size, term, term.units(unit)

    @property
    def n_point(self) -> int:
        return self._term.n_scale

    def __call__(self, free: np.ndarray) -> Mapped:
        values, d_values, point, d_point = _with_jacobian(
            lambda at: self._term.fold(at, self._units), free
        )
        return Mapped(values, d_values, point, d_point, 0.0, np.zeros(self.size))

    def free(self, values: np.ndarray) -> np.ndarray:
        return self._term.unfold(values, self._units)


class Structured(CoordinateMap):
    """A structure's values, each within bounds of its own."""

    zero = LOG_OF_NOTHING

    def __init__(self, term: Covariance, values: Interval) -> None:
        self.size, self._term, self._values = term.size, term, values

    @property
    def n_point(self) -> int:
        return self._term.n_scale

    def __call__(self, free: np.ndarray) -> Mapped:
        found = self._values(free)
        point, d_point = _with_jacobian(lambda at: [self._term.entries(at)], found.values)
        return found._replace(point=point, d_point=d_point @ found.d_values)

    def free(self, values: np.ndarray) -> np.ndarray:
        return self._values.free(values)


class AsValues(CoordinateMap):
    """Another block, for a likelihood that takes its values as users read them."""

    def __init__(self, inner: CoordinateMap) -> None:
        self.size, self._inner = inner.size, inner

    def __call__(self, free: np.ndarray) -> Mapped:
        mapped = self._inner(free)
        return mapped._replace(point=mapped.values, d_point=mapped.d_values)

    def free(self, values: np.ndarray) -> np.ndarray:
        return self._inner.free(values)


def likelihood_block(term: Covariance, unit: np.ndarray) -> CoordinateMap:
    """For maximum likelihood, given each effect's unit."""
    return (SignedCholesky if term.linear else Folded)(term, unit)


def density_block(term: Covariance, unit: np.ndarray, bounds: np.ndarray) -> CoordinateMap:
    """One that keeps the values within `bounds`, and has a density."""
    n, units = term.n_sizes, term.units(unit)
    if term.pairs:
        return Correlated(term, Interval(bounds[0, :n], bounds[1, :n], units))
    values = Interval(bounds[0], bounds[1], np.append(units, np.ones(term.size - n)))
    return values if term.linear else Structured(term, values)
