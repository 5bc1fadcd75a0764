"""The expected response, averaged over normal effects in several predictors."""

from functools import cache

import numpy as np

from pmglmm.families import Family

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


def _normal_rule(
    speed: np.ndarray, max_step: float, reach: float = REACH
) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal points, and their weights. Along each axis `eta` moves at that `speed`."""
    q, each_way = len(speed), np.ceil(reach * np.maximum(1 / WIDEST_STEP, speed / max_step))
    if np.prod(2 * each_way + 1) <= MOST_POINTS:
        axes = [np.linspace(-reach, reach, 2 * int(n) + 1) for n in each_way]
        u = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, q)
        u = u[(u * u).sum(axis=1) <= reach**2]
        weights = np.exp(-0.5 * (u * u).sum(axis=1))
    else:
        u, weights = _sobol(q), np.ones(2**LOG2_SOBOL_POINTS)
    return u, weights / weights.sum()


def _triangular(roots: np.ndarray) -> np.ndarray:
    """Other roots of the same covariances, with a column only for each predictor that varies."""
    moved = roots.any(axis=(0, 2))
    narrow = np.zeros((*roots.shape[:2], min(moved.sum(), roots.shape[2])))
    narrow[:, moved] = np.linalg.qr(roots[:, moved].swapaxes(1, 2), mode="r").swapaxes(1, 2)
    return narrow


def joint_mean(family: Family, eta: np.ndarray, roots: np.ndarray, aux: np.ndarray) -> np.ndarray:
    """`roots` has, for each row, a root of the covariance of its predictors."""
    mean, unknown = family.mean(eta, aux), roots.any(axis=(1, 2))
    eta, roots = eta[unknown], roots[unknown]
    shared = bool((roots == roots[0]).all())
    roots, places = _triangular(roots[:1] if shared else roots), np.arange(len(eta))
    if shared:
        eta, places = np.unique(eta, axis=0, return_inverse=True)
    speed = np.ptp(np.pad(roots, ((0, 0), (0, 1), (0, 0))), axis=1).max(axis=0)
    # A mean that grows like exp(eta) has its weight that much further out.
    growing = np.array(family.predictor_links) == "log"
    reach = REACH + np.linalg.norm(roots[:, growing], axis=2).sum(axis=1).max()
    u, weights = _normal_rule(speed, min(float(family.max_step(np.ones(1))[0]), WIDEST_STEP), reach)
    found = [
        family.weighted_mean(
            eta[rows], u @ (roots[0] if shared else roots[rows]).swapaxes(-1, -2), weights, aux
        )
        for rows in np.array_split(np.arange(len(eta)), len(eta) * len(u) // CELLS_AT_ONCE + 1)
    ]
    mean[unknown] = np.concatenate(found)[places.ravel()]
    return mean
