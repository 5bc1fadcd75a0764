"""The average of the observed and the expected information: a cheap stand-in for a Hessian.

With V = W⁻¹ + Z̃Z̃ᵀ and a working residual r, it is GᵀV⁻¹G / 2 for the scale, where G has a
column (dV) V⁻¹r for each value.
"""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from pmglmm.core.problem import ClusterTerm
from pmglmm.integration.laplace.solvers.base import FORWARD, ROUGHLY
from pmglmm.integration.laplace.structure import EffectStructure


def working_variates(
    structure: EffectStructure, scale: np.ndarray, u: np.ndarray, score: np.ndarray
) -> np.ndarray:
    """Gᵀ, given the mode u and the `score` ZᵀV⁻¹r of each effect."""
    moves = np.zeros((len(scale), structure.n_all))
    for term in structure.by_term:
        factor, index = term.covariance.cholesky(scale[term.scale]), term.places
        for move, row, column in zip(moves[term.scale], *term.covariance.cells, strict=True):
            move[index] = score[index[:, row], None] * factor[:, column]
            move[index[:, row]] += u[index[:, column]]
    return structure.spread(structure.z, moves)


def precision_form(
    structure: EffectStructure,
    zt: np.ndarray,
    factor: np.ndarray,
    weights: np.ndarray,
    g: np.ndarray,
) -> np.ndarray:
    """g V⁻¹ gᵀ, for `g` with a column per row of the data."""
    weighted = g * weights
    taken = structure.solve(factor, structure.collect(zt, weighted), FORWARD | ROUGHLY)
    return weighted @ g.T - taken @ taken.T


def boundary_curvature(
    terms: Sequence[ClusterTerm], scale: np.ndarray, d_scale: np.ndarray
) -> np.ndarray:
    """What the average information lacks near a boundary, and not at an inner maximum.

    The covariance is a square of Λ. So a slope towards a column of zeros is also a curvature.
    """
    first = accumulate((term.n_effects for term in terms), initial=0)
    column = np.concatenate([i + t.covariance.cells[1] for i, t in zip(first, terms, strict=False)])
    slope, size = np.bincount(column, scale * d_scale), np.bincount(column, scale**2)
    return np.diag(np.maximum(-slope / np.maximum(size, np.finfo(float).tiny), 0.0)[column])
