"""The covariance that effects give to rows, which is linear in their variances and covariances.

Each of those multiplies a fixed matrix over the rows, its component. Under any other structure, a
value's component is the derivative at arbitrary values. The components are too large to form, so
they are compared by their products with a few random vectors, the probes.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pmglmm.core.problem import ClusterTerm

COLLINEAR = 1e-13  # an eigenvalue of the columns' correlations below this is rounding error
FEW_PROBES = 3  # for a structure with few values to each effect
STEP = 1e-4  # of a central difference in a correlation


def whitening(term: ClusterTerm) -> np.ndarray:
    """The matrix that gives a term's columns a mean square of one and, if their effects may be
    correlated, makes them orthogonal. So neither a covariate's unit nor its origin matters.
    """
    if term.z is None:
        return np.eye(term.n_effects)
    squares = term.z_products
    size = np.sqrt(np.where(squares.diagonal() > 0, squares.diagonal(), 1.0))
    if term.covariance.n_sizes == 1:  # which all effects share
        return np.eye(term.n_effects) / np.linalg.norm(size)
    if not term.covariance.pairs:
        return np.diag(1 / size)
    spreads, axes = np.linalg.eigh(squares / np.outer(size, size))
    return axes / size[:, None] / np.sqrt(np.where(spreads > COLLINEAR, spreads, 1.0))


def draw_probes(terms: Sequence[ClusterTerm], n_rows: int) -> np.ndarray:
    """Always the same rows, and enough that a combination which takes all to zero is zero."""
    n_probes = 1 + max(t.n_effects if t.covariance.entrywise else FEW_PROBES for t in terms)
    return np.random.default_rng(0).standard_normal((n_probes, n_rows))


def _collect(term: ClusterTerm, z: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Zᵀ times a vector, (n_clusters, n_effects), for effects with the columns `z`."""
    total = np.zeros((term.n_effects, term.n_clusters))
    for part in replace(term, z=z).parts:
        total += [np.bincount(part.codes, one * vector, term.n_clusters) for one in part.columns.T]
    return total.T


def _spread(term: ClusterTerm, z: np.ndarray, effects: np.ndarray) -> np.ndarray:
    parts = replace(term, z=z).parts
    return np.sum([np.einsum("ja,ja->j", p.columns, effects[p.codes]) for p in parts], axis=0)


def _between(term: ClusterTerm, scale: np.ndarray, sums: np.ndarray) -> np.ndarray:
    return sums if term.dependence is None else term.dependence.times(term.covariance, scale, sums)


def times_covariance(
    term: ClusterTerm, z: np.ndarray, scale: np.ndarray, vector: np.ndarray
) -> np.ndarray:
    """The covariance that the term gives to the rows, times a vector."""
    factor = term.covariance.cholesky(scale)
    return _spread(term, z, _between(term, scale, _collect(term, z, vector)) @ factor @ factor.T)


def _arbitrary(term: ClusterTerm) -> np.ndarray:
    """The same values whenever it is asked, and others for another factor."""
    return term.covariance.arbitrary(np.random.default_rng(list(term.factor.encode())))


def component_products(term: ClusterTerm, z: np.ndarray, probe: np.ndarray) -> list[np.ndarray]:
    """Each component of effects with the columns `z`, times the probe. Those of a structure that
    is `entrywise` are in the order of its cells, and any other's in that of its values.
    """
    covariance, values = term.covariance, _arbitrary(term)
    scale = covariance.scale(values)
    sums = _between(term, scale, _collect(term, z, probe))
    if covariance.entrywise and term.members is None:
        own = sums.T[:, term.codes]
        return [
            z[:, a] * own[a] if a == b else z[:, a] * own[b] + z[:, b] * own[a]
            for a, b in zip(*covariance.cells, strict=True)
        ]
    products = [_spread(term, z, sums @ one) for one in covariance.directions(values)]
    if covariance.serial:
        after, before = (
            times_covariance(term, z, np.add(scale, [0, h]), probe) for h in (STEP, -STEP)
        )
        products[-1] = (after - before) / (2 * STEP)
    return products


def _variances(term: ClusterTerm, z: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Each row's, if a cluster's effects have that covariance."""
    used = np.flatnonzero(matrix.any(axis=0))
    columns = (part.columns[:, used] for part in replace(term, z=z).parts)
    products = [x @ matrix[np.ix_(used, used)] * x for x in columns]
    return term.variance * np.sum(products, axis=(0, 2))


def rescaled_products(
    terms: Sequence[ClusterTerm], columns: Sequence[np.ndarray], probe: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each component's change of the rows' correlations, beside noise of variance one, times the
    probe; and its relative change of each row's sd. Both hold at arbitrary fixed variances.
    """
    scales, diagonals, products, total = [], [], [], 1.0
    for term, z in zip(terms, columns, strict=True):
        covariance, values = term.covariance, _arbitrary(term)
        scales.append(covariance.scale(values))
        total += _variances(term, z, covariance.matrix(values))
        diagonals += [_variances(term, z, one) for one in covariance.directions(values)]
        products += component_products(term, z, probe)

    def times_all(vector: np.ndarray) -> np.ndarray:
        return vector + sum(map(partial(times_covariance, vector=vector), terms, columns, scales))

    stretches = np.array(diagonals) / (2 * total)
    lost = stretches * times_all(probe) + [times_all(one * probe) for one in stretches]
    return products - lost, stretches


def covariance_matrices(terms: Sequence[ClusterTerm], cells: np.ndarray) -> list[np.ndarray]:
    """Each term's symmetric matrix, from weights on the components along the last axis."""
    ends = np.cumsum([term.covariance.size for term in terms])
    return [
        np.tensordot(own, term.covariance.directions(_arbitrary(term)), 1)
        for term, own in zip(terms, np.split(cells, ends, axis=-1), strict=False)
    ]
