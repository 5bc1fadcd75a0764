"""What every family provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pmglmm.compiler.expressions import (
    Density,
    Expression,
    Tails,
    as_expression,
    gradient,
    log1mexp,
    variable,
)
from pmglmm.core.errors import offenders
from pmglmm.core.linear_predictor import MEAN
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import INTERCEPT, ClusterTerm, Response, check_finite
from pmglmm.families.links import LINKS, REAL, Range

# Outside its range a predictor has this slope, which leads the search for a mode back inside.
INWARDS = 1e30


def is_count(y: np.ndarray) -> np.ndarray:
    return (y >= 0) & (y == np.floor(y))


class Limit(NamedTuple):
    """An end of the range of `aux[place]`, and what it means if the estimate runs there."""

    place: int
    value: float
    message: str
    valid: bool = True  # whether the density holds at `value` itself
    near: float = 0.0  # within which a search may stall, so that two standard errors suffice


class LogisticTerm(NamedTuple):
    """successes log(p) + (trials - successes) log(1 - p), whose log-odds rise as `eta` does."""

    successes: Any
    trials: Any
    log_odds: Any


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of a row's response, given its predictors.

    Methods take `eta` with several predictors along its last axis. They take by name those of the
    family's `columns` that are not all one. A value of `aux` may be an array that differs by row.
    """

    link: str

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the default first
    counts_successes: ClassVar[bool] = False  # if so, the response may also be one of two labels
    has_categories: ClassVar[bool] = False  # whether `y` holds their codes
    ordered: ClassVar[bool] = False  # whether thresholds part them, and stand for the intercept
    thresholds: ClassVar[str] = "shared"  # as `Model` takes it
    anchored: ClassVar[tuple[str, ...]] = ()  # parameters whose formula has its intercept at zero
    makes_predictors: ClassVar[bool] = False  # several of one formula, each with an intercept
    support: ClassVar[str]  # completes 'family="poisson" needs ...'
    remedy: ClassVar[str]  # for a response outside the support
    discrete: ClassVar[bool] = True
    mean_range: ClassVar[Range] = REAL  # which is also that of the response, per trial
    link_synonyms: ClassVar[Mapping[str, str]] = {}
    usual_aux: ClassVar[Mapping[str, float]] = {}  # where any value in the range will not do
    limit_columns: ClassVar[
        tuple[str, ...]
    ] = ()  # those that say how rows are censored or truncated
    censored: ClassVar[bool] = False  # whether some rows give only a range for the response
    columns: ClassVar[tuple[str, ...]] = ()  # what the density reads of a row, besides `y`
    adds_effects: ClassVar[bool] = True  # to its predictors; if not, the density reads them itself
    n_bare_effects: ClassVar[int] = 0  # that the density reads after its predictors
    smooth: ClassVar[bool] = True  # whether the density is known to have no kinks
    needs_clusters: ClassVar[bool] = False  # whether it has no meaning without effects
    # Whether one trial shows only where `eta` plus noise falls, so that their scale is lost.
    latent_noise: ClassVar[bool] = False
    # The families that it contains, each with the number of its parameters then on a boundary.
    special_cases: ClassVar[tuple[tuple[str, int], ...]] = ()
    profiles_without_bias: ClassVar[bool] = False  # as under fixed effects in small clusters
    starts_from_sums: ClassVar[bool] = True  # whether `start` can take arrays in partitions
    instead: ClassVar[str] = "Give the model one formula."  # where one predictor is needed
    note: ClassVar[str | None] = None  # what a summary says of the meaning of its parameters

    @property
    def log_concave(self) -> bool:
        """Whether the density is so in `eta`, so that a cluster's likelihood has one peak."""
        return True

    @property
    def linear(self) -> bool:
        """Whether the response is `eta` plus normal noise, so that integrals have a closed form."""
        return False

    @property
    def quadratic(self) -> bool:
        """As `linear`, but the noise may have another spread in each row."""
        return self.linear

    def for_levels(self, levels: tuple[str, ...] | None) -> "Family":
        """The family once the response's categories, if it has any, are known."""
        return self

    def _state(self) -> dict[str, Any]:
        """The arguments of `restore_family`."""
        return {"name": self.name, "link": self.link, "thresholds": self.thresholds, "levels": None}

    def for_formulas(self, names: Sequence[str]) -> "Family":
        """The family once it is known which parameters have a formula."""
        return self

    def for_terms(self, terms: Sequence[ClusterTerm]) -> "Family":
        """The family once it is known which of its predictors have effects."""
        return self

    @property
    def spelling(self) -> str:
        """How a user asks for it."""
        return f'family="{self.name}"'

    @property
    def takes_trials(self) -> bool:
        return "trials" in self.columns

    @property
    def columns_to_draw(self) -> tuple[str, ...]:
        return self.columns

    @property
    def whole(self) -> "Family":
        """The same without censoring or truncation."""
        return self

    def size(self, **columns: Any) -> Any:
        """The independent trials that each row adds up."""
        return columns.get("trials", 1.0)

    def is_count(self, response: Response) -> bool:
        """Whether that response counts something, and so is more than a choice among categories."""
        if self.counts_successes:
            return bool(np.any(self.size(**response.columns) > 1))
        return self.discrete and not self.has_categories

    def columns_given(self, response: Response, effect: np.ndarray) -> dict[str, np.ndarray]:
        """The columns of rows to whose predictors `effect` was added."""
        if not self.n_bare_effects:
            return dict(response.columns)
        return {**response.columns, "effect": effect.reshape(len(effect), -1)[:, 0]}

    @property
    def aux(self) -> tuple[Aux, ...]:
        """The family's own parameters. Other methods receive them as one flat vector."""
        return ()

    @property
    def aux_labels(self) -> list[str]:
        return [label for parameter in self.aux for label in parameter.labels]

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return (MEAN,)

    @property
    def predictor_links(self) -> tuple[str, ...]:
        return (self.link,) * self.n_predictors

    @property
    def n_predictors(self) -> int:
        return len(self.predictor_names)

    @property
    def effect_names(self) -> tuple[str, ...]:
        """Of the effects that it makes of `(1|g)`."""
        return (INTERCEPT,)

    def need_one_predictor(self, what: str, remedy: str | None = None) -> None:
        if self.n_predictors > 1 or self.makes_predictors:
            raise ValueError(
                f"{what} does not serve {self.spelling}, whose rows have several predictors. "
                f"{remedy or self.instead}"
            )

    def need_added_effects(self, what: str) -> None:
        """Raise if a row's density depends on its effects other than through its predictors."""
        if self.n_bare_effects:
            raise ValueError(
                f"{what} does not serve {self.spelling}, whose rows depend on the effect of their "
                f"cluster and not on their mean alone. {self.instead}"
            )

    def unwrap(self, eta: np.ndarray, aux: Any) -> tuple["Family", np.ndarray, Any]:
        """The same distribution, with the predictors of its parameters turned into `aux` by row."""
        return self, eta, aux

    def by_row(self, eta: np.ndarray, aux: Any, response: Response) -> tuple["Family", Any, Any]:
        """As `unwrap`, for the distribution that each of these rows has on its own."""
        return self.unwrap(eta, aux)

    @property
    def residual(self) -> str | None:
        """As `Model` takes it."""
        return None

    def need_independent(self, what: str) -> None:
        """Raise if rows are correlated even given their effects."""
        return

    def draw(
        self, rng: np.random.Generator, eta: np.ndarray, aux: Any, response: Response, effect: Any
    ) -> np.ndarray:
        """A new response for all these rows, to whose predictors `effect` was added."""
        return self.sample(rng, eta, aux, **self.columns_given(response, effect))

    def from_predictors(self, *eta: Expression) -> Any:
        """What `logp` receives of the predictors: the mean, unless the family says otherwise."""
        return LINKS[self.link].mean(*eta)

    @property
    def eta_range(self) -> Range:
        """Of the first predictor. Elsewhere the mean is not valid, and the density is zero."""
        return LINKS[self.link].domain(self.mean_range)

    def inverse_link(self, eta: Any) -> np.ndarray:
        """NaN outside `eta_range`."""
        (low, high), eta = self.eta_range, np.asarray(eta, dtype=float)
        if self.eta_range != REAL:
            eta = np.where((eta < low) | (eta > high), np.nan, eta)
        with np.errstate(all="ignore"):
            return LINKS[self.link].mean(eta)

    def mean_to_draw(self, eta: Any) -> np.ndarray:
        """As `inverse_link`, but it raises where that is not valid."""
        low, high = self.eta_range
        if self.eta_range != REAL and np.any((eta < low) | (eta > high)):
            raise ValueError(
                f'No response can be drawn: under link="{self.link}" some predictors, with their '
                f'effects, give a mean that family="{self.name}" cannot have. Use '
                f'link="{self.links[0]}", under which every predictor has one.'
            )
        return self.inverse_link(eta)

    @abstractmethod
    def logp(self, *args: Any, **columns: Any) -> Any:
        """The log-density with all its constants, of `(y, mean, *aux)` and the `columns` by name.

        It is traced, once, and its derivatives are derived.
        """

    def log_tails(self, *args: Any, **columns: Any) -> Tails:
        """As `logp`, the log-probabilities up to `y` and above it. `y` is a possible response."""
        raise ValueError(
            f"{self.spelling} has no distribution function in closed form, so its response cannot "
            "be censored or truncated. Choose another family, or leave the limits out."
        )

    def tails(self, y: Any, mean: Any, *aux: Any, **columns: Any) -> Tails:
        """The same at any point, infinite ones included."""
        lowest, highest = self.mean_range
        y = np.floor(y) if self.discrete else y
        closed = lowest > -math.inf and self.in_support(np.array(lowest))
        before = y < lowest if closed else y <= lowest
        after = y >= highest * self.size(**columns)
        inside = np.where(before | after, 0.0 if self.discrete else 0.5, y)
        below, above = self.log_tails(inside, mean, *aux, **columns)
        below, above = np.where(after, 0.0, below), np.where(before, 0.0, above)
        return Tails(np.where(before, -np.inf, below), np.where(after, -np.inf, above))

    def log_between(self, after: Any, up_to: Any, *at: Any, **columns: Any) -> Any:
        """The log-probability of that range, from whichever tail is the smaller."""
        a, b = (self.tails(end, *at, **columns) for end in (after, up_to))
        left = b.below < a.above
        near, far = np.where(left, b.below, a.above), np.where(left, a.below, b.above)
        return near + np.where(far > -np.inf, log1mexp(np.minimum(far - near, 0.0)), 0.0)

    def ends(self, y: Any, **columns: Any) -> tuple[Any, Any]:
        """The least and the most that each row's response may have been."""
        return y, y

    def need_uncensored(self, what: str, remedy: str) -> None:
        if self.censored:
            raise ValueError(
                f"{what} needs new data like the observed, but the model does not say how a "
                f"response comes to be censored. {remedy}"
            )

    def need_whole(self, what: str, remedy: str) -> None:
        if self.limit_columns:
            raise ValueError(
                f"{what} sets responses against the whole distribution, but these are "
                f"{'censored' if self.censored else 'truncated'}. {remedy}"
            )

    def log_hazard_factor(self, aux: np.ndarray) -> float:
        """What a unit of `eta` adds to the log-hazard, if that is the same at all times."""
        raise ValueError(
            f'Under {self.spelling} and link="{self.link}" the ratio of two hazards is not one '
            'number. Use family="weibull" or "exponential" with the log link and one formula, '
            "or compare survival() curves."
        )

    @property
    def blocks(self) -> tuple[Density, ...]:
        """The densities that share a cluster's effects. The column "block" gives each row's."""
        return (self.density,)

    @property
    def tuned(self) -> str | None:
        """The name of faster forms of the sums over rows, in `integration`, that suit it."""
        return None

    def logistic_terms(self, *args: Any, **columns: Any) -> tuple[Any, list[LogisticTerm]]:
        """For the "logit" and "logistic" sums, of `(y, eta, *aux)`: a rest that is free of `eta`,
        and terms, which add up to those of `logp` that read `eta`.

        Trials that read neither `aux` nor a column are 0 or 1. Only a lone term's may read `aux`,
        and then as that value plus some of the data.
        """
        raise NotImplementedError

    @property
    def threshold_slopes(self) -> np.ndarray:
        """If it is `ordered`, the matrix that makes its thresholds of the first values of `aux`."""
        return np.eye(len(self.aux_labels))

    def check_terms(self, terms: Sequence[ClusterTerm]) -> None:
        """Raise if the family has no meaning with these effects."""
        return

    @property
    def density(self) -> Density:
        return _traced(self)

    @abstractmethod
    def in_support(self, y: np.ndarray) -> np.ndarray: ...

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """The expected response, per trial."""
        return self.inverse_link(eta)

    def weighted_mean(
        self, eta: np.ndarray, effects: np.ndarray, weights: np.ndarray, aux: np.ndarray
    ) -> np.ndarray:
        """The mean over `effects`, which is (n_points, n_predictors), or that for each row."""
        return np.einsum("p,jp...->j...", weights, self.mean(eta[:, None] + effects, aux))

    @abstractmethod
    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """The variance of the response, per trial."""

    def cdf(self, y: np.ndarray, eta: np.ndarray, aux: np.ndarray, **columns: Any) -> np.ndarray:
        return np.exp(self.tails_at(y, eta, aux, **columns).below)

    def tails_at(self, y: Any, eta: np.ndarray, aux: Any, **columns: Any) -> Tails:
        """`tails` on arrays."""
        return Tails(*self._evaluate(_tails(self), y, eta, aux, columns))

    @abstractmethod
    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        """A rough intercept and `aux`, from the response alone."""

    def level(self, mean: float, offset: np.ndarray | None) -> float:
        """An intercept that gives about this mean, and keeps every offset within `eta_range`."""
        eta, (low, high) = float(LINKS[self.link].eta(mean)), self.eta_range
        if offset is None:
            return eta
        extreme = offset.min if low > -math.inf else offset.max if high < math.inf else offset.mean
        return eta - float(extreme())

    def starts(
        self, response: Response, offsets: Sequence[np.ndarray | None]
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `start`, with an intercept for each predictor."""
        level, aux = self.start(response, offsets[0])
        shifts = [0.0, *(0.0 if one is None else float(one.mean()) for one in offsets[1:])]
        return np.asarray(level, dtype=float) - shifts, aux

    def other_starts(self, sd: np.ndarray, aux: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Values of `sd` and `aux` from which a higher peak than the one at these may be found."""
        return []

    def side(self, y: np.ndarray) -> np.ndarray:
        """Per row, -1 or 1 if the density rises for ever as `eta` falls or rises, else 0."""
        return np.zeros(len(y))

    def side_of_mean(self, side: np.ndarray) -> np.ndarray:
        """`side` from that in the mean. No predictor runs towards a finite end of its range."""
        side, (low, high) = (-side if self.link == "inverse" else side), self.eta_range
        return side * np.where(side < 0, low == -math.inf, high == math.inf)

    def aux_side(self, name: str, y: np.ndarray) -> np.ndarray:
        """As `side`, for one of the family's own parameters."""
        return np.zeros(len(y))

    def sides(self, y: np.ndarray, **columns: Any) -> np.ndarray:
        """As `side`, with a column for each predictor."""
        return self.side(y, **columns)[:, None]

    def limits(self, aux: np.ndarray) -> list[Limit]:
        """The ends of their ranges towards which these estimates may be running."""
        return []

    def eta_scale(self, response: Response) -> float:
        """The size of a large change in `eta`; default priors are multiples of it."""
        return LINKS[self.link].unit(response)

    def eta_scales(self, response: Response) -> np.ndarray:
        """That of each predictor."""
        return np.full(self.n_predictors, self.eta_scale(response))

    def aux_unit(self, aux: Aux, response: Response) -> float:
        """As `eta_scale`, for one of the family's own parameters that can be any real number."""
        return 1.0

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        """Per cluster, a spacing of nodes on the scale of `eta` that resolves the link's bend.

        The trapezoid rule's error on exp(-exp(eta)) is about exp(-pi**2 / step).
        """
        return np.full(len(total_trials), LINKS[self.link].step)

    def is_curved(self, k: int) -> bool:
        """Whether `max_step` applies to predictor k."""
        return True

    def _evaluate(
        self, outputs: Sequence[Expression], y: Any, eta: Any, aux: Any, columns: dict[str, Any]
    ) -> list[np.ndarray]:
        predictors = list(np.moveaxis(eta, -1, 0)) if self.n_predictors > 1 else [eta]
        if self.n_bare_effects:
            predictors.append(columns["effect"])
        given = dict.fromkeys(self.columns, 1.0) | columns | {"y": y}
        return self.density.evaluate(outputs, predictors, aux, given)

    def log_density(self, y: Any, eta: np.ndarray, aux: Any, **columns: Any) -> np.ndarray:
        """Each row's, with all its constants."""
        return self._evaluate([self.density.expression], y, eta, aux, columns)[0]

    def derivatives(
        self, y: np.ndarray, eta: np.ndarray, aux: Any, **columns: Any
    ) -> tuple[np.ndarray, ...]:
        """The first three derivatives of each row's log-density in its first predictor."""
        return tuple(self._evaluate(self.density.in_predictor(0)[1:], y, eta, aux, columns))

    def scores(
        self, y: np.ndarray, eta: np.ndarray, aux: np.ndarray, **columns: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of each row's log-density in `eta`, and in `aux` as (n_rows, n_aux)."""
        found = np.stack(self._evaluate(_scores(self), y, eta, aux, columns), axis=-1)
        return found[:, : self.n_predictors].reshape(eta.shape), found[:, self.n_predictors :]

    def hessians(self, y: np.ndarray, eta: np.ndarray, aux: Any, **columns: Any) -> np.ndarray:
        """Of each row's log-density, (n_rows, n_predictors, n_predictors)."""
        n = self.n_predictors
        cells = [c for one in _scores(self)[:n] for c in gradient(one, self.density.predictors[:n])]
        return np.stack(self._evaluate(cells, y, eta, aux, columns), axis=-1).reshape(-1, n, n)

    def check_columns(self, **columns: Any) -> None:
        """Raise if one of them has values that it cannot take."""
        if "trials" in columns and (bad := ~is_count(columns["trials"])).any():
            raise ValueError(
                f'Trials are whole numbers from 0 up, but "trials" has '
                f"{offenders(columns['trials'], bad, None, 'other')}. Correct those rows."
            )

    def check(self, response: Response, name: str, index: Sequence[Any] | None = None) -> None:
        """Raise if the response, which the user calls `name`, lies outside the support."""
        check_finite(response.y, name, index)
        bad = ~self.in_support(response.y, **response.columns)
        if bad.any():
            raise ValueError(
                f'family="{self.name}" needs {self.support}, but "{name}" has '
                f"{offenders(response.y, bad, index, 'other')}. {self.remedy}"
            )


@cache
def _scores(family: Family) -> list[Expression]:
    density = family.density
    return gradient(density.expression, density.predictors[: family.n_predictors] + density.aux)


@cache
def _tails(family: Family) -> list[Expression]:
    density = family.density
    (y, *columns), mean = density.columns, family.from_predictors(*density.predictors)
    found = family.tails(y, mean, *density.aux, **dict(zip(family.columns, columns, strict=True)))
    return list(map(as_expression, found))


@cache
def _traced(family: Family) -> Density:
    n = family.n_predictors + family.n_bare_effects
    predictors = tuple(variable("eta" if n == 1 else f"eta[{k}]") for k in range(n))
    aux = tuple(variable(f"aux[{i}]") for i in range(len(family.aux_labels)))
    y, columns = variable("y"), {name: variable(name) for name in family.columns}
    expression = family.logp(y, family.from_predictors(*predictors), *aux, **columns)
    (low, high), eta = family.eta_range, predictors[0]
    if low > -math.inf:
        expression = np.where(eta > low, expression, INWARDS * eta - math.inf)
    if high < math.inf:
        expression = np.where(eta < high, expression, -INWARDS * eta - math.inf)
    return Density(as_expression(expression), predictors, aux, (y, *columns.values()))
