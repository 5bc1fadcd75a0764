"""A family's variants, moments, draws, starting values and checks."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmglmm.core.errors import offenders
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import ClusterTerm, Response, check_finite
from pmglmm.families.base.density import TracedDensity
from pmglmm.families.links import LINKS, REAL


def is_count(y: np.ndarray) -> np.ndarray:
    return (y >= 0) & (y == np.floor(y))


class Limit(NamedTuple):
    """An end of the range of `aux[place]`, and what it means if the estimate runs there."""

    place: int
    value: float
    message: str
    valid: bool = True  # whether the density holds at `value` itself
    near: float = 0.0  # within which a search may stall, so that two standard errors suffice


@dataclass(frozen=True)
class Family(TracedDensity):
    """The distribution of a row's response, given its predictors.

    Methods take `eta` with several predictors along its last axis. They take by name those of the
    family's `columns` that are not all one. A value of `aux` may be an array that differs by row.
    """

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
    def whole(self) -> "Family":
        """The same without censoring or truncation."""
        return self

    def columns_given(self, response: Response, effect: np.ndarray) -> dict[str, np.ndarray]:
        """The columns of rows to whose predictors `effect` was added."""
        if not self.n_bare_effects:
            return dict(response.columns)
        return {**response.columns, "effect": effect.reshape(len(effect), -1)[:, 0]}

    def unwrap(self, eta: np.ndarray, aux: Any) -> tuple["Family", np.ndarray, Any]:
        """The same distribution, with the predictors of its parameters turned into `aux` by row."""
        return self, eta, aux

    def by_row(self, eta: np.ndarray, aux: Any, response: Response) -> tuple["Family", Any, Any]:
        """As `unwrap`, for the distribution that each of these rows has on its own."""
        return self.unwrap(eta, aux)

    def draw(
        self, rng: np.random.Generator, eta: np.ndarray, aux: Any, response: Response, effect: Any
    ) -> np.ndarray:
        """A new response for all these rows, to whose predictors `effect` was added."""
        return self.sample(rng, eta, aux, **self.columns_given(response, effect))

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

    def ends(self, y: Any, **columns: Any) -> tuple[Any, Any]:
        """The least and the most that each row's response may have been."""
        return y, y

    def log_hazard_factor(self, aux: np.ndarray) -> float:
        """What a unit of `eta` adds to the log-hazard, if that is the same at all times."""
        raise ValueError(
            f'Under {self.spelling} and link="{self.link}" the ratio of two hazards is not one '
            'number. Use family="weibull" or "exponential" with the log link and one formula, '
            "or compare survival() curves."
        )

    def check_terms(self, terms: Sequence[ClusterTerm]) -> None:
        """Raise if the family has no meaning with these effects."""
        return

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
        if (low, high) == (-math.inf, math.inf):
            return side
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
