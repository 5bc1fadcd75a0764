"""A study's log-likelihood from SciPy's distributions, on a dense grid or by Laplace's formula."""

import numpy as np
from scipy import linalg, special, stats
from scipy.sparse.csgraph import connected_components

from tests.families.distributions import INVERSE_LINKS, TRIALS, log_density
from tests.families.test_limits import log_between

GRIDS = {1: [(5, 21), (12, 81)], 2: [(4, 9), (4, 9), (8, 29)]}  # reaches in sds, and points
STEP = 1e-3  # for differences of a row's log-density
VAST_SHAPE = 1e4


def _log_rising(count, shape):
    """The log of shape (shape + 1) ..., with `count` factors, over shape to that power."""
    return sum((j < count) * np.log1p(j / shape) for j in range(int(np.max(count))))


def _at_a_vast_shape(study, y, mean, aux):
    """The log-density by its products, where SciPy's gamma functions cancel. Otherwise None."""
    if study.name == "beta_binomial" and np.max(aux[0]) > VAST_SHAPE:
        kappa = aux[0]
        rising = _log_rising(y, mean * kappa) + _log_rising(TRIALS - y, (1 - mean) * kappa)
        return stats.binom.logpmf(y, TRIALS, mean) + rising - _log_rising(TRIALS, kappa)
    if study.name == "negativebinomial1" and np.min(aux[0]) < 1 / VAST_SHAPE:
        shape = mean / aux[0]
        change = _log_rising(y, shape) + mean - (y + shape) * np.log1p(aux[0])
        return stats.poisson.logpmf(y, mean) + change
    return None


def _row_logp(study, rows, values, first, second):
    own, y = study.distribution(values, first, second), rows.y.to_numpy()
    found, discrete, ub = log_density(own, y), study.family.discrete, rows.ub.to_numpy()
    mean = INVERSE_LINKS[study.family.link](first)
    if (precise := _at_a_vast_shape(study, y, mean, study.aux(values, second))) is not None:
        found = precise
    if study.family.link == "sqrt":  # no mean has a negative root
        found = np.where(first > 0, found, -np.inf)
    if "censored" in study.features:
        found = np.where(rows.status == "right", log_between(own, y, ub, discrete), found)
    if "truncated" in study.features:
        found = found - log_between(own, np.full(len(y), -np.inf), ub, discrete)
    return np.where(np.isfinite(found), found, -1e100) * rows.weights.to_numpy()


def _loadings(study, rows, values):
    """What each independent standard effect adds to the two predictors of each row."""
    second = values.aux_sd**2 * np.equal.outer(*[rows.g.to_numpy()] * 2)
    sizes, axes = np.linalg.eigh(linalg.block_diag(study.covariance(rows, values), second))
    kept = sizes > 1e-10 * max(sizes.max(), 1e-4)
    return np.vsplit(axes[:, kept] * np.sqrt(sizes[kept]), 2)


def _on_grid(study, rows, values):
    """Each pass centres and scales the grid by the moments that the one before found."""
    (first, second), (a, b) = study.predictors(rows, values), _loadings(study, rows, values)
    d = a.shape[1]
    if d == 0:
        return _row_logp(study, rows, values, first, second).sum()
    if d not in GRIDS:
        return np.nan
    centre, root = np.zeros(d), np.eye(d)
    for reach, n in GRIDS[d]:
        axis, step = np.linspace(-reach, reach, n, retstep=True)
        u = centre + np.stack(np.meshgrid(*[axis] * d), axis=-1).reshape(-1, d) @ root.T
        joint = _row_logp(study, rows, values, first + u @ a.T, second + u @ b.T).sum(axis=1)
        joint -= (u * u).sum(axis=1) / 2
        total = special.logsumexp(joint) + np.log(np.linalg.det(root * step / np.sqrt(2 * np.pi)))
        share = special.softmax(joint)
        centre = share @ u
        spread = (u - centre).T * share @ (u - centre) + root @ root.T * step**2 / 12
        root = np.linalg.cholesky(spread)
    return total


def _by_laplace(study, rows, values):
    (first, second), (a, b) = study.predictors(rows, values), _loadings(study, rows, values)
    if b.any():
        return np.nan
    shifts, u = STEP * np.array([[-1.0], [0.0], [1.0]]), np.zeros(a.shape[1])

    def joint(u):
        return _row_logp(study, rows, values, first + a @ u, second).sum() - u @ u / 2

    for _ in range(200):
        below, here, above = _row_logp(study, rows, values, first + a @ u + shifts, second)
        curvature = (2 * here - below - above) / STEP**2
        gradient = (above - below) / (2 * STEP) @ a - u
        step = np.linalg.solve(np.eye(len(u)) + a.T * np.maximum(curvature, 0) @ a, gradient)
        if gradient @ step < 1e-12:
            break
        while joint(u + step) < joint(u) - 1e-9:
            step /= 2
        u = u + step
    return joint(u) - np.linalg.slogdet(np.eye(len(u)) + a.T * curvature @ a)[1] / 2


@np.errstate(all="ignore")
def loglik(study, values, *, by_laplace):
    """NaN where the effects are beyond both ways."""
    data, method = study.data, _by_laplace if by_laplace else _on_grid
    tied = (study.covariance(data, values) != 0) | np.equal.outer(*[data.g.to_numpy()] * 2)
    blocks = data.groupby(connected_components(tied)[1])
    return sum(rows.cluster_weights.iloc[0] * method(study, rows, values) for _, rows in blocks)
