"""Free coordinates for all of a model's parameters, in which a change of 1 is a large one."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np

from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import ClusterTerm, Problem
from pmglmm.families import Family
from pmglmm.families.continuous.correlated import CorrelatedGaussian
from pmglmm.fitting.optimisation.blocks import (
    AsValues,
    Coefficients,
    CoordinateMap,
    Interval,
    Many,
    Mapped,
    Ordered,
    density_block,
    likelihood_block,
)


class Coordinates:
    """Blocks side by side, in the order of a likelihood's point.

    Each comes with the places of its values in the flat order of `parameters`. Thresholds absorb
    the intercept, so their block holds them less `center @ coef`, as a likelihood takes them.
    """

    def __init__(
        self,
        parameters: Parameters,
        blocks: Sequence[tuple[CoordinateMap, np.ndarray]],
        center: np.ndarray,
    ) -> None:
        ordered = [aux.support == "ordered" for aux in parameters.aux for _ in aux.labels]
        first = parameters.slices["aux"].start
        self._thresholds = [place for place, own in enumerate(ordered, first) if own]
        self._center = center
        self.parameters, self.size = parameters, parameters.size
        ends = list(accumulate(block.size for block, _ in blocks))
        self.blocks = [
            (block, slice(end - block.size, end), places)
            for (block, places), end in zip(blocks, ends, strict=True)
        ]
        ends = list(accumulate(block.n_point for block, _ in blocks))
        self._in_point, self.n_point = list(map(slice, [0, *ends], ends)), ends[-1]
        self.linear = all(block.linear or not block.size for block, _ in blocks)

    @cached_property
    def curved(self) -> np.ndarray:
        return np.array([not b.linear for b, _, _ in self.blocks for _ in range(b.size)], bool)

    @cached_property
    def separable(self) -> np.ndarray:
        return np.array([b.separable for b, _, _ in self.blocks for _ in range(b.size)], bool)

    @property
    def of_effects(self) -> np.ndarray:
        """A mask of the coordinates of the covariances."""
        return np.isin(np.arange(self.size), self.parameters.of_effects)

    def diagonal(self, free: np.ndarray) -> np.ndarray:
        """If every block is linear: the point over the coordinates."""
        return np.concatenate([block.diagonal(free[own]) for block, own, _ in self.blocks])

    def point(self, free: np.ndarray) -> np.ndarray:
        return self.diagonal(free) * free if self.linear else self(free).point

    def __call__(self, free: np.ndarray) -> Mapped:
        n, log_det = self.size, 0.0
        values, point, d_log_det = np.empty(n), np.empty(self.n_point), np.empty(n)
        d_values, d_point = np.zeros((n, n)), np.zeros((self.n_point, n))
        for (block, own, places), taken in zip(self.blocks, self._in_point, strict=True):
            part = block(free[own])
            values[places], d_values[places, own] = part.values, part.d_values
            point[taken], d_point[taken, own] = part.point, part.d_point
            log_det, d_log_det[own] = log_det + part.log_det, part.d_log_det
        self._shift(values, 1)
        self._shift(d_values.T, 1)
        return Mapped(values, d_values, point, d_point, log_det, d_log_det)

    def many(self, free: np.ndarray) -> Many:
        """For coordinates as rows, and without derivatives."""
        values, log_det = np.empty_like(free), np.zeros(len(free))
        point = np.empty((len(free), self.n_point))
        for (block, own, places), taken in zip(self.blocks, self._in_point, strict=True):
            part = block.many(free[:, own])
            values[:, places], point[:, taken] = part.values, part.point
            log_det += part.log_det
        return Many(self._shift(values, 1), point, log_det)

    def _shift(self, values: np.ndarray, sign: int) -> np.ndarray:
        if self._thresholds:
            level = values[..., : len(self._center)] @ self._center
            values[..., self._thresholds] += sign * level[..., None]
        return values

    def free(self, values: np.ndarray) -> np.ndarray:
        values = self._shift(np.array(values, dtype=float), -1)
        return np.concatenate([block.free(values[places]) for block, _, places in self.blocks])


def effect_units(term: ClusterTerm, unit: np.ndarray) -> np.ndarray:
    """For each of a term's effects, the size at which it changes its predictor k by `unit[k]`."""
    return unit.take(term.predictor_of_effects) / np.sqrt(term.z_products.diagonal())


def coef_units(problem: Problem, unit: np.ndarray) -> np.ndarray:
    """The unit of each coefficient's predictor."""
    return unit.repeat([len(predictor.coef_names) for predictor in problem.predictors])


def value_units(term: ClusterTerm, unit: np.ndarray) -> np.ndarray:
    """Likewise for each of the values of its covariance."""
    covariance = term.covariance
    sizes = covariance.units(effect_units(term, unit))
    return np.concatenate([sizes, np.ones(covariance.size - len(sizes))])


def natural_bounds(parameters: Parameters) -> np.ndarray:
    """Each value's lower and upper bound, as two rows."""
    return parameters.bounds.copy()


def build_coordinates(
    problem: Problem, family: Family, bounds: np.ndarray | None = None
) -> Coordinates:
    """Coordinates that keep the values within a prior's `bounds`, and have a density.

    Without bounds they are those of maximum likelihood, which reach an `sd` of zero.
    """
    parameters = Parameters.of(problem, family.aux)
    unit, basis = family.eta_scales(problem.response), problem.basis
    lower, upper = parameters.bounds if bounds is None else bounds

    places = np.arange(len(problem.coef_names))
    block: CoordinateMap = Coefficients(basis, coef_units(problem, unit))
    if bounds is not None and np.isfinite(bounds[:, places]).any():
        units = coef_units(problem, unit) / np.linalg.norm(basis.from_coef, axis=0)
        block = Interval(lower[places], upper[places], units, basis.from_coef)
    blocks = [(block, places)]

    for term, (covariance, places) in zip(problem.terms, parameters.term_places(), strict=True):
        # Under Cauchy mixing the likelihood has a kink at sd = 0, which Newton's method must avoid.
        if bounds is None and term.mixing != "cauchy":
            block = likelihood_block(covariance, effect_units(term, unit))
        else:
            own = np.array([lower[places], upper[places]])
            block = density_block(covariance, effect_units(term, unit), own)
        blocks.append((block, places))

    first = parameters.slices["aux"].start
    if isinstance(family, CorrelatedGaussian):
        structure, units = family.structure, family.units(unit[0])
        if bounds is None:
            block = AsValues(likelihood_block(structure, units))
        elif structure.pairs:
            block = AsValues(density_block(structure, units, bounds[:, first:]))
        else:
            block = Interval(lower[first:], upper[first:], unit[0])
        blocks.append((block, np.arange(first, parameters.size)))
        return Coordinates(parameters, blocks, basis.center)
    for aux in parameters.aux:
        places = first + np.arange(len(aux.labels))
        ordered = aux.support == "ordered"
        size = family.aux_unit(aux, problem.response)
        block = Ordered(len(places)) if ordered else Interval(lower[places], upper[places], size)
        blocks.append((block, places))
        first += len(places)
    return Coordinates(parameters, blocks, basis.center)
