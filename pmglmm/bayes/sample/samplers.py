"""Sample a marginal model from its mode, in coordinates whitened by the curvature there."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from rich.progress import Progress

from pmglmm.bayes.formula.sampling import Settings
from pmglmm.bayes.posteriors.convergence import warn_of_proposal
from pmglmm.bayes.sample.density import FlatPosterior
from pmglmm.bayes.sample.rules import Rules
from pmglmm.sampling.independence import fit_proposal, run_chains
from pmglmm.sampling.mixture import Trials, long_tails
from pmglmm.sampling.nuts import run_nuts
from pmglmm.sampling.peak import PosteriorPeak

# Proposals for each effective draw. NUTS takes about 8 gradients, and each costs 2 values or more.
MOST_INEFFICIENCY = 16.0
PER_DRAW = 2.5  # draws are thinned until this many make an effective one, as with NUTS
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
    rules: Rules, peak: PosteriorPeak, settings: Settings, rng: np.random.Generator, insist: bool
) -> Draws | None:
    """None if NUTS would do better, unless the caller insists."""
    with Progress(disable=not settings.progressbar, transient=True) as bar:
        task = bar.add_task("Tuning", total=None)

        def log_densities(posterior: FlatPosterior, z: np.ndarray) -> np.ndarray:
            return posterior.log_densities(peak.points(z), lambda n: bar.advance(task, n))

        rough, used = partial(log_densities, rules.rough), partial(log_densities, rules.used)
        n_tune = max(settings.chains * settings.n_tune, LEAST_TUNE)
        axes = peak.root / np.linalg.norm(peak.root, axis=1, keepdims=True)  # of each parameter
        trials = Trials(fit_proposal(rough, len(axes), n_tune, rng), long_tails(used, axes))
        inefficiency, recorded = trials.improve(rough, rng), partial(trials.evaluate, used)
        if not (insist or inefficiency < MOST_INEFFICIENCY):
            return None
        thin = math.ceil(min(inefficiency, MOST_INEFFICIENCY) / PER_DRAW)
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
    return Draws(peak.points(found.points[kept]), stats, attrs)


class WhitenedPosterior:
    def __init__(self, function: Callable[[np.ndarray], Any], peak: PosteriorPeak) -> None:
        self.function, self.peak, self.size = function, peak, len(peak.center)

    def with_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, *_ = self.function(self.peak.points(z))
        return float(value), gradient @ self.peak.root


def by_nuts(
    posterior: FlatPosterior, peak: PosteriorPeak, settings: Settings, rng: np.random.Generator
) -> Draws:
    function: Callable[[np.ndarray], Any] = posterior
    cores = min(settings.n_cores, settings.chains)
    if sum(len(one.codes) for one in posterior.integrators.values()) < MANY_ROWS:
        function, cores = posterior.compiled(), 1  # it holds the GIL
    z, stats = run_nuts(
        WhitenedPosterior(function, peak),
        draws=settings.draws,
        tune=settings.n_tune,
        chains=settings.chains,
        cores=cores,
        seed=int(rng.integers(2**31)),
        progress_bar=settings.progressbar,
        target_accept=settings.target_accept,
    )
    return Draws(peak.points(z), stats, {"method": "nuts"})
