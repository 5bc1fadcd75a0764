"""A family whose response is censored or truncated: each row is the probability of a range.

Ranges include their ends, which may be infinite. These columns give them:

- `event`: 1 for an exact value, and 0 for one above `y`.
- `status`: a value of `STATUS`. The response is at most, exactly, or at least `y`.
- `low` and `high`: it lies between them, as `y` does, which is read only if they are equal.
- `lb`, `ub`, or both: rows outside them never came into the data.

Moments and tails are those of the inner family. Draws are truncated, but not censored.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import Tails, log_conditional
from pmglmm.core.errors import offenders
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import ClusterTerm, Response, check_finite
from pmglmm.families.base import Family, Limit
from pmglmm.families.truncated_draws import draw_between
from pmglmm.families.wrapper import Wrapper

STATUS = {"left": 0.0, "none": 1.0, "right": 2.0}
CENSORING = (("event",), ("status",), ("low", "high"))
TRUNCATION = ("lb", "ub")
ENDS = ("low", "high", *TRUNCATION)  # the columns that may be infinite


@dataclass(frozen=True)
class Limited(Wrapper):
    added: tuple[str, ...]  # the columns

    # What holds of a whole response does not of a part.
    latent_noise = profiles_without_bias = False

    def _state(self) -> dict[str, Any]:
        return {"link": self.link, "inner": self.inner, "added": self.added}

    @property
    def limit_columns(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.added

    @property
    def columns(self) -> tuple[str, ...]:  # type: ignore[override]
        return *self.inner.columns, *self.limit_columns

    @property
    def censored(self) -> bool:  # type: ignore[override]
        return not set(self.limit_columns) <= set(TRUNCATION)

    @property
    def truncated(self) -> bool:
        return not set(self.limit_columns).isdisjoint(TRUNCATION)

    @property
    def columns_to_draw(self) -> tuple[str, ...]:
        return *self.inner.columns, *(name for name in self.limit_columns if name in TRUNCATION)

    @property
    def whole(self) -> Family:
        return self.inner

    @property
    def log_concave(self) -> bool:
        """`eta` shifts such a density of y or of log y, and so its integral (Prékopa, 1973)."""
        return self.inner.log_concave and not (self.discrete or self.truncated)

    @property
    def aux(self) -> tuple[Aux, ...]:
        return self.inner.aux

    def aux_unit(self, aux: Aux, response: Response) -> float:
        return self.inner.aux_unit(aux, response)

    def _own(self, columns: dict[str, Any]) -> dict[str, Any]:
        return {name: one for name, one in columns.items() if name not in self.limit_columns}

    def _unlimited(self, response: Response) -> Response:
        return Response(response.y, self._own(dict(response.columns)), response.weights)

    def _bounds(self, columns: dict[str, Any]) -> tuple[Any, Any]:
        lb = columns.get("lb", 1.0) if "lb" in self.limit_columns else -np.inf
        return lb, columns.get("ub", 1.0) if "ub" in self.limit_columns else np.inf

    def ends(self, y: Any, **columns: Any) -> tuple[Any, Any]:
        low, high = y, y
        if "event" in self.limit_columns:
            exact = columns.get("event", 1.0) == 1
            low, high = np.where(exact, y, y + float(self.discrete)), np.where(exact, y, np.inf)
        elif "status" in self.limit_columns:
            status = columns.get("status", 1.0)
            low = np.where(status == STATUS["left"], -np.inf, y)
            high = np.where(status == STATUS["right"], np.inf, y)
        elif self.censored:
            low, high = columns.get("low", 1.0), columns.get("high", 1.0)
        lb, ub = self._bounds(columns)
        return (np.maximum(low, lb), np.minimum(high, ub)) if self.truncated else (low, high)

    def _before(self, low: Any) -> Any:
        """The point at which the upper tail is the probability of `low` or more."""
        if self.discrete:
            return np.ceil(low) - 1
        return np.where(low <= self.mean_range[0], -np.inf, low)

    def _log_between(self, low: Any, high: Any, *at: Any, **own: Any) -> Any:
        return self.inner.log_between(self._before(low), high, *at, **own)

    def _log_beyond(self, is_above: Any, end: Any, *at: Any, **own: Any) -> Any:
        """The same if one end is open, for half of the work."""
        below, above = self.inner.tails(np.where(is_above, self._before(end), end), *at, **own)
        return np.where(is_above, above, below)

    def from_predictors(self, *eta: Any) -> Any:
        return self.inner.from_predictors(*eta)

    def logp(self, y: Any, *at: Any, **columns: Any) -> Any:
        own, (low, high) = self._own(columns), self.ends(y, **columns)
        found = self.inner.logp(y, *at, **own)
        if self.censored:
            if self.truncated or "low" in columns:
                ranged = self._log_between(low, high, *at, **own)
            else:
                is_above = "event" in columns or high == np.inf
                ranged = self._log_beyond(is_above, np.where(is_above, low, y), *at, **own)
            top = self.mean_range[1] * self.size(**own)  # which may have a probability of its own
            found = np.where(((low == high) | (low == top)) & (low == y), found, ranged)
        if "lb" in columns and "ub" in columns:
            within = self._log_between(columns["lb"], columns["ub"], *at, **own)
            return log_conditional(found, within)
        for name in set(TRUNCATION) & set(columns):
            within = self._log_beyond(name == "lb", columns[name], *at, **own)
            found = log_conditional(found, within)
        return found

    def tails(self, y: Any, *at: Any, **columns: Any) -> Tails:
        return self.inner.tails(y, *at, **self._own(columns))

    def log_hazard_factor(self, aux: np.ndarray) -> float:
        return self.inner.log_hazard_factor(aux)

    def check_terms(self, terms: Sequence[ClusterTerm]) -> None:
        self.inner.check_terms(terms)

    def in_support(self, y: np.ndarray, **columns: Any) -> np.ndarray:
        return self.inner.in_support(y, **self._own(columns))

    def check_columns(self, **columns: Any) -> None:
        self.inner.check_columns(**self._own(columns))
        if "event" in columns and (bad := ~np.isin(columns["event"], (0, 1))).any():
            raise ValueError(
                f'"event" is 1 or 0, but has {offenders(columns["event"], bad, None, "other")}.'
            )
        lb, ub = np.broadcast_arrays(*map(np.atleast_1d, self._bounds(columns)))
        if (bad := ~(lb < ub)).any():
            raise ValueError(
                f'"lb" must be below "ub", but has {offenders(lb, bad, None, "other")}.'
            )

    def check(self, response: Response, name: str, index: Sequence[Any] | None = None) -> None:
        self.inner.check(self._unlimited(response), name, index)
        self.check_columns(**response.columns)
        y, (low, high) = response.y, self.ends(response.y, **response.columns)
        outside = low > high if self.discrete else (low > high) | ((low == high) & (low != y))
        if "low" in self.limit_columns:
            outside |= (y < response.columns.get("low", 1)) | (y > response.columns.get("high", 1))
        if outside.any():
            raise ValueError(
                f'"{name}" has {offenders(y, outside, index, "impossible")}, outside the limits '
                "of its own row. Correct the limits, or leave those rows out."
            )

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self.inner.mean(eta, aux)

    def variance(self, eta: np.ndarray, aux: np.ndarray, **columns: Any) -> np.ndarray:
        return self.inner.variance(eta, aux, **self._own(columns))

    def sample(
        self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray, **columns: Any
    ) -> np.ndarray:
        own, (lb, ub) = self._own(columns), self._bounds(columns)
        if not self.truncated:
            return self.inner.sample(rng, eta, aux, **own)
        return draw_between(self.inner, rng, self._before(lb), ub, eta, aux, own)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        return self.inner.start(self._unlimited(response), offset)

    def side(self, y: np.ndarray, **columns: Any) -> np.ndarray:
        """A range may reach an end of what is possible, and so may one count."""
        (low, high), (lb, ub) = self.ends(y, **columns), self._bounds(columns)
        lowest, highest = self.mean_range[0], self.mean_range[1] * self.size(**columns)
        side = (high >= np.minimum(ub, highest)) * 1.0 - (low <= np.maximum(lb, lowest))
        own = self.inner.side(y, **self._own(columns))
        return np.where((low < high) | self.discrete, self.side_of_mean(side), own)

    def aux_side(self, name: str, y: np.ndarray) -> np.ndarray:
        return np.zeros(len(y)) if self.censored else self.inner.aux_side(name, y)

    def limits(self, aux: np.ndarray) -> list[Limit]:
        return self.inner.limits(aux)

    def eta_scale(self, response: Response) -> float:
        return self.inner.eta_scale(response)

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        return self.inner.max_step(total_trials)


def check_column(values: np.ndarray, name: str) -> None:
    """As `check_finite`, but a limit may be infinite."""
    check_finite(np.where(np.isinf(values), 0.0, values) if name in ENDS else values, name)


def with_limits(family: Family, columns: Iterable[str]) -> Family:
    """The family of a response with these columns of limits, if there are any."""
    if not (columns := list(columns)):
        return family
    censoring = next((one for one in CENSORING if set(one) <= set(columns)), ())
    known = (*censoring, *(name for name in TRUNCATION if name in columns))
    if len(known) < len(columns):
        raise ValueError(
            f'The limits are {columns}. Give "event" or both "low" and "high" for censoring, and '
            '"lb" or "ub" for truncation.'
        )
    if family.has_categories or (family.counts_successes and not family.takes_trials):
        raise ValueError(
            f"{family.spelling} has categories and no amounts, so its response cannot be censored "
            "or truncated. Leave the limits out, or use a family for numbers."
        )
    limited = Limited(family.link, family, known)
    limited.density  # noqa: B018  (it raises if the family has no distribution function)
    return limited
