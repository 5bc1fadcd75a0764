"""The search for the highest peak of the likelihood under correlated residuals.

Beside effects, or with uneven gaps, there can be several. So it climbs from a few correlations,
and from the peak of each simpler model that it does not clearly beat.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np
from scipy.linalg import block_diag

from pmglmm.core.occasions import Occasions
from pmglmm.core.problem import Problem
from pmglmm.covariance.ou import LEAST_CORR
from pmglmm.families.continuous.correlated import CorrelatedGaussian
from pmglmm.families.continuous.gaussian import Gaussian
from pmglmm.fitting.gaussian.linear import LinearDesign, fit_linear
from pmglmm.fitting.marginal import FINAL_TOLERANCE
from pmglmm.fitting.optimisation.blocks import Mapped
from pmglmm.fitting.optimisation.coordinates import build_coordinates
from pmglmm.fitting.optimisation.newton import Optimum, hold, maximize
from pmglmm.fitting.optimisation.objective import Objective
from pmglmm.fitting.starts import starting_values
from pmglmm.integration.correlated.integrator import CorrelatedIntegrator
from pmglmm.integration.correlated.profiled import ProfiledCorrelated

FIRST_CORRELATIONS = (0.3, 0.9, -0.5)  # of typical neighbours in a series
N_RATES = 16  # at which the correlation of ou falls, to probe for peaks of a short range
WORTH_A_CLIMB = 3.0  # how far below the best log-likelihood a probe may lie
HIGHER = 1e-6  # a gain in the log-likelihood that shows another peak
CLEAR = 10.0  # standard errors from a simpler model, beyond which that has no peak nearby
NO_RANGE = 30.0  # a coordinate of ou, whose correlation there rounds to 0
KNOWN = 1e20  # the curvature that stands for a value without an error
LEAST_EIGENVALUE = 0.01  # of the first correlations
MANY_VALUES = 5  # from which the average information is a cheaper start than differences


class Search:
    """The response has been centred by least squares. Coordinates leave the coefficients out."""

    def __init__(self, problem: Problem, family: CorrelatedGaussian, reml: bool) -> None:
        self._problem, self._family, self._reml = problem, family, reml
        integrator = CorrelatedIntegrator(problem.response, problem.terms, family)
        self.likelihood = ProfiledCorrelated(integrator, problem, reml)
        self.coordinates, self._p = build_coordinates(problem, family), len(problem.coef_names)
        self.size, places = self.coordinates.size - self._p, np.arange(self.coordinates.size)
        objective = Objective(self.likelihood, self.coordinates)
        self._function = hold(objective, np.zeros(len(places)), places >= self._p)
        self._aux = self.coordinates.parameters.slices["aux"]

    def mapped(self, free: np.ndarray) -> Mapped:
        return self.coordinates(np.append(np.zeros(self._p), free))

    def _climb(self, values: np.ndarray, quickly: bool = False) -> Optimum:
        free = self.coordinates.free(values)[self._p :]
        guess = self._rough_hessian(free) if quickly and self.size > MANY_VALUES else None
        return maximize(self._function, free, FINAL_TOLERANCE, guess)

    def _rough_hessian(self, free: np.ndarray) -> np.ndarray:
        mapped = self.mapped(free)
        d_point = mapped.d_point[self._p :, self._p :]
        return -d_point.T @ self.likelihood.average_information(mapped.point) @ d_point

    def _climb_at(self, values: np.ndarray, last: float) -> Optimum:
        """With the last coordinate held there, and taken as known."""
        free = np.append(self.coordinates.free(values)[self._p : -1], last)
        others = hold(self._function, free, np.arange(self.size) < self.size - 1)
        peak = maximize(others, free[:-1], FINAL_TOLERANCE)
        hessian = block_diag(peak.hessian, -KNOWN)
        return Optimum(np.append(peak.free, last), peak.value, hessian, peak.converged, 0)

    def highest_peak(self) -> Optimum:
        best = reduce(_higher, (self._climb(values, quickly=True) for values in self._starts()))
        if not best.converged and np.isfinite(best.value):  # effects may dwarf the residuals
            guess = self._rough_hessian(best.free)
            best = _higher(best, maximize(self._function, best.free, FINAL_TOLERANCE, guess))
        clear, structure = self._clear_of_zero(best), self._family.structure
        for i, (term, places) in enumerate(self.coordinates.parameters.term_places()):
            if not clear[places[: term.n_sizes]].any():
                best = _higher(best, self._climb(self._without_term(i, places)))
        if clear[self._aux.start + structure.n_sizes :].any():
            return best
        values = self._independent()
        if structure.corr_range[0] == 0:
            return self._near_no_range(best, values)
        if self._value(values) > best.value - WORTH_A_CLIMB * bool(self._problem.terms):
            return _higher(best, self._climb(values))
        return best

    def _value(self, values: np.ndarray) -> float:
        return self._function(self.coordinates.free(values)[self._p :], 0).value

    def _near_no_range(self, best: Optimum, values: np.ndarray) -> Optimum:
        """Close pairs of times can each give `ou` a peak, and independence is a limit of it."""
        typical = -np.log(self._family.corr_across(np.median(self._gaps), FIRST_CORRELATIONS[0]))
        rates = np.geomspace(typical, -np.log(LEAST_CORR), N_RATES)
        probes = [np.append(values[:-1], corr) for corr in np.exp(-rates)]
        heights = [-np.inf, *map(self._value, probes)]
        for probe, before, here, after in zip(
            probes, heights, heights[1:], heights[2:], strict=False
        ):
            if here > max(before + HIGHER, after + HIGHER, best.value - WORTH_A_CLIMB):
                best = _higher(best, self._climb(probe))
        if heights[-1] > best.value - WORTH_A_CLIMB:
            best = _higher_or_same(best, self._climb_at(values, self.coordinates.free(values)[-1]))
        return _higher_or_same(best, self._climb_at(values, NO_RANGE))

    def _starts(self) -> Iterator[np.ndarray]:
        family, response = self._family, self._problem.response
        values, structure = starting_values(self._problem, family), family.structure
        if structure.serial:
            for near in FIRST_CORRELATIONS:
                if near > structure.corr_range[0]:
                    yield np.append(values[:-1], family.corr_across(np.median(self._gaps), near))
            return
        if structure.pairs:
            sd, corr = _observed_moments(response.y, family.occasions(response), structure.n_sizes)
            values[self._aux] = np.append(np.maximum(sd, values[self._aux.start] / 100), corr)
        yield values

    @cached_property
    def _gaps(self) -> np.ndarray:
        gaps = self._family.occasions(self._problem.response).gaps
        return gaps if len(gaps) else np.ones(1)

    def _clear_of_zero(self, best: Optimum) -> np.ndarray:
        """A mask of the values."""
        if not best.converged:
            return np.zeros(self.coordinates.size, dtype=bool)
        mapped = self.mapped(best.free)
        se = np.linalg.norm(mapped.d_values[:, self._p :] @ best.curvature.root, axis=1)
        return (np.abs(mapped.values) > CLEAR * se) & (se > 0)  # that of a tiny rho underflows

    def _without_term(self, i: int, places: np.ndarray) -> np.ndarray:
        """That model's peak, as values of this one, and so the next."""
        terms = self._problem.terms[:i] + self._problem.terms[i + 1 :]
        simpler = Search(replace(self._problem, terms=terms), self._family, self._reml)
        values = np.zeros(self.coordinates.size)
        others = np.setdiff1d(np.arange(len(values)), places)
        values[others] = simpler.mapped(simpler.highest_peak().free).values
        return np.nan_to_num(values)

    def _independent(self) -> np.ndarray:
        structure, response = self._family.structure, self._problem.response
        problem = replace(self._problem, response=replace(response, occasions=None))
        family = Gaussian("identity")
        design = LinearDesign(problem, family, self._reml)
        *values, sigma = fit_linear(problem, family, design, on_ridge=False).values
        sds = np.full(structure.n_sizes, sigma)
        return np.nan_to_num([*values, *sds, *np.zeros(structure.size - len(sds))])


