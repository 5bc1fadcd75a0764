"""A slope's covariate so far from zero that its effect and the intercept's are as good as one."""

from dataclasses import replace

import numpy as np

from pmglmm.core.problem import INTERCEPT, ClusterTerm, Problem
from pmglmm.fitting.estimate import Estimate

# The covariate's mean over its sd. From here on the two effects' correlation is within 1e-7 of ±1.
FAR = 3e3
CONSTANT = 1e-15  # a variance below this share of the mean square is rounding error


def _far_covariates(term: ClusterTerm) -> list[str]:
    if INTERCEPT not in term.names:
        return []
    products, first = term.z_products, term.names.index(INTERCEPT)
    unexplained = products.diagonal() - products[first] ** 2 / products[first, first]
    far = (unexplained * FAR**2 < products.diagonal()) & (
        unexplained > CONSTANT * products.diagonal()
    )
    return [term.names[i] for i in np.flatnonzero(far)]


def with_advice_to_centre(estimate: Estimate, problem: Problem) -> Estimate:
    """Add to the warnings of a doubtful fit that such a covariate may be their cause."""
    names = [name for term in problem.terms for name in _far_covariates(term)]
    if not names:
        return estimate
    advice = (
        f' But first centre "{names[0]}": it lies thousands of its standard deviations from zero, '
        "which alone can cause this."
    )
    doubts = (replace(doubt, message=doubt.message + advice) for doubt in estimate.doubts)
    return replace(estimate, doubts=tuple(doubts))
