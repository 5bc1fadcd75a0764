"""Maps from standard normal coordinates to effects, which hold at every value of their scale.

Let the log-likelihood of a cluster's effects b = Λu be about sᵀb - bᵀDb / 2, with `score` s and
`information` D. Then u is normal with precision H = I + ΛᵀDΛ = LLᵀ, so u = L⁻ᵀ(L⁻¹Λᵀs + x) for a
standard normal x. That is the centred form where the data say much, and the non-centred one where
they say little or Λ is small, so there is no funnel at either end.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Whitened(NamedTuple):
    effects: np.ndarray  # (n_clusters, n_effects), as are `x`, `score` and their gradients
    log_density: float  # that of u, less its constant, with the log of the Jacobian
    # From a gradient in the effects to those in `x`, `score` and Λ, with that of `log_density`.
    pull_back: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


def whiten(
    x: np.ndarray, score: np.ndarray, factor: np.ndarray, information: np.ndarray
) -> Whitened:
    """`factor` is Λ, and `information` is (n_clusters, n_effects, n_effects)."""
    if factor.size == 1:
        return _whiten_one(x, score, float(factor[0, 0]), information[:, 0])
    identity, scaled = np.eye(len(factor)), information @ factor
    inverse = np.linalg.inv(np.linalg.cholesky(identity + factor.T @ scaled))
    center = np.einsum("cab,cb->ca", inverse, score @ factor)
    u = np.einsum("cba,cb->ca", inverse, center + x)

    def pull_back(d_effects: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        d_x = np.einsum("cab,cb->ca", inverse, d_effects @ factor - u)
        solved = np.einsum("cba,cb->ca", inverse, d_x)
        # A change dH moves L by L times the lower half of L⁻¹ dH L⁻ᵀ.
        lower_half = np.tri(len(factor)) - identity / 2
        inner = x[:, :, None] * d_x[:, None] * lower_half + d_x[:, :, None] * center[:, None]
        d_precision = -inverse.mT @ (inner + inner.mT + identity) @ inverse
        d_factor = d_effects.T @ u + score.T @ solved + (scaled @ d_precision).sum(axis=0)
        return d_x, solved @ factor.T, d_factor

    log_jacobian = np.log(inverse.diagonal(axis1=1, axis2=2)).sum()
    return Whitened(u @ factor.T, log_jacobian - np.vdot(u, u) / 2, pull_back)


def _whiten_one(x: np.ndarray, score: np.ndarray, sd: float, information: np.ndarray) -> Whitened:
    """The same without matrices, whose calls would take as long as the quadrature."""
    variance = 1 / (1 + sd * sd * information)
    width = np.sqrt(variance)
    center = sd * width * score
    u = width * (center + x)

    def pull_back(d_effects: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        d_x = width * (sd * d_effects - u)
        solved = width * d_x
        d_precision = -variance * (d_x * (x + 2 * center) + 1)
        d_sd = d_effects.T @ u + score.T @ solved + sd * (information.T @ d_precision)
        return d_x, sd * solved, d_sd

    return Whitened(sd * u, np.log(width).sum() - np.vdot(u, u) / 2, pull_back)
