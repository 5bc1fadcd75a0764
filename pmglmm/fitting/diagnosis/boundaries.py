"""Estimates on the edge of their range, told from the values and their covariance alone."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pmglmm.core.basis import exceeds
from pmglmm.core.errors import DegenerateFitWarning
from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.fitting.estimate import Doubt, Estimate
from pmglmm.fitting.optimisation.coordinates import natural_bounds, value_units

AT_BOUNDARY = 1e-3  # standard errors from a bound, within which an estimate is on it
# A vast standard error passes that test too, so the estimate must also be this near, in its units.
NEAR = 1e-2
LOST_NOISE = 1e-3  # a share of the response's spread, below which sigma's error is all rounding
ROUNDING = 1e-10  # an eigenvalue of a correlation matrix below this is zero


def sd_units(problem: Problem, family: Family) -> np.ndarray:
    """For each `sd`, the size at which it makes a large change in `eta`."""
    unit = family.eta_scales(problem.response)
    units = (value_units(t, unit)[: len(t.covariance.labels["sd"])] for t in problem.terms)
    return np.concatenate([np.empty(0), *units])


def value_bounds(estimate: Estimate) -> np.ndarray:
    return natural_bounds(estimate.parameters) if estimate.prior is None else estimate.prior.bounds


def named(estimate: Estimate, mask: np.ndarray) -> str:
    return ", ".join(np.array(estimate.parameters.full_labels)[mask])


def doubted(estimate: Estimate, message: str, unknown: np.ndarray | None = None) -> Estimate:
    """With a warning, and without standard errors for the values in the mask `unknown`."""
    covariance, places = estimate.covariance, []
    if unknown is not None:
        places = np.flatnonzero(unknown).tolist()
        covariance = np.where(unknown | unknown[:, None], np.nan, covariance)
    doubts = (*estimate.doubts, Doubt(message, DegenerateFitWarning, frozenset(places)))
    return replace(estimate, covariance=covariance, doubts=doubts)


def settle_boundaries(estimate: Estimate, problem: Problem, family: Family) -> Estimate:
    """Put on its bound whatever has reached it, and say so. Serves any converged estimator."""
    parameters, values = estimate.parameters, estimate.values
    se = np.sqrt(estimate.covariance.diagonal())
    sd = parameters.slices["sd"]
    only_sd = estimate.prior is None and sd.stop == len(values)  # nothing else has a bound
    if only_sd and (values[sd] > AT_BOUNDARY * se[sd]).all():
        return estimate
    lower, upper = value_bounds(estimate)
    distance = np.minimum(values - lower, upper - values)
    reached = (distance <= AT_BOUNDARY * se) | (distance == 0)
    for term, places in parameters.term_places():
        if term.pairs:  # whose boundary is that of their matrix
            reached[places[term.n_sizes :]] = False
    if reached.any():
        units, is_sd = np.ones(len(values)), np.zeros(len(values), dtype=bool)
        is_sd[sd] = True
        for own, (_, places) in zip(problem.terms, parameters.term_places(), strict=False):
            units[places] = value_units(own, family.eta_scales(problem.response))
        units[parameters.slices["aux"]] = family.eta_scale(problem.response)
        units[parameters.slices["coef"]] = np.inf  # only a prior bounds them
        reached &= distance <= NEAR * units
        nearest = np.where(values - lower < upper - values, lower, upper)
        estimate = _settle_on_zero(estimate, reached & is_sd & (nearest == 0))
        reached &= ~(is_sd & (nearest == 0)) & ~np.isnan(estimate.values)
        estimate = _settle_on_bound(estimate, reached, nearest)
    return _name_singular(estimate) if parameters.labels["corr"] else estimate


def settle_noise(
    estimate: Estimate, problem: Problem, spread: float, is_level: Callable[[], bool]
) -> Estimate:
    """Say so if effects that span the rows leave no noise. The likelihood has a limit there.

    `is_level` tells whether a sigma several times as large fits as well.
    """
    sigma, variance = estimate.values[-1], estimate.covariance[-1, -1]
    if sigma > NEAR * spread:
        return estimate
    if any(t.dependence is not None and t.n_clusters == problem.n_rows for t in problem.terms):
        zero = sigma <= LOST_NOISE * spread or not sigma**2 > variance
        cause = (
            "each row has an effect of its own, and those leave no independent noise. For a "
            'series, the same model without sigma is residual=, as in residual="ar1(t|g)".'
        )
    else:
        zero = is_level()
        cause = (
            "the clusters have so few rows that their effects take up all the variation. The other "
            "estimates are those of the model without noise. Drop an effect, or use sample()."
        )
    last = np.arange(len(estimate.values)) == len(estimate.values) - 1
    return doubted(estimate, f"sigma is zero, on its boundary: {cause}", last) if zero else estimate


def _settle_on_zero(estimate: Estimate, zero: np.ndarray) -> Estimate:
    if not zero.any():
        return estimate
    values, singular = np.where(zero, 0.0, estimate.values), ""
    for term, places in estimate.parameters.term_places():
        values[places[term.n_sizes :][term.undefined(zero[places[: term.n_sizes]])]] = np.nan
        if term.n_sizes > 1 and zero[places].any():
            singular = ", so the covariance of the effects is singular"
    message = (
        f"{named(estimate, zero)} is zero, on its boundary{singular}: the clusters differ no more "
        "than chance would make them. The other estimates are those of the model without that "
        "effect. To see how large it could be, use confint() or sample()."
    )
    return doubted(replace(estimate, values=values), message, zero | np.isnan(values))


def _settle_on_bound(estimate: Estimate, reached: np.ndarray, bound: np.ndarray) -> Estimate:
    """A family's own parameter stays just inside its range, where the density is defined."""
    labels, n = estimate.parameters.full_labels, estimate.parameters.size
    for i in np.flatnonzero(reached):
        own = bound[i] in natural_bounds(estimate.parameters)[:, i]
        message = f"{labels[i]} is {bound[i]:.6g}, on the boundary of " + (
            "its range, and has no standard error. A simpler model fits as well."
            if own
            else "its prior, and has no standard error. The data pull it further: widen the "
            "prior, or use sample()."
        )
        here = np.arange(n) == i
        values = estimate.values if own else np.where(here, bound, estimate.values)
        estimate = doubted(replace(estimate, values=values), message, here)
    return estimate


