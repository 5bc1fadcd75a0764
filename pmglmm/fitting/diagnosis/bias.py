"""How far Laplace's approximation has moved an estimate, in standard errors."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pmglmm.core.errors import AccuracyWarning
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import is_linked
from pmglmm.fitting.estimate import Estimate
from pmglmm.integration.base import Likelihood
from pmglmm.integration.crossed.error import laplace_error
from pmglmm.integration.laplace.importance import with_joint_mode
from pmglmm.integration.laplace.integrator import LaplaceIntegrator
from pmglmm.integration.laplace.passes.products import pair
from pmglmm.integration.laplace.structure import by_factor
from pmglmm.integration.laplace.workspace import JointMode
from pmglmm.integration.multivariate.task import MOST_EFFECTS
from pmglmm.integration.partitions.problem import Outline

LARGE_BIAS = 1.0  # in standard errors
STEP = 0.01  # likewise, for a difference of the error
WORTH_A_LOOK = 0.3  # likewise: a smaller bias does not become large on a closer look
BIAS_PER_BOUND = 0.4  # about the most in simulated binary responses and counts
IN_MEMORY = "Make the model from data.compute(), and use sample(), which is then exact"


def _point(
    likelihood: Likelihood, parameters: Parameters, values: np.ndarray
) -> tuple[np.ndarray, ...]:
    eta = likelihood.problem.eta(values[parameters.slices["coef"]])
    return eta, parameters.scale(values), values[parameters.slices["aux"]]


def _term_bounds(
    laplace: LaplaceIntegrator,
    mode: JointMode,
    parameters: Parameters,
    values: np.ndarray,
    se: np.ndarray,
) -> np.ndarray:
    """Per term, a rough bound from what the mode gives for free.

    Let v be the variance of a cluster's effect over that of its prior, and c that variance in units
    over which a row's curvature changes. Its integral then errs by about c (1 - v), of which a
    share v changes with log sd. The standard error of log sd turns that into a bias. Where one term
    moves several predictors, as it does categories, each has its share of both c and v.
    """
    # Terms in different predictors make one another's integrals harder, which this cannot see.
    if laplace.linked or (len(mode.skew) > 1 and len(laplace.terms) > 1):
        return np.full(len(laplace.terms), np.inf)
    units, sharpness = laplace.family.eta_scales(laplace.response), np.zeros(laplace.n_predictors)
    for i, (k, third) in enumerate(zip(laplace.rows.order, mode.skew, strict=False)):
        second = mode.second[pair(i, i)] * mode.d_second[pair(i, i)]
        sharpness[k] = np.fmax((third @ third) / (second @ second), 1 / units[k] ** 2)
    structure, scale, bounds = laplace.structure, parameters.scale(values), []
    relative_se = np.nan_to_num(se / values)
    terms = (laplace.terms, structure.by_term, parameters.term_places())
    for term, where, (_, places), v in zip(*terms, structure.own_blocks(mode.inverse), strict=True):
        factor, moved = where.covariance.cholesky(scale[where.scale]), term.predictor_of_effects
        products = np.equal.outer(moved, moved) * term.z_products * sharpness.take(moved)
        products /= len(set(moved)) ** 2
        c = np.einsum("cab,ab->c", v, factor.T @ products @ factor)
        changing = np.abs(np.einsum("cab,cba->c", v, np.eye(len(factor)) - v))
        vagueness = np.abs(relative_se[places[: term.covariance.n_sizes]]).max()
        bounds.append(c @ changing * min(vagueness, 1.0))
    return BIAS_PER_BOUND * np.array(bounds)


@np.errstate(all="ignore")
def _factor_bounds(
    likelihood: Likelihood, parameters: Parameters, values: np.ndarray, se: np.ndarray
) -> np.ndarray:
    """Per term, the bound for all the terms of its factor."""
    joint, bounds = with_joint_mode(likelihood), np.zeros(len(likelihood.problem.terms))
    if (mode := joint.mode_at(_point(likelihood, parameters, values), 1)).found:
        by_term = _term_bounds(joint.integrator, mode, parameters, values, se)
        for own in map(list, by_factor(likelihood.problem.terms)):
            bounds[own] = by_term[own].sum()
    return bounds


@np.errstate(all="ignore")
def errors_at(
    likelihood: Likelihood,
    parameters: Parameters,
    values: np.ndarray,
    suspects: np.ndarray | None = None,
) -> np.ndarray:
    """The errors and Laplace's log-likelihoods at the rows of `values`, for `Likelihood.summed`."""
    joint, found = with_joint_mode(likelihood), np.full((2, len(values)), np.nan)
    error, order = laplace_error(joint.integrator, suspects), int(joint.integrator.linked)
    for i, point in enumerate(map(partial(_point, likelihood, parameters), values)):
        if (mode := joint.mode_at(point, order)).found:
            found[:, i] = error(*point, mode), mode.values.loglik.sum()
    return found


