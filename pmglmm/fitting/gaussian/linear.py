"""Linear mixed models by ML and REML, with Satterthwaite's degrees of freedom."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pmglmm.core.errors import DegenerateFitWarning
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.fitting.diagnosis.boundaries import settle_noise
from pmglmm.fitting.diagnosis.doubts import diagnose_values, with_monte_carlo_error
from pmglmm.fitting.estimate import Doubt, Estimate, Options
from pmglmm.fitting.marginal import FINAL_TOLERANCE
from pmglmm.fitting.optimisation.newton import (
    FLAT,
    Optimum,
    maximize,
    maximize_on_ridge,
)
from pmglmm.fitting.optimisation.relative import RelativeScale
from pmglmm.fitting.progress import note_evaluation
from pmglmm.integration.base import NOTHING, Evaluation
from pmglmm.integration.gaussian.integrator import GaussianIntegrator
from pmglmm.integration.gaussian.profiled import ProfiledGaussian, Solution
from pmglmm.integration.gaussian.profiled_parts import Profiler
from pmglmm.integration.rows import RowIntegrator

ROUGH_TOLERANCE = 1e-3  # the Newton decrement down to which the average information leads
BEFORE_ROUNDING = 1e-6  # one that is met on the way to sigma = 0, while values still have digits
CLEAR_OF_ZERO = 10.0  # standard errors, beyond which a term has no second peak
PROBES = (0.01, 2.0)  # relative sds from which to look for one
# Slopes of few clusters get more starts, if the scale is so short that those cost little.
FEW_CLUSTERS, SHORT_SCALE, N_SCATTERED = 10, 6, 12
WORTH_A_CLIMB = 3.0  # how far below the best log-likelihood a probe may lie
EXACT_FIT = 1e-14  # residuals below this share of the response are rounding error
NO_NOISE = 1e-6  # a sigma below this share of the residuals' spread is lost beside the effects
NOISIER = 2.0  # a factor on sigma, which costs over 0.3 if even one row speaks of the noise


@np.errstate(invalid="ignore", divide="ignore")
def _satterthwaite(variance: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The df of the χ² that has the mean and the variance of each estimated variance."""
    return 2 / np.square(moves / variance).sum(axis=0)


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
        """Satterthwaite's degrees of freedom for each row of `contrasts`, (n, n_coef)."""
        contrasts, covariance = np.atleast_2d(contrasts), self._plain_coef_cov
        variance = np.sum((contrasts @ np.nan_to_num(covariance)) * contrasts, axis=1)
        variance[contrasts[:, np.isnan(covariance.diagonal())].any(axis=1)] = np.nan
        moves = np.sum((contrasts @ self.d_coef_cov) * contrasts, axis=2)
        return _satterthwaite(variance, moves)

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
        if self.relative.linear:
            found = self.profiled.evaluate(free, order)
        else:
            scale, jacobian = self.relative(free)
            found = self.profiled.evaluate(scale, 1)
            found = found and found._replace(gradient=found.gradient @ jacobian)
        if found is None:
            return Evaluation(-np.inf, np.full(len(free), np.nan), NOTHING)
        note_evaluation(found.value)
        return found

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
        quick = self.profiled.exact_hessian and relative.linear and relative.size <= SHORT_SCALE
        for i, (term, own) in enumerate(zip(relative.terms, relative.slices, strict=True)):
            free, loaded = best.free.copy(), bool(term.covariance.labels["loading"])
            if not loaded and -free[own] @ best.hessian[own, own] @ free[own] > CLEAR_OF_ZERO**2:
                continue
            probes = [relative.start(size)[own] for size in PROBES]
            others = relative.other_starts(i)
            if quick and term.n_effects > 1 and term.n_clusters <= FEW_CLUSTERS:
                others += list(np.random.default_rng(0).normal(0, 3, (N_SCATTERED, len(probes[0]))))
            for j, start in enumerate([*probes, *others]):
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
) -> Optimum:
    """In `relative`'s coordinates before the gauge."""
    search, free = _Search(profiled, relative), relative.start(0.5) if start is None else start
    if on_ridge:
        function, held = partial(search.exactly, 1.0), np.ones(len(free), dtype=bool)
        return maximize_on_ridge(function, free, held, FINAL_TOLERANCE)
    at_once = profiled.exact_hessian and relative.linear
    tolerance = FINAL_TOLERANCE if at_once else ROUGH_TOLERANCE
    found = search.climb(free, tolerance)
    if start is None and found.converged:
        found = search.highest_peak(found, tolerance)
    if at_once and found.converged:
        return found
    squares = np.outer(unit := relative.units_at(found.free), unit)
    guess = found.hessian * squares if found.converged else None
    climb = partial(maximize, partial(search.exactly, unit), found.free / unit, guess=guess)
    if not (found := climb(FINAL_TOLERANCE)).converged:
        short = climb(BEFORE_ROUNDING)
        found = short if short.converged and short.value > found.value - ROUGH_TOLERANCE else found
    return found._replace(free=found.free * unit, hessian=found.hessian / squares, factored=None)


