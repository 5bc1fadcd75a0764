"""Draws of the effects given the data, for every structure."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import Family
from pmglmm.integration.base import Integrator
from pmglmm.integration.choice import build_integrator
from pmglmm.integration.intercept.integrator import InterceptIntegrator

# From `eta`, `scale` and `aux` to each term's effects, (n_clusters, n_effects).
Sampler = Callable[[np.ndarray, np.ndarray, np.ndarray], list[np.ndarray]]
# Few clusters leave the parameters vague, and cost little to survey at many points.
SURVEYED_ROWS, N_SURVEYED = 20_000, (2, 32)


class Recovery:
    """The effects' distribution under the exact likelihood, whatever rule a posterior used."""

    def __init__(self, response: Response, terms: tuple[ClusterTerm, ...], family: Family) -> None:
        self._integrator: Integrator
        if len(terms) == 1 and terms[0].is_intercept and not family.residual:
            self._integrator = InterceptIntegrator(
                response, terms[0], family.for_terms(terms), None
            )
        else:
            self._integrator = build_integrator(response, terms, family, "auto")

    @property
    def in_doubt(self) -> bool:
        return self._integrator.drew_in_doubt

    def survey(self, at: Callable[[int], tuple[np.ndarray, ...]], n_draws: int) -> None:
        """Look over some of the points, before samplers in several threads draw at all of them."""
        n = np.clip(SURVEYED_ROWS // len(self._integrator.codes), *N_SURVEYED)
        for i in np.unique(np.linspace(0, n_draws - 1, n).astype(int)).tolist():
            self._integrator.survey_effects(*at(i))

    def sampler(self, rng: np.random.Generator) -> Sampler:
        """For one thread, which must have `rng` to itself."""
        return partial(self._integrator.sample_effects, rng=rng)
