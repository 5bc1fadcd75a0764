"""A marginal posterior in coordinates whitened by the curvature at its mode."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmglmm.bayes.sample.density import FlatPosterior
from pmglmm.bayes.smoothness import has_smooth_prior
from pmglmm.sampling.interpolation import Polynomial, interpolate
from pmglmm.sampling.peak import PosteriorPeak

LEAST_CLUSTERS = 200  # fewer are cheap, and leave a posterior that no polynomial follows
MOST_TERMS, DRAWS_PER_POINT = 1_000, 2  # what a polynomial may cost


@dataclass(frozen=True)
class WhitenedPosterior:
    posterior: FlatPosterior
    peak: PosteriorPeak
    polynomial: Polynomial | None = None  # stands for the posterior, where it has a value
    compiled: Callable[[np.ndarray], Any] | None = None  # stands for it everywhere

    @property
    def size(self) -> int:
        return len(self.peak.center)

    def interpolated(self, n_draws: int) -> "WhitenedPosterior":
        """With a polynomial, if one is exact and repays its fit over so many draws."""

        def function(z: np.ndarray) -> np.ndarray:
            found = self.posterior.with_gradients(self.peak.points(z))
            return np.column_stack([found[:, 0], found[:, 1:] @ self.peak.root])

        if self.posterior.n_clusters < LEAST_CLUSTERS or not has_smooth_prior(self.posterior.model):
            return self
        found = interpolate(function, self.peak.axes, n_draws // DRAWS_PER_POINT, MOST_TERMS)
        return replace(self, polynomial=found)

    def log_densities(
        self, z: np.ndarray, advance: Callable[[int], None] = lambda _: None
    ) -> np.ndarray:
        found = np.full(len(z), np.nan) if self.polynomial is None else self.polynomial(z)[0]
        outside = np.isnan(found)
        advance(len(z) - int(outside.sum()))
        if outside.any():
            found[outside] = self.posterior.log_densities(self.peak.points(z[outside]), advance)
        return found

    def with_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        if self.polynomial is not None:
            (value,), (gradient,) = self.polynomial(z[None])
            if not math.isnan(value):
                return float(value), gradient
        value, gradient, *_ = (self.compiled or self.posterior)(self.peak.points(z))
        return float(value), gradient @ self.peak.root
