"""Linear mixed models by ML and REML, with Satterthwaite's degrees of freedom."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pmglmm.core.errors import DegenerateFitWarning
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.fitting.diagnosis.doubts import diagnose_values, with_monte_carlo_error
from pmglmm.fitting.estimate import Doubt, Estimate, Options
from pmglmm.fitting.marginal import FINAL_TOLERANCE
from pmglmm.fitting.optimisation.newton import (
    Optimum,
    factor_hessian,
    maximize,
    maximize_on_ridge,
)
from pmglmm.fitting.optimisation.relative import RelativeScale
from pmglmm.fitting.progress import note_evaluation
from pmglmm.integration.base import NOTHING, Evaluation
from pmglmm.integration.gaussian.integrator import GaussianIntegrator
from pmglmm.integration.gaussian.profiled import ProfiledGaussian, Solution
from pmglmm.integration.gaussian.profiled_parts import profiled_gaussian
from pmglmm.integration.rows import RowIntegrator

ROUGH_TOLERANCE = 1e-3  # the Newton decrement down to which the average information leads
CLEAR_OF_ZERO = 10.0  # standard errors, beyond which a term has no second peak
PROBES = (0.01, 2.0)  # relative sds from which to look for one
WORTH_A_CLIMB = 3.0  # how far below the best log-likelihood a probe may lie
EXACT_FIT = 1e-14  # residuals below this share of the response are rounding error
NO_NOISE = 1e-6  # a sigma below this share of the residuals' spread is lost beside the effects


@dataclass(frozen=True, eq=False)
class LinearEstimate(Estimate):
    # How the coefficients' covariance moves with one standard error of each of some independent
    # combinations of the variance parameters, as (n, n_coef, n_coef).
    d_coef_cov: np.ndarray = field(default_factory=lambda: np.empty((0, 0, 0)))

    @property
    def _plain_coef_cov(self) -> np.ndarray:
        """The covariance of which `d_coef_cov` gives the changes."""
        own = self.parameters.slices["coef"]
        return self.covariance[own, own]

    def contrast_df(self, contrasts: np.ndarray) -> np.ndarray:
        """Satterthwaite's degrees of freedom for each row of `contrasts`, (n, n_coef).

        They are those of the χ² that has the mean and the variance of the contrast's variance.
        """
        contrasts, covariance = np.atleast_2d(contrasts), self._plain_coef_cov
        variance = np.sum((contrasts @ np.nan_to_num(covariance)) * contrasts, axis=1)
        variance[contrasts[:, np.isnan(covariance.diagonal())].any(axis=1)] = np.nan
        moves = np.sum((contrasts @ self.d_coef_cov) * contrasts, axis=2)
        with np.errstate(invalid="ignore", divide="ignore"):
            return 2 / np.sum((moves / variance) ** 2, axis=0)

    def joint_df(self, contrasts: np.ndarray) -> tuple[float, float]:
        """For the F test of independent rows: its denominator's df, and a factor on the statistic.

        F is a mean of independent squared t statistics, and the df match its expectation (Fai and
        Cornelius, 1996).
        """
        axes = np.linalg.eigh(contrasts @ np.nan_to_num(self._plain_coef_cov) @ contrasts.T)[1]
        df = self.contrast_df(axes.T @ contrasts)
        if np.allclose(df, df[0]):
            return float(df[0]), 1.0
        return (2.0 if df.min() <= 2 else 2 + len(df) / float(np.sum(1 / (df - 2)))), 1.0


class _Search:
    """For the maximum, in the coordinates of the gauge."""

    def __init__(self, profiled: ProfiledGaussian, relative: RelativeScale) -> None:
        self.profiled, self.relative = profiled, relative

    def __call__(self, free: np.ndarray, order: int) -> Evaluation:
        scale, jacobian = self.relative(free)
        found = self.profiled.evaluate(scale, order if self.relative.linear else min(order, 1))
        if found is None:
            return Evaluation(-np.inf, np.full(len(free), np.nan), NOTHING)
        value, gradient, hessian, _ = found
        note_evaluation(value)
        hessian = jacobian.T @ hessian @ jacobian if hessian.size else hessian
        return Evaluation(value, gradient @ jacobian, hessian)

    def exactly(self, unit: np.ndarray | float, free: np.ndarray, order: int) -> Evaluation:
        """In multiples of `unit`, and with no stand-in for a Hessian."""
        value, gradient, hessian, _ = self(unit * free, order if self.profiled.exact_hessian else 1)
        hessian = hessian * np.outer(unit, unit) if hessian.size else hessian
        return Evaluation(value, gradient * unit, hessian)

    def climb(self, free: np.ndarray, tolerance: float) -> Optimum:
        if self.relative.linear:
            free, peak = self.profiled.climb(free, tolerance)
            if peak is not None:
                return Optimum(free, peak.value, peak.hessian, True, 0)
        return maximize(self, free, tolerance)

    def highest_peak(self, best: Optimum, tolerance: float) -> Optimum:
        """Few clusters of unlike sizes can give a peak at a variance near zero, and one far off."""
        relative = self.relative
        for i, (term, own) in enumerate(zip(relative.terms, relative.slices, strict=True)):
            free, loaded = best.free.copy(), bool(term.covariance.labels["loading"])
            if not loaded and -free[own] @ best.hessian[own, own] @ free[own] > CLEAR_OF_ZERO**2:
                continue
            probes = [relative.start(size)[own] for size in PROBES]
            for j, start in enumerate([*probes, *relative.other_starts(i)]):
                free[own] = start
                if j >= len(probes) or self(free, 0).value > best.value - WORTH_A_CLIMB:
                    rival = self.climb(free.copy(), tolerance)
                    if rival.converged and rival.value > best.value + ROUGH_TOLERANCE:
                        best = rival
        return best


def maximize_profile(
    profiled: ProfiledGaussian,
    relative: RelativeScale,
    start: np.ndarray | None = None,
    *,
    on_ridge: bool = False,
) -> tuple[Optimum, np.ndarray]:
    """The maximum in free coordinates, and the matrix that takes those to `relative`'s."""
    search, gauge = _Search(profiled, relative), relative.gauge()
    free = relative.start(0.5) if start is None else np.linalg.solve(gauge, start)
    if on_ridge:
        function, held = partial(search.exactly, 1.0), np.ones(len(free), dtype=bool)
        return maximize_on_ridge(function, free, held, FINAL_TOLERANCE), gauge
    at_once = profiled.exact_hessian and relative.linear
    tolerance = FINAL_TOLERANCE if at_once else ROUGH_TOLERANCE
    found = search.climb(free, tolerance)
    if start is None and found.converged:
        found = search.highest_peak(found, tolerance)
    if at_once and found.converged:
        return found._replace(hessian=search(found.free, 2).hessian, factored=None), gauge
    unit = relative.units_at(found.free)
    guess = found.hessian * np.outer(unit, unit) if found.converged else None
    optimum = maximize(partial(search.exactly, unit), found.free / unit, FINAL_TOLERANCE, guess)
    return optimum, gauge * unit


