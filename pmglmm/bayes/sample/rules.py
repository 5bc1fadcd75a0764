"""A cheap rule in place of the exact one where the two agree, and the check of either on draws."""

from typing import NamedTuple

import numpy as np

from pmglmm.bayes.ops.blocks import BlockStructure
from pmglmm.bayes.sample.density import FlatPosterior
from pmglmm.integration.base import TOTAL_TOLERANCE
from pmglmm.sampling.peak import PosteriorPeak, find_peak

LADDER = (5, 7, 9, 11, 15, 21, 31)  # of Gauss-Hermite nodes for each effect
SEARCH_NODES = 5
EXACT_NODES = 50  # about what the exact rule takes for each effect
LEAST_WORK = 50_000  # rows times nodes, below which the exact rule is quick enough
REACH = 4.5  # in standard errors: beyond all but the rarest draws
ROUGH_TOLERANCE = 0.1  # of the log-density there, which hardly moves a proposal
# Typical draws that are checked beside the extreme ones. Many rows make the posterior narrow.
N_TYPICAL, CHECKED_ROWS = (4, 32), 30_000


class Rules(NamedTuple):
    used: FlatPosterior  # for the draws
    rough: FlatPosterior  # for fitting a proposal, which no error in it can make wrong


def _is_dear(exact: FlatPosterior) -> bool:
    """Only densities that were read from the model: the tuned families' exact rules are quick."""
    read = {
        key[0]: one for key, one in exact.integrators.items() if isinstance(key[0], BlockStructure)
    }
    work = sum(len(one.codes) * EXACT_NODES**structure.n_effects for structure, one in read.items())
    return work >= LEAST_WORK and all(one.refinable for one in read.values())


def search_peak(exact: FlatPosterior, rng: np.random.Generator) -> PosteriorPeak | str:
    """As `find_peak`, with a few nodes if they suffice to come near it."""
    if _is_dear(exact):
        rough = exact.with_rule(SEARCH_NODES)
        peak = find_peak(rough, rough.log_densities, exact.start, rng)
        if not isinstance(peak, str):
            step = exact(peak.center).gradient @ peak.root
            if np.linalg.norm(step) < REACH:
                return peak._replace(center=peak.points(step))
    return find_peak(exact, exact.log_densities, exact.start, rng)


def cheapest_rules(exact: FlatPosterior, peak: PosteriorPeak) -> Rules:
    """The fewest nodes that match the exact rule around the peak, or that rule.

    A rule's error changes slowly with the parameters, so its linear part is measured and removed.
    """
    if not _is_dear(exact):
        return Rules(exact, exact)
    moves = np.vstack([0 * peak.center, REACH * peak.axes, -REACH * peak.axes])
    wanted = exact.log_densities(peak.points(moves))
    # A skewed posterior ends sooner on one side.
    beyond = ~(wanted > wanted[0] - REACH**2)
    moves[beyond] /= 2
    if beyond.any():
        wanted[beyond] = exact.log_densities(peak.points(moves[beyond]))
    points, rough = peak.points(moves), exact
    design = np.column_stack([np.ones(len(points)), points])
    solver = np.linalg.pinv(design, rcond=1e-12)
    for n_nodes in LADDER if np.isfinite(wanted).all() else ():
        rule = exact.with_rule(n_nodes)
        with np.errstate(invalid="ignore"):
            errors = wanted - rule.log_densities(points)
            correction = solver @ errors
            left = np.abs(errors - design @ correction)
        if rough is exact and np.median(left) < ROUGH_TOLERANCE:
            rough = rule.corrected(correction)
        if left.max() < TOTAL_TOLERANCE / 8:  # it is larger between the axes
            return Rules(rule.corrected(correction), rough)
    return Rules(exact, rough)


def integration_error(exact: FlatPosterior, points: np.ndarray, used: np.ndarray) -> float:
    """The most that a finer rule changes the `used` log-density, on typical and extreme draws."""
    if not any(one.refinable for one in exact.integrators.values()):
        return 0.0
    n_typical = np.clip(CHECKED_ROWS // exact.n_rows, *N_TYPICAL)
    spaced = np.linspace(0, len(points) - 1, n_typical).astype(int)
    checked = np.unique([*spaced, *points.argmin(axis=0), *points.argmax(axis=0)])
    errors = np.abs(used[checked] - exact.finer_log_densities(points[checked]))
    return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())
