"""NUTS with long steps, for a posterior that is close to standard normal in many coordinates.

A leapfrog step that moves the position by sin(angle) and the momentum twice by tan(angle / 2)
follows a standard normal density without error, through that angle. So three steps make a U-turn
where the usual ones need seven or more. They are reversible and keep volume whatever the density,
so the draws are exact for any. Where they do not suit it, the errors of energy soon show that.
"""

import math
from collections.abc import Callable
from threading import Event
from typing import Any

import numpy as np

from pmglmm.parallel.threads import share
from pmglmm.parallel.workers import generator
from pmglmm.sampling.transition import (
    JITTER,
    N_UNIFORMS,
    STATS,
    Doubling,
    Dynamics,
    NutsTarget,
    named_stats,
    transition,
)

ANGLE = 1.2  # three of which exceed half a turn, even with the jitter
MOST_ERROR = 5.0  # of energy: a step that gains more has met a wall or a funnel
# A transition's averages. Beyond these, shorter steps and a fitted metric explore the tails better.
LEAST_ACCEPTANCE, MOST_STEPS = 0.9, 7
SLACK_ACCEPTANCE, SLACK_STEPS = 2.0, 50  # by which chance may put a chain's sums beyond them
ACCEPTANCE, N_STEPS, DIVERGING = map(list(STATS).index, ("acceptance_rate", "n_steps", "diverging"))


def _falls_short(totals: np.ndarray, n: int, target_accept: float) -> bool:
    """From the sums of the `STATS` of n transitions."""
    return bool(
        totals[ACCEPTANCE] < n * max(target_accept, LEAST_ACCEPTANCE) - SLACK_ACCEPTANCE
        or totals[N_STEPS] > n * MOST_STEPS + SLACK_STEPS
    )


def run_normal_nuts(
    target: NutsTarget,
    seeds: np.ndarray,
    draws: int,
    tune: int,
    target_accept: float,
    advance: Callable[[int], None],
) -> tuple[np.ndarray, dict[str, np.ndarray]] | None:
    """As `run_nuts`, with a chain for each seed. None as soon as the steps prove too long."""
    found, table = (np.empty((len(seeds), draws, n)) for n in (target.size, len(STATS)))
    ended = Event()

    def run_chain(chain: int) -> None:
        rng = generator(seeds[chain])
        by_step: list[Any] = [{} for _ in Doubling._fields]
        work, z = Doubling(*by_step), rng.uniform(-1, 1, target.size)
        state, stats, totals = (z, *target.with_gradient(z)), *np.zeros((2, len(STATS)))
        for n in range(1, tune + draws + 1):
            if ended.is_set():
                return
            angle = ANGLE * rng.uniform(1 - JITTER, 1 + JITTER)
            sizes = math.sin(angle), math.tan(angle / 2)
            dynamics = Dynamics(target.with_gradient, np.dot, *sizes, MOST_ERROR)
            momentum = rng.standard_normal(target.size)
            state = transition(dynamics, work, state, momentum, rng.random(N_UNIFORMS), stats)
            totals += stats
            if (
                stats[DIVERGING]
                or not np.isfinite(state[1])
                or _falls_short(totals, n, target_accept)
            ):
                ended.set()
            if n > tune:
                found[chain, n - tune - 1], table[chain, n - tune - 1] = state[0], stats
            advance(1)

    try:
        with np.errstate(all="ignore"):
            share(run_chain, range(len(seeds)))
        return None if ended.is_set() else (found, named_stats(table))
    finally:
        ended.set()  # after Ctrl-C, the other threads stop too