def _measure(likelihood: Likelihood, estimate: Estimate, suspects: np.ndarray) -> np.ndarray:
    """One Newton step on the error, whose length is then set by a parabola."""

    def heights(moves: np.ndarray) -> np.ndarray:
        """For each, the error, and Laplace's log-likelihood with any prior."""
        values = estimate.values + moves
        found = likelihood.summed(errors_at, estimate.parameters, values, suspects)
        found[1] += [estimate.prior(one)[0] if estimate.prior else 0.0 for one in values]
        return found.T

    covariance = np.nan_to_num(estimate.covariance)
    se, bias = np.sqrt(covariance.diagonal()), np.zeros(len(covariance))
    here, *beside = heights(STEP * np.vstack([bias, covariance[se > 0] / se[se > 0, None]]))
    bias[se > 0] = [(there[0] - here[0]) / STEP for there in beside]
    bias = np.nan_to_num(bias, posinf=0.0, neginf=0.0)
    if (largest := np.abs(bias).max()) < WORTH_A_LOOK:
        return bias
    direction = bias / largest
    near, far = heights(np.outer([STEP, 1.0], direction * se)) - here
    slope, curvature = near[0] / STEP, 2 * (near.sum() / STEP - far.sum())
    length = np.clip(slope / curvature, largest / 3, 3 * largest) if curvature > 0 else largest
    return length * direction


@np.errstate(all="ignore")
def find_bias(
    likelihood: Likelihood, estimate: Estimate, large: float, mended: Sequence[int] = ()
) -> np.ndarray:
    """For each value, how many standard errors higher the exact integral would put it, or zero if
    a bound shows that not to be `large`. The terms at the positions `mended` are exact already.
    """
    if estimate.converged:
        se = np.sqrt(estimate.covariance.diagonal())
        bounds = likelihood.summed(_factor_bounds, estimate.parameters, estimate.values, se)
        bounds[list(mended)] = 0.0
        if bounds.max() > large:
            return _measure(likelihood, estimate, bounds > WORTH_A_LOOK)
    return np.zeros(len(estimate.values))


def _remedy(likelihood: Likelihood, mended: Sequence[int]) -> str:
    terms = likelihood.problem.terms
    if isinstance(likelihood.problem, Outline):
        return IN_MEMORY
    if mended:
        factor = terms[mended[0]].factor
        return f'Quadrature mends only the clusters of "{factor}". Use sample(), which is exact'
    if is_linked(terms):
        return "Use sample(), and correct its draws with pmglmm.reweight(idata)"
    n_effects = sum(terms[i].n_effects for i in by_factor(terms)[0])
    if n_effects > MOST_EFFECTS or any(term.is_structured for term in terms):
        return "Use sample(), which is exact"
    return 'Fit with approximation="quadrature", or use sample(), which is exact'


def with_bias(estimate: Estimate, likelihood: Likelihood, mended: Sequence[int] = ()) -> Estimate:
    """The estimate, with a doubt if Laplace's approximation matters."""
    bias = find_bias(likelihood, estimate, LARGE_BIAS, mended)
    worst = int(np.abs(bias).argmax())
    if abs(bias[worst]) <= LARGE_BIAS:
        return estimate
    message = (
        f"Laplace's approximation is biased here, since clusters hold little information: it puts "
        f"{estimate.parameters.full_labels[worst]} roughly {abs(bias[worst]):.1f} standard errors "
        f"too {'low' if bias[worst] > 0 else 'high'}. {_remedy(likelihood, mended)}."
    )
    return estimate.with_doubt(message, AccuracyWarning)
