"""A cheap rule in place of the exact one where the two agree, and the check of either on draws."""

from typing import NamedTuple

import numpy as np

from pmglmm.bayes.ops.blocks import BlockStructure
from pmglmm.bayes.sample.density import FlatPosterior
from pmglmm.bayes.sample.integral import AGREEMENT
from pmglmm.integration.base import TOTAL_TOLERANCE
from pmglmm.sampling.correction import Correction
from pmglmm.sampling.peak import PosteriorPeak, find_peak

LADDER, FINEST = (5, 7, 11, 15, 21, 31), 45  # of Gauss-Hermite nodes for each effect
SEARCH_NODES = 5
EXACT_NODES = 50  # about what the exact rule takes for each effect
LEAST_WORK = 50_000  # rows times nodes, below which the exact rule is quick enough
REACH = 4.5  # in standard errors: beyond all but the rarest draws
ROUGH_TOLERANCE = 0.1  # of the log-density there, which hardly moves a proposal
# Typical draws that are checked beside the extreme ones. Many rows make the posterior narrow.
N_TYPICAL, CHECKED_ROWS = (4, 32), 30_000


class Rules(NamedTuple):
    used: list[FlatPosterior]  # for the draws, each if the one before fails its check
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
    """The fewest nodes that match the exact rule around the peak, and what to fall back on.

    A rule's error changes slowly with the parameters, so a quadratic is fitted to it and added.
    """
    if not _is_dear(exact):
        return Rules([exact], exact)
    moves = np.vstack([0 * peak.center, REACH * peak.axes, -REACH * peak.axes])
    wanted = exact.with_gradients(peak.points(moves))
    # A skewed posterior ends sooner on one side.
    beyond = ~(wanted[:, 0] > wanted[0, 0] - REACH**2)
    moves[beyond] /= 2
    if beyond.any():
        wanted[beyond] = exact.with_gradients(peak.points(moves[beyond]))
    if not np.isfinite(wanted).all():
        return Rules([exact], exact)
    points, rough = peak.points(moves), exact
    near: list[int] = []
    for n_nodes in (*LADDER, FINEST):
        rule = exact.with_rule(n_nodes)
        with np.errstate(invalid="ignore"):
            errors = wanted - rule.with_gradients(points)
            correction = Correction.fitted(points, errors[:, 0], errors[:, 1:])
            left = np.abs(errors[:, 0] - correction(points))
        if rough is exact and np.median(left) < ROUGH_TOLERANCE:
            rough = rule.corrected(correction)
        if near or abs(errors[0, 0]) < AGREEMENT / 4:
            near.append(n_nodes)
        # The error is larger between the axes. Two rules that agree cost less than a far finer one.
        if left.max() < TOTAL_TOLERANCE / 3 and len(near) <= 2:
            return Rules([rule.corrected(correction), *_rising(exact, near)], rough)
    return Rules(_rising(exact, near), rough)


def _rising(exact: FlatPosterior, near: list[int]) -> list[FlatPosterior]:
    """Finer and finer rules, from the first that is `near` the exact one at the peak; then that."""
    rungs = [n for n in (*LADDER, FINEST) if near and n >= near[0]]
    return [exact.with_rule(*rungs, "auto"), exact] if len(rungs) > 2 else [exact]


def integration_error(exact: FlatPosterior, points: np.ndarray, used: np.ndarray) -> float:
    """The most that `used` is off the finest log-density, on typical and extreme draws."""
    refinable = any(one.refinable for one in exact.integrators.values())
    finest = exact.finer_log_densities if refinable else exact.log_densities
    n_typical = np.clip(CHECKED_ROWS // max(exact.n_rows, 1), *N_TYPICAL)
    spaced = np.linspace(0, len(points) - 1, n_typical).astype(int)
    checked = np.unique([*spaced, *points.argmin(axis=0), *points.argmax(axis=0)])
    errors = np.abs(used[checked] - finest(points[checked]))
    return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())
