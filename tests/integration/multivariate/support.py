"""Small data sets for each structure, and their integrals on plain grids."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.integration.choice import build_quadrature
from tests.families.support import Case, density

LOGIT, POISSON = Case("bernoulli", "logit"), Case("poisson", "log")
# Per term, its columns and whether they are correlated; then the factor of all effects.
SLOPES = {
    "correlated": ([("1x", True)], [[0.9, 0], [-0.3, 0.6]]),
    "uncorrelated": ([("1x", False)], [[0.9, 0], [0, 0.6]]),
    "two terms": ([("x", True), ("1", True)], [[0.5, 0], [0, 1.1]]),
    "lone": ([("x", True)], [[0.8]]),
    "no intercept": ([("xw", True)], [[0.7, 0], [0.2, 0.5]]),
    "indicators": ([("ab", True)], [[0.9, 0], [0.5, 0.6]]),
    "singular": ([("1x", True)], [[0.9, 0], [0.5, 0]]),
    "no slope": ([("1x", True)], [[0.9, 0], [0, 0]]),
    "three": ([("1xw", True)], [[0.8, 0, 0], [0.2, 0.5, 0], [-0.1, 0.2, 0.4]]),
}


class Data(NamedTuple):
    case: Case
    response: Response
    terms: tuple
    eta: np.ndarray
    scale: np.ndarray
    factor: np.ndarray | None = None

    @property
    def at(self):
        return self.eta, self.scale, self.case.aux

    def integrator(self, n_nodes=None):
        return build_quadrature(self.response, self.terms, self.case.family, n_nodes)

    def loglik(self, rows, eta):
        """Of some rows, whose predictors lie along the last axis."""
        response = self.response
        trials = None if response.column("trials") is None else response.column("trials")[rows]
        weights = np.ones(len(rows)) if response.weights is None else response.weights[rows]
        values = density(self.case, response.y[rows], trials, eta, self.case.aux)
        return np.maximum(values, -1e200) @ weights


def term_of(codes, z=None, correlated=True):
    names = ("Intercept",) if z is None else tuple("abcd"[: z.shape[1]])
    return ClusterTerm(
        "g", codes, pd.RangeIndex(codes.max() + 1), z, names, "us" if correlated else "diag"
    )


def _respond(rng, case, whole, weighted):
    trials = rng.integers(1, 9, len(whole)) * 1.0 if case.name == "binomial" else None
    y = case.family.sample(
        rng, np.minimum(whole, 10), case.aux, **Response(whole, {"trials": trials}).columns
    ).astype(float)
    return Response(y, {"trials": trials}, rng.integers(0, 3, len(y)) * 1.0 if weighted else None)


def with_slopes(name, case=LOGIT, sizes=(1, 2, 5, 9), times=1.0, weighted=False, seed=0):
    rng, (shapes, factor) = np.random.default_rng(seed), SLOPES[name]
    codes = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x, w, eta = rng.normal(size=(3, len(codes)))
    columns = {"1": np.ones(len(x)), "x": x, "w": w, "a": 1.0 * (x > 0), "b": 1.0 * (x <= 0)}
    z = [np.column_stack([columns[c] for c in names]) for names, _ in shapes]
    terms = tuple(term_of(codes, own, shape[1]) for own, shape in zip(z, shapes, strict=True))
    factor = times * np.array(factor, dtype=float)
    effects = rng.normal(size=(len(sizes), len(factor))) @ factor.T
    response = _respond(rng, case, eta + (np.hstack(z) * effects[codes]).sum(axis=1), weighted)
    whole = len(terms) == 1 and terms[0].structure == "us"
    scale = factor[np.tril_indices(len(factor))] if whole else factor.diagonal().copy()
    return Data(case, response, terms, eta, scale, factor)


def with_nesting(sds, case=LOGIT, n_outer=3, n_rows=30, weighted=False, seed=0):
    """The terms run from the outside in."""
    rng = np.random.default_rng(seed)
    codes, eta = [np.arange(n_rows) % n_outer], rng.normal(size=n_rows)
    for _ in sds[1:]:
        codes.append(np.unique(codes[-1] + n_rows * rng.integers(0, 3, n_rows), False, True)[1])
    effects = sum(sd * rng.normal(size=n_rows)[c] for sd, c in zip(sds, codes, strict=True))
    response = _respond(rng, case, eta + effects, weighted)
    return Data(case, response, tuple(map(term_of, codes)), eta, np.array(sds, dtype=float))


def normal_grid(n):
    u = np.linspace(-7.5, 7.5, n)
    return u, stats.norm.logpdf(u) + np.log(u[1] - u[0])


def slope_grid(data, cluster, n):
    """Effects on a grid, and the log of each one's term of the integral."""
    u, log_weight = normal_grid(n)
    index = np.array(list(product(range(n), repeat=len(data.factor))))
    rows = np.flatnonzero(data.terms[0].codes == cluster)
    z, effects = np.hstack([term.z[rows] for term in data.terms]), u[index] @ data.factor.T
    return effects, log_weight[index].sum(axis=1) + data.loglik(
        rows, data.eta[rows] + effects @ z.T
    )


def nested_grid(data, rows, n, level=0, shift=0.0, tilt=None):
    """The log of the integral over the effects in `rows`, for each shift.

    `tilt` is a level, a cluster and a function of its effect, which is added to the log integrand.
    """
    if level == len(data.terms):
        return data.loglik(rows, data.eta[rows] + shift[..., None])
    (u, log_weight), codes, total = normal_grid(n), data.terms[level].codes[rows], 0.0
    effect = data.scale[level] * u
    for code in np.unique(codes):
        inner = nested_grid(
            data, rows[codes == code], n, level + 1, np.add.outer(shift, effect), tilt
        )
        if tilt is not None and tilt[:2] == (level, code):
            inner = inner + tilt[2](effect)
        total = total + special.logsumexp(inner + log_weight, axis=-1)
    return total


def dense_loglik(data, n):
    """Per outermost cluster."""
    codes = data.terms[0].codes
    if data.factor is None:
        return [nested_grid(data, np.flatnonzero(codes == c), n) for c in np.unique(codes)]
    return [special.logsumexp(slope_grid(data, c, n)[1]) for c in np.unique(codes)]


def dense_laplace(data):
    """From the matrix of all effects, for the logit and Poisson cases without weights."""
    if data.factor is None:
        pairs = zip(data.scale, data.terms, strict=True)
        z = np.hstack([sd * np.eye(term.n_clusters)[term.codes] for sd, term in pairs])
    else:
        loading = np.hstack([term.z for term in data.terms]) @ data.factor
        member = np.eye(data.terms[0].n_clusters)[data.terms[0].codes]
        z = (member[:, :, None] * loading[:, None, :]).reshape(len(member), -1)
    u = np.zeros(z.shape[1])
    for _ in range(100):
        eta = data.eta + z @ u
        mean = special.expit(eta) if data.case == LOGIT else np.exp(eta)
        bend = np.eye(len(u)) + z.T * (mean * (1 - mean) if data.case == LOGIT else mean) @ z
        u += 0.5 * np.linalg.solve(bend, z.T @ (data.response.y - mean) - u)
    return data.loglik(np.arange(len(z)), eta) - u @ u / 2 - np.linalg.slogdet(bend)[1] / 2, u
