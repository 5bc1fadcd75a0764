"""Probabilities of categories, averaged over several normal effects."""

from functools import cache

import numpy as np

from pmglmm.families.categories.vector import VectorFamily

WIDEST_STEP, REACH = 0.8, 6.0  # in sds: errors of 1e-13 and, in three dimensions, 1e-7
MOST_POINTS = 100_000  # of a grid, before its corners are cut off
LOG2_SOBOL_POINTS = 14  # which serve beyond that, and err by about 1e-4
CELLS_AT_ONCE = 200_000  # rows times points


@cache
def _sobol(q: int) -> np.ndarray:
    """Always the same points, so that the average is a smooth function of the parameters."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    return ndtri(qmc.Sobol(q, bits=52, seed=0).random_base2(LOG2_SOBOL_POINTS))


def _normal_rule(factor: np.ndarray, max_step: float) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal points, and their weights."""
    q, speed = len(factor), np.ptp(np.vstack([factor, np.zeros(len(factor))]), axis=0)
    each_way = np.ceil(REACH * np.maximum(1 / WIDEST_STEP, speed / max_step))
    if np.prod(2 * each_way + 1) <= MOST_POINTS:
        axes = [np.linspace(-REACH, REACH, 2 * int(n) + 1) for n in each_way]
        u = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, q)
        u = u[(u * u).sum(axis=1) <= REACH**2]
        weights = np.exp(-0.5 * (u * u).sum(axis=1))
    else:
        u, weights = _sobol(q), np.ones(2**LOG2_SOBOL_POINTS)
    return u, weights / weights.sum()


def vector_mean(
    family: VectorFamily, eta: np.ndarray, factors: np.ndarray, aux: np.ndarray
) -> np.ndarray:
    """`factors` has, for each row, either zeros or the Cholesky factor that all others have."""
    mean = family.mean(eta, aux)
    if factors.any():
        unknown = factors.any(axis=(1, 2))
        factor = factors[unknown.argmax()]
        u, weights = _normal_rule(factor, float(family.max_step(np.ones(1))[0]))
        rows, places = np.unique(eta[unknown], axis=0, return_inverse=True)
        parts, effects = np.array_split(rows, len(rows) * len(u) // CELLS_AT_ONCE + 1), u @ factor.T
        found = [family.weighted_mean(part, effects, weights, aux) for part in parts]
        mean[unknown] = np.concatenate(found)[places.ravel()]
    return mean
