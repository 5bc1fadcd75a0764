"""Separation within clusters, where each may put the dividing line in a place of its own."""

from typing import cast

import numpy as np

from pmglmm.core.errors import DegenerateFitWarning
from pmglmm.design.frames.text import listed
from pmglmm.fitting.estimate import Doubt
from pmglmm.fitting.fixed.within import column_spreads
from pmglmm.integration.fixed.integrator import ProfileLikelihood
from pmglmm.integration.partitions.problem import Part, Prepare, SummedLikelihood

# At a maximum Newton's next step is all but zero. On a slope that flattens for ever it is not.
AT_REST = 1e-6
FLAT_ERROR = 1e3  # a standard error from which rounding may have swallowed the gradient
SLACK = 1e-3  # the share of a separating direction that may be rounding error
# A move of one standard error costs an information of 1. Under separation, less than this comes
# from rows that the move puts in the wrong order; beside a mere outlier, all of it does.
FROM_LOSERS = 1e-2


def _overlaps(
    part: Part, prepare: Prepare, point: np.ndarray, coef: np.ndarray
) -> tuple[float, float, float]:
    """Along `coef`: the largest overlap, the largest change, and the information of overlaps."""
    likelihood = cast(ProfileLikelihood, prepare(part))
    problem, codes = likelihood.problem, likelihood.integrator.codes
    side = part.family.side(problem.response.y, **problem.response.columns)
    information, change = likelihood.intercepts(point).information, problem.x @ coef
    # An intercept must be able to put the rows that want to fall below those that do not.
    highest, lowest = np.full((2, len(information)), [[-np.inf], [np.inf]])
    np.maximum.at(highest, codes[side <= 0], change[side <= 0])
    np.minimum.at(lowest, codes[side >= 0], change[side >= 0])
    overlap = np.maximum(highest - lowest, 0.0)
    return overlap.max(), np.abs(change).max(), information @ overlap**2


def separation_within(
    likelihood: SummedLikelihood, point: np.ndarray, root: np.ndarray, gradient: np.ndarray
) -> Doubt | None:
    """Test the next Newton step, and the flattest direction, for one along which no row loses.

    `root @ root.T` inverts the information at `point`, where the search stopped.
    """
    problem, own = likelihood.problem, likelihood.integrator
    root, whitened = root[: len(problem.coef_names)], gradient @ root
    if not ((np.abs(root @ whitened) > AT_REST).any() or (np.abs(root) > FLAT_ERROR).any()):
        return None
    flattest = np.linalg.svd(root)[2][0]
    for direction in (whitened, flattest, -flattest):
        coef = problem.basis.to_coef @ root @ direction / (np.linalg.norm(direction) or 1.0)
        overlap, change, lost = np.transpose(own.parts.map(_overlaps, own.prepare, point, coef))
        if overlap.max() < SLACK * change.max() and lost.sum() < FROM_LOSERS:
            shares = np.abs(coef) * column_spreads(problem)
            names = np.array(problem.coef_names)[shares > SLACK * shares.max()].tolist()
            message = (
                f"Within clusters, the responses are separated by {listed(names)}: the likelihood "
                "rises for ever as those coefficients run to infinity, so their estimates and "
                'standard errors mean nothing. Use fit_map(effects="fixed"), whose priors keep '
                "them finite, or leave them out."
            )
            return Doubt(message, DegenerateFitWarning)
    return None
