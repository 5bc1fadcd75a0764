"""Draws of the effects given the data, for every structure."""

import ctypes
from collections.abc import Callable
from functools import partial

import numpy as np

from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import Family
from pmglmm.integration.choice import build_integrator
from pmglmm.kernels import intercept_draws
from pmglmm.likelihood.intercept import InterceptIntegrator
from pmglmm.simd import aligned

# From `eta`, `scale` and `aux` to each term's effects, (n_clusters, n_effects).
Sampler = Callable[[np.ndarray, np.ndarray, np.ndarray], list[np.ndarray]]


class Recovery:
    """The effects' distribution under the exact likelihood, whatever rule a posterior used."""

    def __init__(self, response: Response, terms: tuple[ClusterTerm, ...], family: Family) -> None:
        self.in_doubt = False  # whether any draw came from a rule that missed its accuracy
        if len(terms) == 1 and terms[0].z is None and family.integrator is None:
            self._integrator = InterceptIntegrator(response, terms[0], family, None)
        else:
            self._integrator = build_integrator(response, terms, family, "auto")  # type: ignore

    def sampler(self, rng: np.random.Generator) -> Sampler:
        """For one thread, which must have `rng` to itself."""
        integrator = self._integrator
        if isinstance(integrator, InterceptIntegrator):
            room = aligned(intercept_draws.room_needed(integrator.tiles.max_rows))
            return partial(self._intercepts, integrator, rng, room)
        return partial(integrator.sample_effects, rng=rng)

    def _intercepts(
        self,
        integrator: InterceptIntegrator,
        rng: np.random.Generator,
        room: np.ndarray,
        *point: np.ndarray,
    ) -> list[np.ndarray]:
        eta, sd, aux = (np.ascontiguousarray(part, dtype=float).ravel() for part in point)
        out, bits = np.empty(len(integrator.labels)), rng.bit_generator.ctypes
        sizes = (integrator.codes.size, integrator.n_aux)
        if (eta.size, aux.size) != sizes or sd.size not in (1, out.size):
            raise ValueError(
                f"eta, sd and aux have {eta.size:,}, {sd.size:,} and {aux.size} values, which do "
                f"not suit {sizes[0]:,} rows in {out.size:,} clusters."
            )
        generator = (ctypes.cast(bits.next_uint64, ctypes.c_void_p).value, bits.state_address)
        inputs = (integrator.plan(0).words, eta, sd, int(sd.size > 1), aux)
        if intercept_draws.draw(*inputs, *generator, room, out):
            self.in_doubt = True
        if np.isnan(out).any():
            raise ValueError(
                f'Cluster "{integrator.labels[np.isnan(out).argmax()]}" has no likelihood at one '
                "of the draws, so its effect has no distribution. Look for missing or extreme "
                "values in the posterior."
            )
        return [out[:, None]]
