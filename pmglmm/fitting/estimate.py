"""The result of a point estimation, as plain data."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import numpy as np

from pmglmm.core.errors import PmglmmWarning
from pmglmm.core.parameters import Parameters
from pmglmm.fitting.priors import Prior
from pmglmm.integration.choice import NodeChoice

Effects = Literal["random", "fixed"]


@dataclass(frozen=True)
class Options:
    """The arguments of `Model.fit_ml`, which a refit repeats."""

    n_nodes: NodeChoice = "auto"
    effects: Effects = "random"
    reml: bool = False
    bias_correction: str | None = None
    approximation: str | None = None


@dataclass(frozen=True)
class Doubt:
    """A warning that the front door gives, and that the summary repeats."""

    message: str
    category: type[PmglmmWarning]
    places: frozenset[int] = frozenset()  # of the values that it leaves without a standard error

    def __iter__(self) -> Iterator[Any]:
        """The arguments of `warn`."""
        return iter((self.message, self.category))


@dataclass(frozen=True, eq=False)
class Estimate:
    method: Literal["ML", "REML", "MAP"]
    parameters: Parameters
    values: np.ndarray  # in the flat order of `parameters`
    covariance: np.ndarray  # of `values`; NaN for one that is on a boundary
    loglik: float
    n_parameters: int  # that AIC counts
    converged: bool
    integration: str
    options: Options = field(default_factory=Options)
    prior: Prior | None = None
    doubts: tuple[Doubt, ...] = ()
    notes: tuple[str, ...] = ()  # what the summary says without a warning
    df: np.ndarray | None = None  # of each coefficient's t statistic; None if it is normal
    log_prior: float | None = None  # at `values`, under MAP
    # If the intercepts were profiled out: each cluster's, and its standard error, as two columns.
    fixed_effects: np.ndarray | None = None
    unidentified: frozenset[int] = frozenset()  # the places of values that the design leaves open
    n_redundant: int = 0  # of `n_parameters`, how many the design could do without
    exact: bool = True  # whether `loglik` is promised to be the integral itself
    robust: bool = False  # whether `covariance` is the sandwich

    kenward_roger: ClassVar[bool] = False  # whether it has their adjustment

    @property
    def n_identified(self) -> int:
        return self.n_parameters - self.n_redundant

    def with_doubt(self, message: str, category: type[PmglmmWarning]) -> "Estimate":
        return replace(self, doubts=(*self.doubts, Doubt(message, category)))

    def part(self, group: str) -> np.ndarray:
        """The values of "coef", "sd", "corr" or "aux"."""
        return self.values[self.parameters.slices[group]]
