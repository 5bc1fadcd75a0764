"""Links, from a family's mean to its predictor."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from pmglmm.compiler.expressions import expit, log1mexp, log_ndtr_between, ndtr, softplus_sum


class Link(ABC):
    name: ClassVar[str]

    @abstractmethod
    def mean(self, eta: Any) -> Any:
        """The inverse link, of arrays or of an expression."""

    @abstractmethod
    def eta(self, mean: float) -> float: ...


class Identity(Link):
    name = "identity"

    def eta(self, mean: float) -> float:
        return mean

    def mean(self, eta: Any) -> Any:
        return eta


class Log(Link):
    name = "log"

    def eta(self, mean: float) -> float:
        return math.log(mean)

    def mean(self, eta: Any) -> Any:
        return np.exp(eta)


class ProbabilityLink(Link):
    """Its inverse is the distribution function of some noise."""

    latent_variance: ClassVar[float]  # of that noise
    # Nodes may be a + b / trials**0.4 apart, since more trials make a steeper cliff. These two
    # keep the worst error over many random clusters near 5e-7.
    steps: ClassVar[tuple[float, float]]

    def probability(self, eta: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.mean(np.asarray(eta, dtype=float))

    @abstractmethod
    def log_between(self, lower: Any, upper: Any, eta: Any) -> Any:
        """The log-probability that eta plus noise lies between these. One may be infinite."""


class Logit(ProbabilityLink):
    name = "logit"
    latent_variance = math.pi**2 / 3
    steps = (0.46, 0.5)

    def eta(self, p: float) -> float:
        return math.log(p / (1 - p))

    def mean(self, eta: Any) -> Any:
        return expit(eta)

    def log_between(self, lower: Any, upper: Any, eta: Any) -> Any:
        """The probability is F(upper - eta) F(eta - lower) (1 - exp(lower - upper))."""
        return log1mexp(lower - upper) - softplus_sum(eta - upper, lower - eta)


class Probit(ProbabilityLink):
    name = "probit"
    latent_variance = 1.0
    steps = (0.22, 0.7)

    def eta(self, p: float) -> float:
        from statistics import NormalDist

        return NormalDist().inv_cdf(p)

    def mean(self, eta: Any) -> Any:
        return ndtr(eta)

    def log_between(self, lower: Any, upper: Any, eta: Any) -> Any:
        return log_ndtr_between(lower, upper, eta)


class Cloglog(ProbabilityLink):
    name = "cloglog"
    latent_variance = math.pi**2 / 6
    steps = (0.26, 0.22)

    def eta(self, p: float) -> float:
        return math.log(-math.log1p(-p))

    def mean(self, eta: Any) -> Any:
        return -np.expm1(-np.exp(eta))

    def log_between(self, lower: Any, upper: Any, eta: Any) -> Any:
        """To survive until `lower`, and then fail under the hazard between the two."""
        log_hazard = upper + log1mexp(lower - upper)
        return np.log(self.mean(log_hazard - eta)) - np.exp(lower - eta)


BINARY_LINKS = {link.name: link for link in (Logit(), Probit(), Cloglog())}
LINKS: dict[str, Link] = {link.name: link for link in (Identity(), Log(), *BINARY_LINKS.values())}
