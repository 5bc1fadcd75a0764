"""The covariance that effects give to rows, which is linear in their variances and covariances.

Each of those multiplies a fixed matrix over the rows, its component. The components are too large
to form, so they are compared by their products with a few random vectors, the probes.
"""

from collections.abc import Sequence

import numpy as np

from pmglmm.core.problem import ClusterTerm

COLLINEAR = 1e-13  # an eigenvalue of the columns' correlations below this is rounding error


def effect_columns(term: ClusterTerm) -> np.ndarray:
    """(n_rows, n_effects), for a term of a single predictor."""
    return np.ones((len(term.codes), term.n_effects)) if term.z is None else term.z


def whitening(term: ClusterTerm) -> np.ndarray:
    """The matrix that gives a term's columns a mean square of one and, if their effects may be
    correlated, makes them orthogonal. So neither a covariate's unit nor its origin matters.
    """
    if term.z is None:
        return np.eye(term.n_effects)
    squares = term.z_products
    size = np.sqrt(np.where(squares.diagonal() > 0, squares.diagonal(), 1.0))
    if not term.covariance.pairs:
        return np.diag(1 / size)
    spreads, axes = np.linalg.eigh(squares / np.outer(size, size))
    return axes / size[:, None] / np.sqrt(np.where(spreads > COLLINEAR, spreads, 1.0))


def draw_probes(terms: Sequence[ClusterTerm], n_rows: int) -> np.ndarray:
    """Always the same rows, and enough that a combination which takes all to zero is zero."""
    n_probes = max(term.n_effects for term in terms) + 1
    return np.random.default_rng(0).standard_normal((n_probes, n_rows))


def component_products(term: ClusterTerm, z: np.ndarray, probe: np.ndarray) -> list[np.ndarray]:
    """Each component of effects with the columns `z`, times the probe, in the order of `cells`."""
    sums = [np.bincount(term.codes, column * probe)[term.codes] for column in z.T]
    return [
        z[:, a] * sums[a] if a == b else z[:, a] * sums[b] + z[:, b] * sums[a]
        for a, b in zip(*term.covariance.cells, strict=True)
    ]


def rescaled_products(
    terms: Sequence[ClusterTerm], columns: Sequence[np.ndarray], probe: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each component's change of the rows' correlations, beside noise of variance one, times the
    probe; and its relative change of each row's sd. Both hold at arbitrary fixed variances.
    """
    rng, loadings, diagonals, products = np.random.default_rng(0), [], [], []
    for term, z in zip(terms, columns, strict=True):
        covariance = term.covariance
        loadings.append(z @ covariance.cholesky(rng.uniform(0.5, 1.0, covariance.n_scale)))
        diagonals += [
            z[:, a] * z[:, b] * (1 + (a != b)) for a, b in zip(*covariance.cells, strict=True)
        ]
        products += component_products(term, z, probe)

    def times_covariance(vector: np.ndarray) -> np.ndarray:
        return vector + sum(
            column * np.bincount(term.codes, column * vector)[term.codes]
            for term, own in zip(terms, loadings, strict=True)
            for column in own.T
        )

    stretches = np.array(diagonals) / (2 + 2 * np.square(np.hstack(loadings)).sum(axis=1))
    lost = stretches * times_covariance(probe) + [times_covariance(s * probe) for s in stretches]
    return products - lost, stretches


def covariance_matrices(terms: Sequence[ClusterTerm], cells: np.ndarray) -> list[np.ndarray]:
    """Each term's symmetric matrix, from weights on the components along the last axis."""
    matrices, first = [], 0
    for covariance in (term.covariance for term in terms):
        (row, column), n = covariance.cells, len(covariance.names)
        matrix = np.zeros((*cells.shape[:-1], n, n))
        matrix[..., row, column] = matrix[..., column, row] = cells[..., first : first + len(row)]
        matrices.append(matrix)
        first += len(row)
    return matrices
