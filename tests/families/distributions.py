"""Families as SciPy's distributions, or as series, of a mean and `aux`."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from pmglmm.families import get_family

TRIALS = 12
INVERSE_LINKS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "inverse": lambda eta: 1 / eta,
    "sqrt": np.square,
    "logit": special.expit,
    "cauchit": stats.cauchy.cdf,
    "loglog": stats.gumbel_r.cdf,
}


class WithZeros(NamedTuple):
    """A value that is kept with probability `psi`. A `hurdle` count is first made positive."""

    kept: Any
    psi: float
    hurdle: bool = False

    def logpdf(self, y):
        own = log_density(self.kept, y) if hasattr(self.kept, "pmf") else None
        if own is None or self.hurdle:
            own = np.where(y > 0, log_density(self.kept, y) - self.kept.logsf(0), -np.inf)
        return np.logaddexp(np.log(self.psi) + own, np.where(y == 0, np.log1p(-self.psi), -np.inf))

    def logsf(self, y):
        above = np.log(self.psi) + self.kept.logsf(y) - self.hurdle * self.kept.logsf(0)
        return np.where(y < 0, 0.0, above)

    def logcdf(self, y):
        return np.log(-np.expm1(self.logsf(y)))


class Tweedie(NamedTuple):
    mean: Any
    phi: float
    power: float
    n_terms: int = 150

    def logpdf(self, y):
        mean, phi, p = self[:3]
        rate, scale = mean ** (2 - p) / (phi * (2 - p)), phi * (p - 1) * mean ** (p - 1)
        n = np.arange(1, self.n_terms).reshape(-1, *[1] * np.ndim(y * mean))
        terms = stats.poisson.logpmf(n, rate) + stats.gamma.logpdf(
            y, n * (2 - p) / (p - 1), 0, scale
        )
        return np.where(y > 0, special.logsumexp(terms, axis=0), -rate)


class OrderedBeta(NamedTuple):
    mean: Any
    kappa: float
    lower: float
    upper: float

    def logpdf(self, y):
        noise = stats.logistic(special.logit(self.mean))
        between = np.log(noise.cdf(self.upper) - noise.cdf(self.lower))
        inside = between + beta(self.mean, self.kappa).logpdf(y)
        return np.select(
            [y == 0, y == 1], [noise.logcdf(self.lower), noise.logsf(self.upper)], inside
        )

    def _parts(self):
        noise = stats.logistic(special.logit(self.mean))
        zero, one = noise.cdf(self.lower), noise.sf(self.upper)
        return zero, noise.cdf(self.upper) - zero, one, beta(self.mean, self.kappa)

    def cdf(self, y):
        zero, between, one, inside = self._parts()
        return zero * (y >= 0) + between * inside.cdf(y) + one * (y >= 1)

    def sf(self, y):
        zero, between, one, inside = self._parts()
        return zero * (y < 0) + between * inside.sf(y) + one * (y < 1)

    def logcdf(self, y):
        return np.log(self.cdf(y))

    def logsf(self, y):
        return np.log(self.sf(y))


class BetaBinomial(NamedTuple):
    """SciPy's, whose upper tail is one less the lower, with each tail as a sum."""

    p: Any
    kappa: float

    def logpmf(self, y):
        return stats.betabinom.logpmf(y, TRIALS, self.p * self.kappa, (1 - self.p) * self.kappa)

    def pmf(self, y):
        return np.exp(self.logpmf(y))

    def cdf(self, y):
        return sum(self.pmf(k) * (k <= y) for k in range(TRIALS + 1))

    def sf(self, y):
        return sum(self.pmf(k) * (k > y) for k in range(TRIALS + 1))

    logcdf, logsf = OrderedBeta.logcdf, OrderedBeta.logsf


def log_density(distribution, y):
    return distribution.logpmf(y) if hasattr(distribution, "pmf") else distribution.logpdf(y)


def beta(mean, kappa):
    return stats.beta(mean * kappa, (1 - mean) * kappa)


def gamma(mean, alpha):
    return stats.gamma(alpha, scale=mean / alpha)


def negative_binomial(mean, alpha):
    return stats.nbinom(alpha, alpha / (alpha + mean))


DISTRIBUTIONS = {
    "gaussian": ([0.7], stats.norm),
    "t": ([0.7, 3.5], lambda m, sigma, nu: stats.t(nu, m, sigma)),
    "exgaussian": ([0.5, 0.9], lambda m, sigma, nu: stats.exponnorm(nu / sigma, m - nu, sigma)),
    "lognormal": ([0.7], lambda m, sigma: stats.lognorm(sigma, scale=m)),
    "gamma": ([2.5], gamma),
    "weibull": ([1.8], lambda m, a: stats.weibull_min(a, scale=m / special.gamma(1 + 1 / a))),
    "exponential": ([], lambda m: stats.expon(scale=m)),
    "wald": ([4.0], lambda m, lam: stats.invgauss(m / lam, scale=lam)),
    "hurdle_gamma": ([2.5, 0.7], lambda m, a, psi: WithZeros(gamma(m, a), psi)),
    "hurdle_lognormal": ([0.7, 0.7], lambda m, s, psi: WithZeros(stats.lognorm(s, scale=m), psi)),
    "tweedie": ([1.3, 1.4], Tweedie),
    "beta": ([9.0], beta),
    "ordered_beta": ([9.0, -1.2, 1.8], OrderedBeta),
    "binomial": ([], lambda p: stats.binom(TRIALS, p)),
    "beta_binomial": ([6.0], BetaBinomial),
    "zero_inflated_binomial": ([0.7], lambda p, psi: WithZeros(stats.binom(TRIALS, p), psi)),
    "poisson": ([], stats.poisson),
    "negativebinomial": ([2.5], negative_binomial),
    "negativebinomial1": ([1.5], lambda m, phi: negative_binomial(m, m / phi)),
    "zero_inflated_poisson": ([0.7], lambda m, psi: WithZeros(stats.poisson(m), psi)),
    "hurdle_negativebinomial": (
        [2.5, 0.7],
        lambda m, a, psi: WithZeros(negative_binomial(m, a), psi, hurdle=True),
    ),
}


class Known(NamedTuple):
    name: str
    link: str | None = None

    @property
    def family(self):
        return get_family(self.name, self.link)

    @property
    def aux(self):
        return np.array(DISTRIBUTIONS[self.name][0])

    def columns(self, n):
        return {"trials": np.full(n, float(TRIALS))} if "binomial" in self.name.split("_") else {}

    def at(self, eta, aux=None):
        mean = INVERSE_LINKS[self.family.link](eta)
        return DISTRIBUTIONS[self.name][1](mean, *(self.aux if aux is None else aux))

    def __str__(self):
        return "-".join(filter(None, self))


U = np.linspace(-9, 9, 901)


@np.errstate(all="ignore")
def grid_loglik(by_row, eta, codes, sd):
    """Each cluster's, from the rows' log-probabilities as a function of their predictors."""
    values = np.nan_to_num(by_row(eta + sd * U[:, None]), nan=-1e300, neginf=-1e300)
    sums = values @ np.eye(codes.max() + 1)[codes]
    return special.logsumexp(sums + stats.norm.logpdf(U)[:, None], axis=0, b=U[1] - U[0])
