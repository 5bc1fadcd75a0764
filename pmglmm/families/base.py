"""What every family provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from pmglmm.compiler.expressions import Density, Expression, as_expression, gradient, variable
from pmglmm.core.errors import offenders
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import ClusterTerm, Response, check_finite
from pmglmm.families.links import LINKS

# How a frame's column becomes `y`: successes (of `trials`), plain numbers, or category codes.
ResponseKind = Literal["successes", "numbers", "ordered", "categories"]


def is_count(y: np.ndarray) -> np.ndarray:
    return (y >= 0) & (y == np.floor(y))


class Limit(NamedTuple):
    """An end of the range of `aux[place]`, and what it means if the estimate runs there."""

    place: int
    value: float
    message: str
    valid: bool = True  # whether the density holds at `value` itself


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of a row's response, given its predictor."""

    link: str

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the default first
    response_kind: ClassVar[ResponseKind] = "numbers"
    support: ClassVar[str]  # completes 'family="poisson" needs ...'
    remedy: ClassVar[str]  # for a response outside the support
    discrete: ClassVar[bool] = True
    columns: ClassVar[tuple[str, ...]] = ()  # what the density reads of a row, besides `y`
    adds_effects: ClassVar[bool] = True  # to its predictors; if not, the density reads them itself
    n_bare_effects: ClassVar[int] = 0  # that the density reads after its predictors
    smooth: ClassVar[bool] = True  # whether the density is known to have no kinks
    needs_clusters: ClassVar[bool] = False  # whether it has no meaning without effects
    # Whether one trial shows only where `eta` plus noise falls, so that their scale is lost.
    latent_noise: ClassVar[bool] = False
    # The families that it contains, each with the number of its parameters then on a boundary.
    special_cases: ClassVar[tuple[tuple[str, int], ...]] = ()
    note: ClassVar[str | None] = None  # what a summary says of the meaning of its parameters

    @property
    def log_concave(self) -> bool:
        """Whether the density is so in `eta`, so that a cluster's likelihood has one peak."""
        return True

    @property
    def linear(self) -> bool:
        """Whether the response is `eta` plus normal noise, so that integrals have a closed form."""
        return False

    def for_levels(self, levels: tuple[str, ...] | None) -> "Family":
        """The family once the response's categories, if it has any, are known."""
        return self

    def _state(self) -> dict[str, Any]:
        """The arguments of `restore_family`."""
        return {"name": self.name, "link": self.link, "thresholds": "shared", "levels": None}

    def given(self, effect: np.ndarray) -> "Family":
        """The family of rows whose predictors include `effect`, if that matters by itself."""
        return self

    @property
    def aux(self) -> tuple[Aux, ...]:
        """The family's own parameters. Other methods receive them as one flat vector."""
        return ()

    @property
    def aux_labels(self) -> list[str]:
        return [label for parameter in self.aux for label in parameter.labels]

    @property
    def n_predictors(self) -> int:
        return 1

    def from_predictors(self, *eta: Expression) -> Any:
        """What `logp` receives of the predictors: the mean, unless the family says otherwise."""
        return LINKS[self.link].mean(*eta)

    @abstractmethod
    def logp(self, *args: Any, **columns: Any) -> Any:
        """The log-density with all its constants, of `(y, mean, *aux)` and the `columns` by name.

        It is traced, once, and its derivatives are derived.
        """

    @property
    def blocks(self) -> tuple[Density, ...]:
        """The densities that share a cluster's effects. The column "block" gives each row's."""
        return (self.density,)

    @property
    def tuned(self) -> str | None:
        """The name of faster forms of the sums over rows, in `integration`, that suit it."""
        return None

    def check_terms(self, terms: Sequence[ClusterTerm]) -> None:
        """Raise if the family has no meaning with these effects."""
        return

    @property
    def density(self) -> Density:
        return _traced(self)

    @abstractmethod
    def in_support(self, y: np.ndarray, trials: Any) -> np.ndarray: ...

    @abstractmethod
    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """The expected response, per trial."""

    @abstractmethod
    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """The variance of the response, per trial."""

    @abstractmethod
    def cdf(self, y: np.ndarray, trials: Any, eta: np.ndarray, aux: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def sample(
        self, rng: np.random.Generator, trials: Any, eta: np.ndarray, aux: np.ndarray
    ) -> np.ndarray: ...

    @abstractmethod
    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        """A rough intercept and `aux`, from the response alone."""

    def other_starts(self, sd: np.ndarray, aux: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Values of `sd` and `aux` from which a higher peak than the one at these may be found."""
        return []

    def side(self, y: np.ndarray, trials: Any) -> np.ndarray:
        """Per row, -1 or 1 if the density rises for ever as `eta` falls or rises, else 0."""
        return np.zeros(len(y))

    def limits(self, aux: np.ndarray) -> list[Limit]:
        """The ends of their ranges towards which these estimates may be running."""
        return []

    def eta_scale(self, response: Response) -> float:
        """The size of a large change in `eta`; default priors are multiples of it."""
        return 1.0

    def aux_unit(self, aux: Aux, response: Response) -> float:
        """As `eta_scale`, for one of the family's own parameters that can be any real number."""
        return 1.0

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        """Per cluster, a spacing of nodes on the scale of `eta` that resolves the link's bend.

        The trapezoid rule's error on exp(-exp(eta)) is about exp(-pi**2 / step).
        """
        return np.full(len(total_trials), 0.5)

    def _predictors(self, eta: np.ndarray) -> Sequence[np.ndarray]:
        return [eta]

    def constant(self, y: np.ndarray, trials: Any) -> np.ndarray:
        """The part of each row's log-density that depends on no parameter."""
        return self.density.constant(_columns(y, trials))

    def log_density(
        self, y: np.ndarray, trials: Any, eta: np.ndarray, aux: np.ndarray
    ) -> np.ndarray:
        """Each row's log-density with all its constants. `trials` may be None."""
        return self.density.value(self._predictors(eta), aux, _columns(y, trials))

    def derivatives(
        self, y: np.ndarray, trials: Any, eta: np.ndarray, aux: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The first three derivatives of each row's log-density in `eta`."""
        return tuple(self.density.derivatives(self._predictors(eta), aux, _columns(y, trials)))

    def scores(
        self, y: np.ndarray, trials: Any, eta: np.ndarray, aux: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of each row's log-density in `eta`, and in `aux` as (n_rows, n_aux)."""
        d_eta, density = self.derivatives(y, trials, eta, aux)[0], self.density
        in_aux = gradient(density.expression, density.aux)
        d_aux = density.evaluate(in_aux, [eta], aux, _columns(y, trials))
        return d_eta, np.reshape(d_aux, (len(in_aux), len(y))).T

    def check(self, response: Response, name: str, index: Sequence[Any] | None = None) -> None:
        """Raise if the response, which the user calls `name`, lies outside the support."""
        check_finite(response.y, name, index)
        bad = ~self.in_support(response.y, 1.0 if response.trials is None else response.trials)
        if bad.any():
            raise ValueError(
                f'family="{self.name}" needs {self.support}, but "{name}" has '
                f"{offenders(response.y, bad, index, 'other')}. {self.remedy}"
            )


def _columns(y: np.ndarray, trials: Any) -> dict[str, Any]:
    return {"y": y, "trials": 1.0 if trials is None else trials}


@cache
def _traced(family: Family) -> Density:
    n = family.n_predictors + family.n_bare_effects
    predictors = tuple(variable("eta" if n == 1 else f"eta[{k}]") for k in range(n))
    aux = tuple(variable(f"aux[{i}]") for i in range(len(family.aux_labels)))
    y, columns = variable("y"), {name: variable(name) for name in family.columns}
    expression = family.logp(y, family.from_predictors(*predictors), *aux, **columns)
    return Density(as_expression(expression), predictors, aux, (y, *columns.values()))
