"""Links, from a family's mean to its predictor."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from pmglmm.compiler.expressions import (
    cauchy_cdf,
    clamp,
    expit,
    log1mexp,
    log_ndtr_between,
    ndtr,
    softplus_sum,
)
from pmglmm.core.problem import Response

Range = tuple[float, float]  # without its ends
REAL, POSITIVE, UNIT = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)
FAR = 1e50  # stands for an infinite threshold under Cauchy noise


class Link(ABC):
    name: ClassVar[str]
    step: ClassVar[float] = 0.5  # as `Family.max_step`; none is natural if `eta` has units

    @abstractmethod
    def mean(self, eta: Any) -> Any:
        """The inverse link, of arrays or of an expression."""

    @abstractmethod
    def eta(self, mean: Any) -> Any:
        """The link itself, of numbers or arrays."""

    def domain(self, means: Range) -> Range:
        """The predictors that give a mean in this range."""
        return REAL

    def unit(self, response: Response) -> float:
        """The size of a large change in `eta`."""
        return 1.0


class PowerLink(Link):
    """`eta` is a power of the mean, and so has units."""

    power: ClassVar[float]
    step = math.inf

    def eta(self, mean: Any) -> Any:
        return mean**self.power

    def domain(self, means: Range) -> Range:
        return means if self.power == 1 else POSITIVE

    def unit(self, response: Response) -> float:
        spread = response.spread or 1.0
        size = 1.0 if self.power == 1 else math.hypot(response.center, spread)
        return spread * abs(self.power) * size ** (self.power - 1)


class Identity(PowerLink):
    name = "identity"
    power = 1.0

    def mean(self, eta: Any) -> Any:
        return eta


class Log(Link):
    name = "log"

    def eta(self, mean: Any) -> Any:
        return np.log(mean)

    def domain(self, means: Range) -> Range:
        return -math.inf, math.log(means[1])

    def mean(self, eta: Any) -> Any:
        return np.exp(eta)


class Inverse(PowerLink):
    name = "inverse"
    power = -1.0

    def mean(self, eta: Any) -> Any:
        return 1.0 / eta


class Sqrt(PowerLink):
    name = "sqrt"
    power = 0.5

    def mean(self, eta: Any) -> Any:
        return eta * eta


class ShiftedLogit(Link):
    """For a parameter between 1 and 2."""

    name = "shifted_logit"

    def eta(self, mean: Any) -> Any:
        return np.log((mean - 1) / (2 - mean))

    def mean(self, eta: Any) -> Any:
        return 1.0 + expit(eta)


class ProbabilityLink(Link):
    """Its inverse is the distribution function of some noise."""

    latent_variance: ClassVar[float]  # of that noise
    log_concave: ClassVar[bool] = True  # whether its density is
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

    def eta(self, p: Any) -> Any:
        return np.log(p / (1 - p))

    def mean(self, eta: Any) -> Any:
        return expit(eta)

    def log_between(self, lower: Any, upper: Any, eta: Any) -> Any:
        """The probability is F(upper - eta) F(eta - lower) (1 - exp(lower - upper))."""
        return log1mexp(lower - upper) - softplus_sum(eta - upper, lower - eta)


class Probit(ProbabilityLink):
    name = "probit"
    latent_variance = 1.0
    steps = (0.22, 0.7)

    def eta(self, p: Any) -> Any:
        from statistics import NormalDist

        return np.vectorize(NormalDist().inv_cdf)(p)[()]

    def mean(self, eta: Any) -> Any:
        return ndtr(eta)

    def log_between(self, lower: Any, upper: Any, eta: Any) -> Any:
        return log_ndtr_between(lower, upper, eta)


class Cloglog(ProbabilityLink):
    name = "cloglog"
    latent_variance = math.pi**2 / 6
    steps = (0.26, 0.22)

    def eta(self, p: Any) -> Any:
        return np.log(-np.log1p(-p))

    def mean(self, eta: Any) -> Any:
        return -np.expm1(-np.exp(eta))

    def log_between(self, lower: Any, upper: Any, eta: Any) -> Any:
        """To survive until `lower`, and then fail under the hazard between the two."""
        log_hazard = upper + log1mexp(lower - upper)
        return np.log(self.mean(log_hazard - eta)) - np.exp(lower - eta)


class Loglog(ProbabilityLink):
    """The mirror image of cloglog."""

    name = "loglog"
    latent_variance = Cloglog.latent_variance
    steps = Cloglog.steps

    def eta(self, p: Any) -> Any:
        return -np.log(-np.log(p))

    def mean(self, eta: Any) -> Any:
        return np.exp(-np.exp(-eta))

    def log_between(self, lower: Any, upper: Any, eta: Any) -> Any:
        return Cloglog().log_between(-upper, -lower, -eta)


class Cauchit(ProbabilityLink):
    name = "cauchit"
    latent_variance = math.nan
    log_concave = False
    steps = (0.2, 0.15)

    def eta(self, p: Any) -> Any:
        return np.tan(math.pi * (p - 0.5))

    def mean(self, eta: Any) -> Any:
        return cauchy_cdf(eta)

    def log_between(self, lower: Any, upper: Any, eta: Any) -> Any:
        """From the nearer tail."""
        a, b = clamp(lower, -FAR, FAR) - eta, clamp(upper, -FAR, FAR) - eta
        near, far = np.where(a + b > 0.0, -a, b), np.where(a + b > 0.0, -b, a)
        return np.log(cauchy_cdf(near) - cauchy_cdf(far))


BINARY_LINKS = {link.name: link for link in (Logit(), Probit(), Cloglog(), Loglog(), Cauchit())}
LINKS: dict[str, Link] = {
    link.name: link
    for link in (Identity(), Log(), Inverse(), Sqrt(), ShiftedLogit(), *BINARY_LINKS.values())
}
POSITIVE_LINKS = ("log", "identity", "inverse", "sqrt")
