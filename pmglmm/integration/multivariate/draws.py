"""The kernel that draws each cluster's several effects, by independence Metropolis steps.

A proposal has independent logistic coordinates. Mostly they lie along the axes of the peak, at its
widths or wider. Otherwise they stand in for the effects' own distribution, which bounds the weights
and reaches any other peak, given enough steps.
"""

import numpy as np

from pmglmm.compiler import (
    Floats,
    Kernel,
    Known,
    Scratch,
    Vec,
    Vectors,
    helper,
    inline,
    lane_dot,
    lane_max,
    lane_sum,
    lanes,
)
from pmglmm.integration.effects.uniforms import Stream, uniform
from pmglmm.integration.modes import ROUGH_ASCENT
from pmglmm.integration.multivariate.kernels import load_factor
from pmglmm.integration.multivariate.matrices import apply
from pmglmm.integration.multivariate.peak import find_peak
from pmglmm.integration.multivariate.task import (
    MultivariateScratch,
    MultivariateTask,
    Peak,
    multivariate_scratch,
)
from pmglmm.integration.sums.calls import Clusters, move, value_at
from pmglmm.integration.tiles.tiles import load_clusters, read_clusters, write_clusters

WIDTH = 0.62  # of the logistic density that a standard normal one exceeds least, by 9%
WIDER = 2.2
NEAR_SHARE, WIDER_SHARE, OWN_SHARE = 0.55, 0.3, 0.15
# A step forgets the start with a chance of at least the least ratio of proposal to target, which is
# a quarter or more where the peak describes a cluster. That leaves 1e-4 in total variation.
BASE_STEPS, STEPS_PER_EFFECT = 16, 8
# Shares of the mass away from the peak: one that calls for more steps, and one that must be found.
LITTLE, MUCH = 0.005, 0.05
N_RENEWALS, LEAST_RENEWALS, MOST_STEPS = 7.0, 3.0, 2000.0


@helper
def _logistic_density(x: Vectors, q: Known, width: float) -> Vec:
    above = below = lanes(1.0)
    for a in range(q):
        odds = np.exp(-np.abs(x[a]) * (1 / width))
        above, below = above * odds, below * (1.0 + odds) * (1.0 + odds) * width
    return above / below


@inline
def _propose(peak: Peak, volume: Vec, stream: Stream, u: Vectors, x: Vectors, away: Vectors) -> Vec:
    """Write a proposal to `u`, and return its density."""
    q, choice = peak.factor.q, uniform(stream)
    for a in range(q):
        share = uniform(stream)
        x[a] = WIDTH * np.log(share / (1.0 - share))
    apply(peak.root, x, away)
    stretch = np.where(choice < NEAR_SHARE, lanes(1.0), WIDER)
    for a in range(q):
        u[a] = np.where(choice < 1 - OWN_SHARE, peak.mode[a] + stretch * away[a], x[a])
        away[a] = u[a] - peak.mode[a]
    apply(peak.cholesky, away, x)
    near, wider = _logistic_density(x, q, WIDTH), _logistic_density(x, q, WIDER * WIDTH)
    own = _logistic_density(u, q, WIDTH)
    return (NEAR_SHARE * near + WIDER_SHARE * wider) / volume + OWN_SHARE * own


@inline
def _run_chain(
    clusters: Clusters, work: MultivariateScratch, volume: Vec, stream: Stream, n_steps: int
) -> Vec:
    """Leave the last state in the first of the spare vectors, and return its log weight."""
    peak, (state, u, x, away), weight = work.peak, work.vectors, lanes(-np.inf)
    q = peak.factor.q
    for _ in range(n_steps):
        density = _propose(peak, volume, stream, u, x, away)
        apply(peak.factor, u, clusters.tile.base)
        move(clusters)
        proposed = value_at(clusters, 0.0, 1.0) - 0.5 * lane_dot(q, u, u) - np.log(density)
        accept = uniform(stream) < np.exp(proposed - weight)
        weight = np.where(accept, proposed, weight)
        for a in range(q):
            state[a] = np.where(accept, u[a], state[a])
    return weight


@Kernel
def draw(
    task: MultivariateTask, eta: Floats, scale: Floats, stride: int, aux: Floats, scratch: Vectors,
    missed: Floats, out: Floats, generator: int, state: int, *, q: Known,
) -> int:  # fmt: skip
    """Write u to `out`, (n_clusters, q): NaN where the likelihood is zero or undefined.

    `missed` is about the share of each cluster's mass that its peak does not describe. Returns the
    number of clusters whose draw is in doubt.
    """
    tiles, work = task.tiles, multivariate_scratch(Scratch(scratch), task, q)
    peak, (drawn, unrotated, _, _), n_doubtful = work.peak, work.vectors, lanes(0.0)
    for t in range(tiles.first_tile, tiles.end_tile):
        clusters = load_clusters(tiles, t, task.sums, eta, None, aux, work.tile)
        usable, volume = load_factor(task, t, scale, stride, work), lanes(1.0)
        find_peak(clusters, work, ROUGH_ASCENT)
        for a in range(q):
            volume *= peak.root[a, a]
        # The steps in which the effects' own distribution proposes a point as likely as the peak.
        wait = np.exp(0.5 * lane_dot(q, peak.mode, peak.mode)) / (OWN_SHARE * volume)
        share = read_clusters(tiles, t, missed, 1)
        wait = np.where((share > LITTLE) & (wait > 0.0), wait, 0.0)
        more = int(lane_max(np.minimum(N_RENEWALS * wait, MOST_STEPS)))
        stream = Stream(generator, state, clusters.spread, work.factors)
        weight = _run_chain(
            clusters, work, volume, stream, BASE_STEPS + STEPS_PER_EFFECT * q + more
        )
        apply(work.rotation, drawn, unrotated)
        for a in range(q):
            known = np.where(usable & (np.abs(weight) < np.inf), unrotated[a], np.nan)
            write_clusters(tiles, t, out + a, q, known)
        doubtful = (share > MUCH) & (LEAST_RENEWALS * wait > MOST_STEPS)
        n_doubtful += np.where(doubtful, tiles.copies[t], 0.0)
    return int(lane_sum(n_doubtful))
