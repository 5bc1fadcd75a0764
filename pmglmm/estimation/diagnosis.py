"""Name what is doubtful about a fit, and stay silent about a good one."""

from dataclasses import replace

import numpy as np

from pmglmm.errors import AccuracyWarning, ConvergenceWarning, DegenerateFitWarning
from pmglmm.estimation.estimate import Doubt, Estimate
from pmglmm.estimation.newton import Optimum
from pmglmm.estimation.objective import Objective
from pmglmm.likelihood.base import TOTAL_TOLERANCE

AT_BOUNDARY = 1e-3  # standard errors from a bound, within which an estimate is on it


def diagnose(estimate: Estimate, objective: Objective, optimum: Optimum, error: float) -> Estimate:
    """The estimate with its doubts, and with any `sd` that has reached zero set to zero.

    `error` is how far a finer rule moved the log-likelihood.
    """
    if not optimum.converged:
        message = (
            "The fit did not converge, so its estimates and standard errors cannot be trusted. "
            "Simplify the model, or use fit_map() or sample(), whose priors steady it."
        )
        return replace(estimate, doubts=(Doubt(message, ConvergenceWarning),))
    estimate = _settle_on_zero(estimate)
    if error > TOTAL_TOLERANCE or optimum.n_doubtful:
        message = (
            f"The log-likelihood may be further than {TOTAL_TOLERANCE} from the exact integral: "
            f"a finer rule moved it by {error:.2g}, and {optimum.n_doubtful} clusters needed more "
            "nodes than allowed. Look for extreme responses, weights or predictors."
        )
        estimate = replace(estimate, doubts=(*estimate.doubts, Doubt(message, AccuracyWarning)))
    return estimate


def _settle_on_zero(estimate: Estimate) -> Estimate:
    parameters, values, covariance = estimate.parameters, estimate.values, estimate.covariance
    zero = np.zeros(len(values), dtype=bool)
    sd = parameters.slices["sd"]
    zero[sd] = values[sd] <= AT_BOUNDARY * np.sqrt(covariance.diagonal()[sd])
    if not zero.any():
        return estimate
    names = ", ".join(label for label, at in zip(parameters.full_labels, zero, strict=True) if at)
    message = (
        f"{names} is zero, on its boundary: the clusters differ no more than chance would make "
        "them. The other estimates are those of the model without that effect. To see how large "
        "it could be, use confint() or sample()."
    )
    return replace(
        estimate,
        values=np.where(zero, 0.0, values),
        covariance=np.where(zero | zero[:, None], np.nan, covariance),
        doubts=(*estimate.doubts, Doubt(message, DegenerateFitWarning)),
    )
