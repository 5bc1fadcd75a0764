"""A cheap rule in place of the exact one where the two agree, and the check of either on draws."""

from typing import NamedTuple

import numpy as np

from pmglmm.bayes.ops.blocks import BlockStructure
from pmglmm.bayes.sample.density import FlatPosterior
from pmglmm.integration.base import TOTAL_TOLERANCE
from pmglmm.sampling.peak import PosteriorPeak

LADDER = (7, 11, 15, 21)  # of Gauss-Hermite nodes for each effect; more would save no time
EXACT_NODES = 50  # about what the exact rule takes for each effect
LEAST_WORK = 50_000  # rows times nodes, below which the exact rule is quick enough
REACH = 4.5  # in standard errors: beyond all but the rarest draws
ROUGH_TOLERANCE = 0.1  # of the log-density there, which hardly moves a proposal
N_TYPICAL = 32


class Rules(NamedTuple):
    used: FlatPosterior  # for the draws
    rough: FlatPosterior  # for fitting a proposal, which no error in it can make wrong


def cheapest_rules(exact: FlatPosterior, peak: PosteriorPeak) -> Rules:
    """The fewest nodes that match the exact rule around the peak but for a constant, or that rule.

    Only densities that were read from the model gain: the tuned families' exact rules are as quick.
    """
    read = {
        key[0]: one for key, one in exact.integrators.items() if isinstance(key[0], BlockStructure)
    }
    work = sum(len(one.codes) * EXACT_NODES**structure.n_effects for structure, one in read.items())
    if work < LEAST_WORK or not all(one.refinable for one in read.values()):
        return Rules(exact, exact)
    covariance = peak.root @ peak.root.T
    extremes = REACH * covariance / np.sqrt(covariance.diagonal())[:, None]  # of each coordinate
    points = peak.center + np.vstack([0 * peak.center, extremes, -extremes])
    wanted = exact.log_densities(points)
    reached = wanted > wanted[0] - REACH**2  # a skewed posterior ends sooner on one side
    points, wanted = points[reached], wanted[reached]
    rough = exact
    for n_nodes in LADDER:
        errors = wanted - exact.with_rule(n_nodes).log_densities(points)
        rule, changes = exact.with_rule(n_nodes, errors[0]), np.abs(errors - errors[0])
        if rough is exact and np.median(changes) < ROUGH_TOLERANCE:
            rough = rule
        if changes.max() < TOTAL_TOLERANCE / 2:
            return Rules(rule, rough)
    return Rules(exact, rough)


def integration_error(used: FlatPosterior, exact: FlatPosterior, points: np.ndarray) -> float:
    """The most that a finer exact rule changes the log-density, on typical and extreme draws."""
    if not any(one.refinable for one in exact.integrators.values()):
        return 0.0
    spaced = np.linspace(0, len(points) - 1, N_TYPICAL).astype(int)
    points = points[np.unique([*spaced, *points.argmin(axis=0), *points.argmax(axis=0)])]
    errors = np.abs(used.log_densities(points) - exact.finer_log_densities(points))
    return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())