def scale_errors(hessian: np.ndarray) -> np.ndarray:
    """A root of the coordinates' covariance: NaN unless the maximum is a proper one."""
    with suppress(np.linalg.LinAlgError):
        root = np.linalg.inv(np.linalg.cholesky(-hessian)).T
        if -FLAT * (hessian.diagonal() @ np.square(root)).sum() < 1:
            return root
    return np.full_like(hessian, np.nan)


def report(
    to_coef: np.ndarray,
    parameters: Parameters,
    relative: RelativeScale,
    at: Solution,
    free: np.ndarray,
    d_free: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The flat values but `aux`, with effects relative to sigma, and a root of their covariance.

    The root's columns are those of `d_free`, a root of the covariance of `free`, and then one per
    coefficient: as in lme4, the coefficients' covariance takes the variances as known.
    """
    n_coef, n_errors, size = len(at.coef), d_free.shape[1], parameters.size
    values, root = np.zeros(size), np.zeros((size, n_errors + n_coef))
    values[:n_coef], root[:n_coef, n_errors:] = to_coef @ at.coef, at.sigma * to_coef @ at.root
    free, d_free = relative.gauge @ free, relative.gauge @ d_free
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


class LinearDesign:
    """What fits share if they differ only in their response. For one thread at a time."""

    def __init__(self, problem: Problem, family: Family, reml: bool) -> None:
        self.reml, self.parameters = reml, Parameters.of(problem, family.aux)
        self.relative, self.to_coef = RelativeScale(problem.terms), problem.basis.to_coef
        # REML's determinant is that for the design's own columns, as in lme4.
        self.log_det = reml * np.log(np.abs(problem.basis.transform.diagonal())).sum()
        self._profiler = Profiler(reml)
        self.identified = False  # whether a fit has shown that it has no ridge

    def maximum(
        self, problem: Problem, on_ridge: bool, from_rows: bool = False
    ) -> tuple[ProfiledGaussian, Optimum, Solution]:
        profiled = self._profiler(problem, from_rows)
        if profiled.n_free <= 0:
            raise ValueError(
                f"REML needs more rows than the {len(self.to_coef)} coefficients, but the weights, "
                f"which count rows, add up to {problem.response.total(1.0):.6g}. Give larger "
                "weights, or use reml=False."
            )
        refuse_exact_fit(*profiled.squares)
        optimum = Optimum(np.empty(0), np.nan, NOTHING, True, 0)
        if problem.terms:
            optimum = maximize_profile(profiled, self.relative, on_ridge=on_ridge)
        at = profiled(self.relative(optimum.free)[0], 1)
        if profiled.lost_digits(at):
            return self.maximum(problem, on_ridge, from_rows=True)
        if at is None:
            raise ValueError(
                "The rows that have weight do not determine the coefficients. Leave out the rows "
                "of weight 0, so that aliased columns are found."
            )
        if self.relative.linear and not self.identified:
            self.identified = profiled.rules_out_ridge()
        return profiled, optimum, at


def _is_level_in_sigma(profiled: ProfiledGaussian, relative: RelativeScale, best: Optimum) -> bool:
    """Whether the likelihood stays as it is if sigma grows beside the effects."""
    scale = relative(best.free)[0]
    sizes = [np.arange(t.covariance.n_scale) < len(t.covariance.cells[0]) for t in profiled.terms]
    there = profiled.evaluate(np.where(np.concatenate(sizes), scale / NOISIER, scale), 0)
    return there is not None and there.value > best.value - ROUGH_TOLERANCE


def fit_linear(problem: Problem, family: Family, design: LinearDesign, on_ridge: bool) -> Estimate:
    """The ML or REML estimate for a Gaussian response with the identity link."""
    profiled, optimum, at = design.maximum(problem, on_ridge)
    parameters, relative = design.parameters, design.relative
    at_peak = profiled.exact_hessian and relative.linear and not on_ridge

    # Given the relative scale, log sigma has an error of its own, with variance 1 / (2 n_free).
    d_free = np.zeros((relative.size, relative.size + 1))
    d_free[:, :-1] = scale_errors(at.evaluation.hessian if at_peak else optimum.hessian)
    d_scale = d_free if relative.linear else relative(optimum.free)[1] @ d_free
    d_log_sigma = at.d_log_sigma @ d_scale
    d_log_sigma[-1] = (2 * profiled.n_free) ** -0.5
    values, root = report(design.to_coef, parameters, relative, at, optimum.free, d_free)
    values[-1], n_coef, n_errors = 1.0, len(at.coef), len(d_log_sigma)
    for sizes in (slice(n_coef, parameters.slices["corr"].start), slice(-1, None)):
        values[sizes] *= at.sigma
        root[sizes, :n_errors] = (
            at.sigma * root[sizes, :n_errors] + values[sizes, None] * d_log_sigma
        )
    covariance = root @ root.T
    covariance[:n_coef, n_coef:] = covariance[n_coef:, :n_coef] = 0.0

    coef_root, coef_cov = root[:n_coef, n_errors:], covariance[:n_coef, :n_coef]
    d_precision = d_scale.T @ at.d_precision.reshape(len(d_scale), n_coef**2)
    d_coef_cov = 2 * d_log_sigma[:, None, None] * coef_cov
    d_coef_cov -= coef_root @ d_precision.reshape(d_coef_cov.shape) @ coef_root.T
    estimate = LinearEstimate(
        method="REML" if design.reml else "ML",
        parameters=parameters,
        values=values,
        covariance=covariance,
        loglik=at.evaluation.value + design.log_det,
        n_parameters=parameters.size,
        converged=optimum.converged,
        integration=(GaussianIntegrator if problem.terms else RowIntegrator).description,
        options=Options(reml=design.reml),
        df=_satterthwaite(coef_cov.diagonal(), d_coef_cov.diagonal(0, 1, 2)),
        d_coef_cov=d_coef_cov,
    )
    estimate = with_monte_carlo_error(estimate, profiled.monte_carlo_error)
    spread = math.sqrt(profiled.squares[0] / profiled.n_free)
    if at.sigma < NO_NOISE * spread:
        message = (
            "sigma is zero, on its boundary: the predictors and the effects give the response "
            "exactly, so the likelihood has no maximum. If the response is measured once per "
            "cluster, analyse one row per cluster."
        )
        return replace(estimate, converged=False, doubts=(Doubt(message, DegenerateFitWarning),))
    is_level = partial(_is_level_in_sigma, profiled, relative, optimum)
    return diagnose_values(settle_noise(estimate, problem, spread, is_level), problem, family)
