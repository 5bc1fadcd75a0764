"""The error of Laplace's approximation, taken one factor at a time with the other effects given."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pmglmm.integration.crossed.given import GivenEffects
from pmglmm.integration.laplace.importance import as_laplace, importance_loglik
from pmglmm.integration.laplace.integrator import LaplaceIntegrator
from pmglmm.integration.laplace.structure import by_factor
from pmglmm.integration.laplace.workspace import JointMode
from pmglmm.integration.linked.error import linked_error

N_SAMPLES = 100  # for each cluster of a factor beyond quadrature; their errors average out


def laplace_error(
    laplace: LaplaceIntegrator, suspects: np.ndarray | None = None
) -> Callable[..., float]:
    """As `LaplaceError`, for linked effects too. `suspects` is a mask of the terms to take."""
    if laplace.linked:
        return partial(linked_error, laplace)
    factors = [own for own in by_factor(laplace.terms) if suspects is None or suspects[own[0]]]
    return LaplaceError(laplace, factors)


class LaplaceError:
    """The exact log-likelihood less Laplace's, as far as these factors' own clusters cause that."""

    def __init__(self, laplace: LaplaceIntegrator, factors: Sequence[Sequence[int]]) -> None:
        model = (laplace.response, laplace.terms, laplace.family)
        self._structure, self._rules = laplace.structure, []
        for own in factors:
            given = GivenEffects(*model, own)
            if given.integrator.refinable:
                self._rules.append((given, GivenEffects(*model, own, 1).integrator))
            else:
                self._rules.append((given, as_laplace(given.integrator)))

    def __call__(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, mode: JointMode
    ) -> float:
        """`mode` is that at these parameters, in which the result is smooth."""
        total, effects = 0.0, self._structure.effects(scale, mode.u)
        for given, one_node in self._rules:
            point = (given.design.add(eta, given.join(effects)), scale[..., given.own_scale], aux)
            found = given.integrator.by_cluster(*point)
            if given.integrator.refinable:
                total += found.loglik.sum() - one_node.by_cluster(*point, order=0).loglik.sum()
            else:
                rng = np.random.default_rng(0)
                drawn = importance_loglik(one_node, *point, rng, n_draws=N_SAMPLES)
                total += drawn.loglik - drawn.laplace
            if given.terms:
                total += self._gain(given, scale, mode, given.design.collect(found.d_eta))
        return float(total)

    def _gain(
        self, given: GivenEffects, scale: np.ndarray, mode: JointMode, d_effects: np.ndarray
    ) -> float:
        """With one factor integrated out, the others have a higher mode, a Newton step away."""
        gradient = np.zeros(len(mode.u))
        for i, (covariance, places, own) in zip(given.given, given.terms, strict=True):
            where = self._structure.by_term[i].places
            gradient[where] = d_effects[places] @ covariance.cholesky(scale[own]) - mode.u[where]
        return gradient @ self._structure.solve(mode.factor, gradient) / 2
