"""Every family and link in the registry, with densities written from SciPy's."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pmglmm.core.problem import ClusterTerm, Response, encode_clusters
from pmglmm.families import FAMILIES, PROTECTED, get_family
from pmglmm.integration.intercept.integrator import InterceptIntegrator
from tests.oracles import log_probabilities, row_log_density

AUX = {"sigma": [0.7], "alpha": [2.5], "psi": [0.7], "threshold": [-1.0, 0.2, 1.5]}


class Case(NamedTuple):
    name: str
    link: str

    @property
    def family(self):
        return get_family(self.name, self.link).for_levels(tuple("abcd"))

    @property
    def aux(self):
        return np.array([value for aux in self.family.aux for value in AUX[aux.name]])

    def __str__(self):
        return f"{self.name}-{self.link}"


CASES = [
    Case(name, link)
    for name, kind in FAMILIES.items()
    for link in kind.links
    if name in PROTECTED - {"mean_variance", "categorical"}  # the others' tests are apart
    and (
        link == kind.links[0]
        or link in ("probit", "cloglog")
        or (name, link) == ("gaussian", "log")
    )
]


def _count(y, eta, alpha):
    if alpha is None:
        return row_log_density("log", y, 1, eta)
    ways = np.where(y > 0, -special.betaln(alpha, y + 1) - np.log(y + alpha), 0.0)
    odds = eta - np.log(alpha)
    return ways + y * special.log_expit(odds) + alpha * special.log_expit(-odds)


def _between(link, lower, upper):
    """log(F(upper) - F(lower)), from whichever tail is the smaller."""
    (below_a, above_a), (below_b, above_b) = (log_probabilities(link, x) for x in (lower, upper))
    left = below_b + np.log(-np.expm1(below_a - below_b))
    right = above_a + np.log(-np.expm1(above_b - above_a))
    return np.nan_to_num(np.where(below_b < above_a, left, right), nan=-np.inf, neginf=-np.inf)


@np.errstate(all="ignore")
def density(case, y, trials, eta, aux):
    name, link = case
    if name in ("bernoulli", "binomial", "poisson"):
        return row_log_density(link, y, 1 if trials is None else trials, eta)
    if name == "gaussian":
        return stats.norm.logpdf(y, eta if link == "identity" else np.exp(eta), aux[0])
    if name == "gamma":
        return stats.loggamma.logpdf(np.log(y * aux[0]) - eta, aux[0]) - np.log(y)
    if name == "cumulative":
        cuts, codes = np.r_[-np.inf, aux, np.inf], y.astype(int)
        return _between(link, cuts[codes] - eta, cuts[codes + 1] - eta)
    alpha = aux[0] if name.endswith("negativebinomial") else None
    count = _count(y, eta, alpha)
    if name == "negativebinomial":
        return count
    excess = np.where(y == 0, np.log1p(-aux[-1]), -np.inf)
    if name.startswith("zero_inflated"):
        return np.logaddexp(np.log(aux[-1]) + count, excess)
    assert name.startswith("hurdle")
    positive = np.where(eta < -600, eta, np.log(-np.expm1(_count(0, eta, alpha))))
    return np.where(y == 0, excess, np.log(aux[-1]) + count - positive)


def given_effect(case, response, rows, eta, aux):
    """The log-likelihood of some rows, as a function of an array of effects."""
    trials = None if response.column("trials") is None else response.column("trials")[rows]
    weights = np.ones(len(eta)) if response.weights is None else response.weights

    def given(effect):
        values = density(case, response.y[rows], trials, eta[rows] + np.c_[effect], aux)
        return np.maximum(values, -1e200) @ weights[rows]

    return given


def draw(case, rng, sizes, sd, aux=None, level=0.3, weighted=False):
    """Codes, a response and `eta` for shuffled rows in clusters of these sizes."""
    codes = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    eta = rng.normal(level, 0.7, len(codes))
    trials = rng.integers(1, 12, len(codes)) * 1.0 if case.name == "binomial" else None
    top = 3 if case.name == "gaussian" else 10  # above which a density's terms cancel
    whole = eta + np.minimum(sd * rng.normal(size=len(sizes)), top)[codes]
    y = (
        case.family.sample(
            rng,
            whole,
            case.aux if aux is None else aux,
            **Response(eta, {"trials": trials}).columns,
        )
        * 1.0
    )
    return (
        codes,
        Response(y, {"trials": trials}, rng.uniform(0.5, 2, len(y)) if weighted else None),
        eta,
    )


def integrator(family, response, codes, n_nodes=None, mixing="normal"):
    term = ClusterTerm("g", *encode_clusters(codes, "g"), mixing=mixing)
    return InterceptIntegrator(response, term, family, n_nodes)