def _name_singular(estimate: Estimate) -> Estimate:
    for term, places in estimate.parameters.term_places():
        where = places[term.n_sizes :]
        if not term.pairs or np.isnan(estimate.values[where]).all():
            continue
        corr, (i, j) = estimate.values[where], np.array(term.pairs).T
        if np.abs(corr).sum() < 1 - NEAR:  # clear of singular, by Gershgorin's theorem
            continue
        corr[np.isnan(corr)] = 0.0
        matrix = np.eye(len(term.names))
        matrix[i, j] = matrix[j, i] = corr
        if exceeds(matrix, NEAR):
            continue
        sizes, axes = np.linalg.eigh(matrix)
        gradient = 2 * axes[i, 0] * axes[j, 0]  # of the smallest eigenvalue
        variance = gradient @ np.nan_to_num(estimate.covariance[np.ix_(where, where)]) @ gradient
        limit = min(max(AT_BOUNDARY * np.sqrt(abs(variance)), ROUNDING), NEAR)
        if sizes[0] > limit:
            continue
        mask = np.isin(np.arange(len(estimate.values)), where)
        values, cause = estimate.values.copy(), "one of them is a combination of the others"
        if (perfect := 1 - np.abs(corr) <= limit).any():
            values[where[perfect]] = np.sign(corr[perfect])
            first = where[perfect][0]
            cause = f"{estimate.parameters.full_labels[first]} is {values[first]:+.0f}"
        message = (
            f'The covariance of the effects of "{term.factor}" is singular, on its boundary: '
            f"{cause}. The coefficients and their standard errors hold, but the data do not "
            "support so many effects. Drop one, drop the correlations with ||, or use sample()."
        )
        estimate = doubted(replace(estimate, values=values), message, mask)
    return estimate