def _higher_or_same(best: Optimum, limit: Optimum) -> Optimum:
    return limit if limit.value > best.value - HIGHER else best


def _higher(best: Optimum, rival: Optimum) -> Optimum:
    margin = HIGHER if best.converged >= rival.converged else -HIGHER
    return rival if rival.value > best.value + margin else best


def _observed_moments(y: np.ndarray, occasions: Occasions, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Each time's sd and each pair's correlation about zero, from the clusters that have both."""
    wide, seen = np.zeros((2, len(occasions.labels), n))
    cells = occasions.codes, occasions.time.astype(np.int64)
    wide[cells], seen[cells] = y, 1.0
    squares = (wide**2).T @ seen
    with np.errstate(all="ignore"):
        corr = np.nan_to_num(wide.T @ wide / np.sqrt(squares * squares.T))
        sd = np.nan_to_num(np.sqrt(squares.diagonal() / seen.sum(axis=0)))
    np.fill_diagonal(corr, 1.0)
    sizes, axes = np.linalg.eigh(corr)
    corr = axes * np.maximum(sizes, max(LEAST_EIGENVALUE, -sizes[0])) @ axes.T
    corr /= np.sqrt(np.outer(corr.diagonal(), corr.diagonal()))
    return sd, corr[np.triu_indices(n, 1)]
