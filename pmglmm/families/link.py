"""Links, from a family's mean to its predictor."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from pmglmm.compiler.expressions import expit, log1mexp, log_ndtr_between, ndtr, softplus_sum


class Link(ABC):
    name: ClassVar[str]

    @abstractmethod
    def mean(self, eta: Any) -> Any:
        """The inverse link, of arrays or of an expression."""


class Identity(Link):
    name = "identity"

    def mean(self, eta: Any) -> Any:
        return eta


class Log(Link):
    name = "log"

    def mean(self, eta: Any) -> Any:
        return np.exp(eta)


class ProbabilityLink(Link):
    """Its inverse is the distribution function of some noise."""

    @abstractmethod
    def log_between(self, lower: Any, upper: Any, eta: Any) -> Any:
        """The log-probability that eta plus noise lies between these. One may be infinite."""


class Logit(ProbabilityLink):
    name = "logit"

    def mean(self, eta: Any) -> Any:
        return expit(eta)

    def log_between(self, lower: Any, upper: Any, eta: Any) -> Any:
        """The probability is F(upper - eta) F(eta - lower) (1 - exp(lower - upper))."""
        return log1mexp(lower - upper) - softplus_sum(eta - upper, lower - eta)


class Probit(ProbabilityLink):
    name = "probit"

    def mean(self, eta: Any) -> Any:
        return ndtr(eta)

    def log_between(self, lower: Any, upper: Any, eta: Any) -> Any:
        return log_ndtr_between(lower, upper, eta)


class Cloglog(ProbabilityLink):
    name = "cloglog"

    def mean(self, eta: Any) -> Any:
        return -np.expm1(-np.exp(eta))

    def log_between(self, lower: Any, upper: Any, eta: Any) -> Any:
        """To survive until `lower`, and then fail under the hazard between the two."""
        log_hazard = upper + log1mexp(lower - upper)
        return np.log(self.mean(log_hazard - eta)) - np.exp(lower - eta)


LINKS: dict[str, Any] = {link.name: link() for link in (Identity, Log, Logit, Probit, Cloglog)}
