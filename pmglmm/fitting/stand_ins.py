"""Gauss-Hermite rules in place of a dear exact one, for work that the exact one then checks."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pmglmm.fitting.optimisation.newton import (
    MAX_HALVINGS,
    Function,
    Optimum,
    difference_hessian,
    maximize,
    maximize_on_ridge,
)
from pmglmm.fitting.optimisation.objective import Objective
from pmglmm.integration.base import TOTAL_TOLERANCE, Evaluation

MOVED_TOLERANCE = 1e-5  # the Newton decrement from which one step moves a peak to a finer rule's
# Per cluster, of the log-likelihood. The relative error of a Hessian is a few times this.
HESSIAN_AGREEMENT = 1e-4
RIVAL_AGREEMENT = 1e-2  # in total: of two peaks as near in height as this, either will do


def stand_ins(objective: Objective) -> list[Objective]:
    """From the cheapest to the finest. One that is a stand-in itself has none."""
    levels = objective.likelihood.integrator.stand_ins if objective.level >= 0 else ()
    return [replace(objective, level=level) for level in levels]


def _search(rule: Objective, search: Callable[[Function], Optimum]) -> Optimum:
    """If it fails, the result has clusters in doubt where their lost modes barred the way."""
    in_doubt = []

    def watched(free: np.ndarray, order: int) -> Evaluation:
        found = rule(free, order)
        in_doubt.append(found.n_doubtful)
        return found

    optimum = search(watched)
    if optimum.converged or not optimum.value > -np.inf:
        return optimum._replace(n_doubtful=0)
    return optimum._replace(n_doubtful=max(in_doubt[-MAX_HALVINGS:]))


def climb_stand_ins(objective: Objective, start: np.ndarray, tolerance: float) -> Optimum:
    """The peak under the first rule, moved by finer ones for as long as they differ."""
    first, *finer_rules, _ = stand_ins(objective)
    n_coef = len(objective.likelihood.problem.coef_names)
    optimum = _search(first, partial(maximize, free=start, tolerance=tolerance, n_damped=n_coef))
    if not optimum.converged:
        return optimum
    for rule in finer_rules:
        finer = maximize(rule, optimum.free, MOVED_TOLERANCE, optimum.hessian, hasty=True)
        if not finer.value > -np.inf:
            break
        change, optimum = finer.value - optimum.value, finer._replace(converged=True)
        if abs(change) < TOTAL_TOLERANCE:
            break
    return optimum


def climb_ridge(
    objective: Objective, start: np.ndarray, tolerance: float
) -> tuple[Optimum, float] | None:
    """A maximum of many under a rule that agrees there with the exact one, and their difference."""
    held = objective.coordinates.of_effects
    for rule in stand_ins(objective)[:-1]:
        search = partial(maximize_on_ridge, start=start, held=held, tolerance=tolerance)
        optimum = _search(rule, search)
        if not optimum.converged:
            return (optimum, np.inf) if optimum.n_doubtful else None
        start, exact = optimum.free, objective(optimum.free, 0)
        error = abs(exact.value - rule(start, 0).value)
        if error < TOTAL_TOLERANCE / 2:
            return optimum._replace(n_doubtful=exact.n_doubtful), error
    return None


def for_hessian(objective: Objective, optimum: Optimum) -> Objective | None:
    """The cheapest that has its peak where the exact rule has, and as high."""
    n_clusters = len(objective.likelihood.integrator.labels)
    for rule in stand_ins(objective) if optimum.converged else ():
        there = rule(optimum.free, 1)
        # In standard errors, whose number in a given distance grows as the root of the clusters'.
        distance = np.linalg.norm(there.gradient @ optimum.curvature.root)
        errors = abs(there.value - optimum.value) / n_clusters, 0.1 * distance / n_clusters**0.5
        if all(error < HESSIAN_AGREEMENT for error in errors):
            return rule
    return None


def confirm_peak(
    objective: Objective, cheaper: Objective, optimum: Optimum
) -> tuple[Optimum, float] | None:
    """The exact rule's peak with a Hessian from `cheaper`, and how far a stand-in's height is off.

    None unless they agree, which vouches for the exact rule as a finer level of it would.
    """
    for rule in stand_ins(objective):
        error = abs(rule(optimum.free, 0).value - optimum.value)
        if error < TOTAL_TOLERANCE / 2:
            hessian = difference_hessian(cheaper, optimum.free, optimum.hessian)
            peak = optimum._replace(hessian=hessian, factored=None)
            return (peak, error) if np.isfinite(hessian).all() and peak.curvature.concave else None
    return None


def for_rivals(objective: Objective, optimum: Optimum) -> tuple[Objective, Optimum] | None:
    """The cheapest that can rank other peaks against this one, and this one as it sees it."""
    for rule in stand_ins(objective):
        value = rule(optimum.free, 0).value
        if abs(value - optimum.value) < RIVAL_AGREEMENT:
            return rule, optimum._replace(value=value)
    return None
