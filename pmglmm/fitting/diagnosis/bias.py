"""How far Laplace's approximation has moved an estimate, in standard errors."""

from collections.abc import Callable, Sequence

import numpy as np

from pmglmm.core.errors import AccuracyWarning
from pmglmm.core.problem import is_linked
from pmglmm.fitting.estimate import Estimate
from pmglmm.integration.base import Likelihood
from pmglmm.integration.crossed.design import by_factor
from pmglmm.integration.crossed.error import laplace_error
from pmglmm.integration.laplace.integrator import LaplaceIntegrator, LaplaceLikelihood
from pmglmm.integration.laplace.workspace import JointMode
from pmglmm.integration.multivariate.task import MOST_EFFECTS

LARGE_BIAS = 1.0  # in standard errors
STEP = 0.01  # likewise, for a difference of the error
WORTH_A_LOOK = 0.3  # likewise: a smaller bias does not become large on a closer look
BIAS_PER_BOUND = 0.4  # about the most in simulated binary responses and counts


def _point(
    likelihood: Likelihood, estimate: Estimate, values: np.ndarray
) -> tuple[np.ndarray, ...]:
    slices = estimate.parameters.slices
    eta = likelihood.problem.eta(values[slices["coef"]])
    return eta, estimate.parameters.scale(values), values[slices["aux"]]


def bias_bounds(laplace: LaplaceIntegrator, mode: JointMode, estimate: Estimate) -> np.ndarray:
    """Per term, a rough bound from what the mode gives for free.

    Let v be the variance of a cluster's effect over that of its prior, and c that variance in units
    over which a row's curvature changes. Its integral then errs by about c (1 - v), of which a
    share v changes with log sd. The standard error of log sd turns that into a bias.
    """
    if len(mode.skew) > 1 or laplace.linked:  # there is no common unit, or no cluster by itself
        return np.full(len(laplace.terms), np.inf)
    third, second = mode.skew[0], mode.second[0] * mode.d_second[0]
    unit = laplace.family.eta_scales(laplace.response)[laplace.rows.order[0]]
    sharpness = np.fmax((third @ third) / (second @ second), 1 / unit**2)
    structure, parameters, bounds = laplace.structure, estimate.parameters, []
    scale = parameters.scale(estimate.values)
    relative_se = np.nan_to_num(np.sqrt(estimate.covariance.diagonal()) / estimate.values)
    terms = (laplace.terms, structure.by_term, parameters.term_places())
    for term, where, (_, places), v in zip(*terms, structure.own_blocks(mode.inverse), strict=True):
        factor = where.covariance.cholesky(scale[where.scale])
        c = np.einsum("cab,ab->c", v, factor.T @ term.z_products @ factor) * sharpness
        changing = np.abs(np.einsum("cab,cba->c", v, np.eye(len(factor)) - v))
        vagueness = np.abs(relative_se[places[: term.covariance.n_sizes]]).max()
        bounds.append(c @ changing * min(vagueness, 1.0))
    return BIAS_PER_BOUND * np.array(bounds)


def _measure(
    likelihood: LaplaceLikelihood, estimate: Estimate, error: Callable[..., float]
) -> np.ndarray:
    """One Newton step on the error, whose length is then set by a parabola."""
    order = int(is_linked(likelihood.problem.terms))

    def heights(move: np.ndarray | float) -> tuple[float, float]:
        """The error, and Laplace's log-likelihood with any prior."""
        values = estimate.values + move
        point = _point(likelihood, estimate, values)
        if not (mode := likelihood.mode_at(point, order)).found:
            return np.nan, np.nan
        maximised = mode.values.loglik.sum() + (estimate.prior(values)[0] if estimate.prior else 0)
        return error(*point, mode), maximised

    covariance, (here, top) = np.nan_to_num(estimate.covariance), heights(0.0)
    se, bias = np.sqrt(covariance.diagonal()), np.zeros(len(covariance))
    for i in np.flatnonzero(se > 0):
        bias[i] = (heights(STEP * covariance[i] / se[i])[0] - here) / STEP
    bias = np.nan_to_num(bias, posinf=0.0, neginf=0.0)
    if (largest := np.abs(bias).max()) < WORTH_A_LOOK:
        return bias
    direction = bias / largest
    near, far = (np.subtract(heights(t * direction * se), (here, top)) for t in (STEP, 1.0))
    slope, curvature = near[0] / STEP, 2 * (near.sum() / STEP - far.sum())
    length = np.clip(slope / curvature, largest / 3, 3 * largest) if curvature > 0 else largest
    return length * direction


@np.errstate(all="ignore")
def find_bias(
    likelihood: Likelihood, estimate: Estimate, factors: Sequence[Sequence[int]], large: float
) -> np.ndarray:
    """For each value, how many standard errors higher an exact integral over these factors would
    put it, or zero if a bound shows that not to be `large`.
    """
    if not (isinstance(likelihood, LaplaceLikelihood) and estimate.converged and factors):
        return np.zeros(len(estimate.values))
    laplace = likelihood.integrator
    mode = likelihood.mode_at(_point(likelihood, estimate, estimate.values), 1)
    by_term = bias_bounds(laplace, mode, estimate) if mode.found else np.zeros(len(laplace.terms))
    bounds = [by_term[list(own)].sum() for own in factors]
    if not max(bounds) > large:
        return np.zeros(len(estimate.values))
    suspects = [own for own, bound in zip(factors, bounds, strict=True) if bound > WORTH_A_LOOK]
    return _measure(likelihood, estimate, laplace_error(laplace, suspects))


def with_bias(
    estimate: Estimate, likelihood: Likelihood, factors: Sequence[Sequence[int]], remedy: str
) -> Estimate:
    """The estimate, with a doubt if the approximation for these factors matters."""
    bias = find_bias(likelihood, estimate, factors, LARGE_BIAS)
    worst = int(np.abs(bias).argmax())
    if abs(bias[worst]) <= LARGE_BIAS:
        return estimate
    message = (
        f"Laplace's approximation is biased here, since clusters hold little information: it puts "
        f"{estimate.parameters.full_labels[worst]} roughly {abs(bias[worst]):.1f} standard errors "
        f"too {'low' if bias[worst] > 0 else 'high'}. {remedy}"
    )
    return estimate.with_doubt(message, AccuracyWarning)


def with_laplaces_bias(estimate: Estimate, likelihood: Likelihood) -> Estimate:
    """For a fit by Laplace's approximation alone."""
    terms = likelihood.problem.terms
    factors, remedy = by_factor(terms), "Use sample(), which is exact."
    if is_linked(terms):
        remedy = "Use sample(), and correct its draws with pmglmm.reweight(idata)."
    elif (
        not any(term.is_structured for term in terms)
        and sum(terms[i].n_effects for i in factors[0]) <= MOST_EFFECTS
    ):
        remedy = 'Fit with approximation="quadrature", or use sample(), which is exact.'
    return with_bias(estimate, likelihood, factors, remedy)
