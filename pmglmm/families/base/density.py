"""A family's log-density and tails: traced once, and evaluated on arrays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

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
from pmglmm.families.base.traits import Traits
from pmglmm.families.links import LINKS

# Outside its range a predictor has this slope, which leads the search for a mode back inside.
INWARDS = 1e30


class LogisticTerm(NamedTuple):
    """successes log(p) + (trials - successes) log(1 - p), whose log-odds rise as `eta` does."""

    successes: Any
    trials: Any
    log_odds: Any


@dataclass(frozen=True)
class TracedDensity(Traits, ABC):
    """A subclass writes `logp`, and the rest is derived."""

    def from_predictors(self, *eta: Expression) -> Any:
        """What `logp` receives of the predictors: the mean, unless the family says otherwise."""
        return LINKS[self.link].mean(*eta)

    @abstractmethod
    def logp(self, *args: Any, **columns: Any) -> Any:
        """The log-density with all its constants, of `(y, mean, *aux)` and the `columns` by name.

        It is traced, once, and its derivatives are derived.
        """

    @abstractmethod
    def in_support(self, y: np.ndarray) -> np.ndarray: ...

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

    @property
    def density(self) -> Density:
        return _traced(self)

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

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        """Per cluster, a spacing of nodes on the scale of `eta` that resolves the link's curve.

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

    def tails_at(self, y: Any, eta: np.ndarray, aux: Any, **columns: Any) -> Tails:
        """`tails` on arrays."""
        return Tails(*self._evaluate(_tails(self), y, eta, aux, columns))

    def cdf(self, y: np.ndarray, eta: np.ndarray, aux: np.ndarray, **columns: Any) -> np.ndarray:
        return np.exp(self.tails_at(y, eta, aux, **columns).below)


@cache
def _scores(family: TracedDensity) -> list[Expression]:
    density = family.density
    return gradient(density.expression, density.predictors[: family.n_predictors] + density.aux)


@cache
def _tails(family: TracedDensity) -> list[Expression]:
    density = family.density
    (y, *columns), mean = density.columns, family.from_predictors(*density.predictors)
    found = family.tails(y, mean, *density.aux, **dict(zip(family.columns, columns, strict=True)))
    return list(map(as_expression, found))


@cache
def _traced(family: TracedDensity) -> Density:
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
