"""The peak of a posterior that nothing is known of, and whether its curvature describes it."""

from typing import NamedTuple

import numpy as np

from pmglmm.fitting.optimisation.newton import Function, maximize
from pmglmm.sampling.independence import LogDensities
from pmglmm.sampling.target import narrowed

MOST_WHITENED = 100  # coordinates; the curvature costs two gradients for each
DECREMENT = 0.01  # a center within a tenth of a standard error serves a sampler
N_OTHER_STARTS = 3
SAME_PEAK = 1.0  # in standard errors
NEGLIGIBLE = 7.0  # another peak with this much less log-mass holds under a thousandth of the draws
N_PROBES = 40


class PosteriorPeak(NamedTuple):
    """The posterior of z is near standard normal, where the point is `center + root @ z`."""

    center: np.ndarray
    root: np.ndarray
    bound: float = -np.inf  # on the log evidence, from below: the higher, the nearer to normal
    misfit: float = np.inf  # of the normal log-density, on average over its draws

    @property
    def axes(self) -> np.ndarray:
        """Row i is the unit vector in z that moves coordinate i the most."""
        return self.root / np.linalg.norm(self.root, axis=1, keepdims=True)

    def points(self, z: np.ndarray) -> np.ndarray:
        return self.center + z @ self.root.T


def find_peak(
    function: Function, log_densities: LogDensities, start: np.ndarray, rng: np.random.Generator
) -> PosteriorPeak | str:
    """Or why the posterior has no peak that stands for all of it, in a few words."""
    size = len(start)
    if size > MOST_WHITENED:
        return "they are too many to start from their mode"
    first = maximize(function, start, DECREMENT)
    if not first.converged:
        return "no mode was found"
    root = first.curvature.root
    peak = PosteriorPeak(first.free, narrowed(root))
    # A normal log-density falls by size / 2. At the neck of a funnel it falls by far more.
    probes = rng.standard_normal((N_PROBES, size))
    falls = first.value - log_densities(peak.points(probes))
    if not np.median(falls) < size + 2:
        return "the curvature at their mode misleads"
    for jitter in rng.uniform(-1, 1, (N_OTHER_STARTS, size)):  # as pm.sample starts its chains
        other = maximize(function, start + jitter, DECREMENT)
        if (
            other.converged
            and np.linalg.norm(np.linalg.solve(root, other.free - first.free)) > SAME_PEAK
        ):
            wider = np.linalg.slogdet(other.curvature.root)[1] - np.linalg.slogdet(root)[1]
            if other.value + wider > first.value - NEGLIGIBLE:
                return "their posterior has several modes"
    excess = falls - (probes**2).sum(axis=1) / 2
    bound = first.value - excess.mean() + np.linalg.slogdet(peak.root)[1]
    return peak._replace(bound=bound, misfit=np.abs(excess).mean())
