"""Sample a marginal model from its mode, in coordinates whitened by the curvature there."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from rich.progress import Progress

from pmglmm.bayes.formula.sampling import Settings
from pmglmm.bayes.posteriors.convergence import warn_of_proposal
from pmglmm.bayes.sample.density import FlatPosterior
from pmglmm.bayes.sample.whitened import WhitenedPosterior
from pmglmm.sampling.independence import fit_proposal, run_chains
from pmglmm.sampling.mixture import Trials, long_tails
from pmglmm.sampling.nuts import run_nuts

# Proposals for each effective draw. NUTS takes about 8 gradients, and each costs 2 values or more.
MOST_INEFFICIENCY = 16.0
DOUBLING_SIZE = 20  # parameters at which a few trial draws miss half of the inefficiency
# Draws are thinned until so many make an effective one: as with NUTS; or fewer, where a cheap rule
# or a polynomial makes a step cost much less than restoring the effects does.
PER_DRAW, PER_CHEAP_DRAW, PER_FREE_DRAW = 3.0, 1.5, 0.4
LEAST_SHARE = 0.15  # of the draws that must be effective, or a chain has stuck
N_ATTEMPTS, LEAST_TUNE = 3, 300
# With this many rows the kernels outlast the tape's own calls, and compiling gains little.
MANY_ROWS = 5_000


class Draws(NamedTuple):
    points: np.ndarray  # (chain, draw, coordinate)
    stats: dict[str, np.ndarray]
    attrs: dict[str, Any]


def _effective_share(draws: np.ndarray) -> float:
    """Of the draws, counting those that repeat one point as one."""
    repeats = np.unique(draws, return_counts=True)[1]
    return float(repeats.sum() / (repeats @ repeats))


def by_independence(
    target: WhitenedPosterior,
    rough_rule: FlatPosterior,
    settings: Settings,
    rng: np.random.Generator,
    insist: bool,
) -> Draws | None:
    """None if NUTS would do better, unless the caller insists."""
    with Progress(disable=not settings.progressbar, transient=True) as bar:
        task = bar.add_task("Tuning", total=None)

        advance = partial(bar.advance, task)
        used = partial(target.log_densities, advance=advance)
        rough = partial(replace(target, posterior=rough_rule).log_densities, advance=advance)
        n_tune = max(settings.chains * settings.n_tune, LEAST_TUNE)
        first = fit_proposal(rough, target.size, n_tune, rng)
        trials = Trials(first, long_tails(used, target.peak.axes))
        inefficiency, recorded = trials.improve(rough, rng), partial(trials.evaluate, used)
        inefficiency *= 1 + target.size / DOUBLING_SIZE
        if not (insist or inefficiency < MOST_INEFFICIENCY):
            return None
        per_draw = PER_CHEAP_DRAW if target.posterior.is_cheap else PER_DRAW
        per_draw = PER_FREE_DRAW if target.polynomial else per_draw
        thin = math.ceil(min(inefficiency, MOST_INEFFICIENCY) / per_draw)
        n_steps = settings.draws * thin
        for _ in range(N_ATTEMPTS):
            bar.reset(task, description="Sampling", total=settings.chains * n_steps)
            found = run_chains(recorded, trials.proposal, settings.chains, n_steps, rng)
            if found.is_sound(thin) and _effective_share(found.points[:, ::thin, 0]) > LEAST_SHARE:
                break
            trials.refit(rng)  # the run has found a tail that the trials missed
        else:
            if not insist:
                return None
            warn_of_proposal(found.accepted.mean(), found.pareto_k)
    kept = np.s_[:, thin - 1 :: thin]
    stats = {
        "lp": found.log_density[kept],
        "accepted": found.accepted[kept],
        "diverging": np.zeros_like(found.accepted[kept]),
    }
    attrs = {"method": "independence", "pareto_k": found.pareto_k, "thinning": thin}
    return Draws(target.peak.points(found.points[kept]), stats, attrs)


def by_nuts(target: WhitenedPosterior, settings: Settings, rng: np.random.Generator) -> Draws:
    cores = min(settings.n_cores, settings.chains)
    if target.polynomial is not None:
        cores = 1  # little but Python's calls is left
    elif target.posterior.n_rows < MANY_ROWS:
        target, cores = replace(target, compiled=target.posterior.compiled()), 1  # it holds the GIL
    z, stats = run_nuts(
        target,
        draws=settings.draws,
        tune=settings.n_tune,
        chains=settings.chains,
        cores=cores,
        seed=int(rng.integers(2**31)),
        progress_bar=settings.progressbar,
        target_accept=settings.target_accept,
    )
    return Draws(target.peak.points(z), stats, {"method": "nuts"})