def scale_errors(optimum: Optimum, gauge: np.ndarray) -> np.ndarray:
    """A root of the covariance of `gauge @ free`: NaN unless the maximum is a proper one."""
    if (
        np.isfinite(optimum.hessian).all()
        and (curvature := factor_hessian(optimum.hessian)).concave
    ):
        return gauge @ curvature.root
    return np.full_like(gauge, np.nan)


def report(
    problem: Problem, parameters: Parameters, at: Solution, free: np.ndarray, d_free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The flat values but `aux`, with effects relative to sigma, and a root of their covariance.

    The root's columns are those of `d_free`, a root of the covariance of `free`, and then one per
    coefficient: as in lme4, the coefficients' covariance takes the variances as known.
    """
    n_coef, n_errors, relative = len(at.coef), d_free.shape[1], RelativeScale(problem.terms)
    values, root = np.zeros(parameters.size), np.zeros((parameters.size, n_errors + n_coef))
    values[:n_coef] = problem.basis.to_coef @ at.coef
    root[:n_coef, n_errors:] = at.sigma * problem.basis.to_coef @ np.linalg.cholesky(at.inverse)
    for block, own, (_, places) in zip(
        relative.blocks, relative.slices, parameters.term_places(), strict=True
    ):
        mapped = block(free[own])
        values[places], root[places, :n_errors] = mapped.values, mapped.d_values @ d_free[own]
    return values, root


def refuse_exact_fit(residual_squares: float, response_squares: float) -> None:
    if residual_squares <= EXACT_FIT**2 * response_squares:
        raise ValueError(
            "The predictors give the response exactly, so no variation is left for sigma or the "
            "effects. Check that the response varies, and that no predictor is computed from it."
        )


def _profile(problem: Problem, reml: bool) -> ProfiledGaussian:
    profiled, n_coef = profiled_gaussian(problem, reml), len(problem.coef_names)
    if profiled.n_free <= 0:
        raise ValueError(
            f"REML needs more rows than the {n_coef} coefficients, but the weights, which count "
            f"rows, add up to {problem.response.total(1.0):.6g}. Give larger weights, or use "
            "reml=False."
        )
    refuse_exact_fit(profiled.squares[0], profiled.squares[1])
    return profiled


def fit_linear(problem: Problem, family: Family, *, reml: bool, on_ridge: bool = False) -> Estimate:
    """The ML or REML estimate for a Gaussian response with the identity link."""
    profiled, parameters = _profile(problem, reml), Parameters.of(problem, family.aux)
    optimum, gauge = Optimum(np.empty(0), np.nan, NOTHING, True, 0), NOTHING
    coordinates = RelativeScale(problem.terms)
    if problem.terms:
        optimum, gauge = maximize_profile(profiled, coordinates, on_ridge=on_ridge)
    free, to_coef = gauge @ optimum.free, problem.basis.to_coef
    relative, jacobian = coordinates(free)
    if (at := profiled(relative, 1)) is None:
        raise ValueError(
            "The rows that have weight do not determine the coefficients. Leave out the rows of "
            "weight 0, so that aliased columns are found."
        )

    # Given the relative scale, log sigma has an error of its own, with variance 1 / (2 n_free).
    d_free = np.c_[scale_errors(optimum, gauge), np.zeros(len(free))]
    d_relative = jacobian @ d_free
    d_log_sigma = at.d_log_sigma @ d_relative
    d_log_sigma[-1] = (2 * profiled.n_free) ** -0.5
    values, root = report(problem, parameters, at, free, d_free)
    values[-1], sizes = 1.0, [*range(len(at.coef), parameters.slices["corr"].start), -1]
    root[sizes, : len(d_log_sigma)] += np.outer(values[sizes], d_log_sigma)
    values[sizes], root[sizes] = at.sigma * values[sizes], at.sigma * root[sizes]
    covariance, n_coef = root @ root.T, len(at.coef)
    covariance[:n_coef, n_coef:] = covariance[n_coef:, :n_coef] = 0.0

    outer = at.sigma * to_coef @ at.inverse
    d_coef_cov = 2 * d_log_sigma[:, None, None] * covariance[:n_coef, :n_coef]
    d_coef_cov -= outer @ np.tensordot(d_relative.T, at.d_precision, 1) @ outer.T
    estimate = LinearEstimate(
        method="REML" if reml else "ML",
        parameters=parameters,
        values=values,
        covariance=covariance,
        # REML's determinant is that for the design's own columns, as in lme4.
        loglik=at.evaluation.value + reml * np.linalg.slogdet(to_coef)[1],
        n_parameters=parameters.size,
        converged=optimum.converged,
        integration=(GaussianIntegrator if problem.terms else RowIntegrator).description,
        options=Options(reml=reml),
        d_coef_cov=d_coef_cov,
    )
    estimate = replace(estimate, df=estimate.contrast_df(np.eye(n_coef)))
    estimate = with_monte_carlo_error(estimate, profiled.monte_carlo_error)
    if at.sigma < NO_NOISE * np.sqrt(profiled.squares[0] / profiled.n_free):
        message = (
            "sigma is zero, on its boundary: the predictors and the effects give the response "
            "exactly, so the likelihood has no maximum. If the response is measured once per "
            "cluster, analyse one row per cluster."
        )
        return replace(estimate, converged=False, doubts=(Doubt(message, DegenerateFitWarning),))
    return diagnose_values(estimate, problem, family)
