"""The log-likelihood or log-posterior as a function of free coordinates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmglmm.fitting.optimisation.blocks import Mapped
from pmglmm.fitting.optimisation.coordinates import Coordinates
from pmglmm.fitting.progress import note_evaluation
from pmglmm.integration.base import Evaluation, Likelihood

# Takes the flat values of the parameters, and returns a log-density and its gradient.
LogPrior = Callable[[np.ndarray], tuple[float, np.ndarray]]

DIFFERENCE_STEP = 1e-4  # in free coordinates; a central difference then errs by about 1e-8


@dataclass(frozen=True)
class Objective:
    """With `jacobian`, it is the density of the free coordinates, as a sampler needs."""

    likelihood: Likelihood
    coordinates: Coordinates
    prior: LogPrior | None = None
    jacobian: bool = False
    level: int = 0

    def _rest(self, mapped: Mapped) -> tuple[float, np.ndarray | float]:
        """The value and gradient of all but the likelihood."""
        value, gradient = (mapped.log_det, mapped.d_log_det) if self.jacobian else (0.0, 0.0)
        if self.prior is None:
            return value, gradient
        log_prior, d_log_prior = self.prior(mapped.values)
        return value + log_prior, gradient + d_log_prior @ mapped.d_values

    def __call__(self, free: np.ndarray, order: int) -> Evaluation:
        """The Hessian is whole, or empty if the likelihood has no analytic one."""
        if self.prior is None and self.coordinates.linear:
            diagonal = self.coordinates.diagonal(free)
            value, gradient, hessian, n_doubtful = self.likelihood(
                diagonal * free, order, self.level
            )
            note_evaluation(value)
            hessian = hessian * diagonal * diagonal[:, None] if hessian.size else hessian
            return Evaluation(
                value, gradient * diagonal if order else gradient, hessian, n_doubtful
            )
        mapped = self.coordinates(free)
        found = self.likelihood(mapped.point, order, self.level)
        rest, d_rest = self._rest(mapped)
        note_evaluation(found.value + rest)
        gradient = found.gradient @ mapped.d_point + d_rest if order else found.gradient
        hessian = found.hessian
        if hessian.size:
            hessian = self._hessian(free, mapped, found)
        return Evaluation(found.value + rest, gradient, hessian, found.n_doubtful)

    def _hessian(self, free: np.ndarray, mapped: Mapped, found: Evaluation) -> np.ndarray:
        """The chain rule, with differences for what is cheap, and for columns that it lacks."""
        n, known = len(free), len(free) - (len(mapped.point) - len(found.hessian))
        hessian = np.zeros((n, n))
        d_point = mapped.d_point[: len(found.hessian), :known]
        hessian[:known, :known] = d_point.T @ found.hessian @ d_point

        def without_curvature(at: np.ndarray) -> np.ndarray:
            moved = self.coordinates(at)
            return found.gradient @ moved.d_point + self._rest(moved)[1]

        def whole(at: np.ndarray) -> np.ndarray:
            return self(at, 1).gradient

        differenced = self.coordinates.curved | (self.prior is not None)
        if self.prior is None and not self.jacobian:
            # The second derivative of such a map, over its first, is that of the log-determinant.
            own = np.flatnonzero(self.coordinates.separable[:known])
            hessian[own, own] += (found.gradient @ mapped.d_point * mapped.d_log_det)[own]
            differenced[own] = False
        for i in np.flatnonzero(differenced):
            step = DIFFERENCE_STEP * np.eye(n)[i]
            gradient = without_curvature if i < known else whole
            hessian[:, i] += (gradient(free + step) - gradient(free - step)) / (2 * DIFFERENCE_STEP)
        hessian[known:, :known] = hessian[:known, known:].T
        return (hessian + hessian.T) / 2
