"""An estimate beside its data, with what all inference from it needs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import suggestion
from pmglmm.core.links import covering
from pmglmm.core.parameters import GROUPS
from pmglmm.core.problem import ClusterTerm, Problem
from pmglmm.design.frames.text import listed
from pmglmm.families import Family
from pmglmm.fitting.estimate import Estimate
from pmglmm.integration.base import Integrator
from pmglmm.integration.partitions.problem import integrator_of

DELTA_STEP = 1e-2  # in standard errors: far above the noise of a mode, and 1e-5 from linear
SAME_VALUE = 1e-10  # a relative change below this is rounding error
FAR_ETA = 700.0  # stands for an infinite intercept, and exp() still holds it


@dataclass(frozen=True, eq=False)
class Fitted:
    """Methods that take `values` hold at any flat vector of parameters, for the delta method."""

    problem: Problem
    family: Family
    estimate: Estimate

    @property
    def fixed(self) -> bool:
        return self.estimate.fixed_effects is not None

    @property
    def robust(self) -> bool:
        return self.estimate.robust

    @property
    def mixing(self) -> str:
        return self.problem.mixing

    @cached_property
    def integrator(self) -> Integrator:
        return integrator_of(self.problem, self.family, self.estimate.options.n_nodes)

    def covering(self, terms: Sequence[ClusterTerm]) -> "Fitted":
        """With any clusters that these terms of new rows add to the fitted ones."""
        if (wider := covering(self.problem.terms, terms)) is None:
            return self
        return replace(self, problem=replace(self.problem, terms=wider))

    def need_random(self, what: str, remedy: str = 'Fit with effects="random".') -> None:
        if self.fixed:
            raise ValueError(
                f'{what} needs a distribution of effects, and a fit with effects="fixed" has '
                f"none. {remedy}"
            )

    def columns(self, x: np.ndarray) -> np.ndarray:
        """Those columns of a design that have a coefficient."""
        kept, names = self.estimate.parameters.coef_names, self.problem.coef_names
        return x if kept == names else x[:, [names.index(name) for name in kept]]

    def eta(self, values: np.ndarray, rows: Problem | None = None) -> np.ndarray:
        rows, coef = rows or self.problem, values[self.estimate.parameters.slices["coef"]]
        if len(coef) < len(rows.coef_names):  # fixed effects have absorbed the others
            coef = self.columns(np.eye(len(rows.coef_names))) @ coef
        return rows.eta(coef)

    def aux(self, values: np.ndarray) -> np.ndarray:
        return values[self.estimate.parameters.slices["aux"]]

    def choleskys(self, values: np.ndarray) -> list[np.ndarray]:
        """Each term's factor of the covariance of its effects."""
        return self.estimate.parameters.choleskys(values)

    def modes(self, values: np.ndarray) -> list[np.ndarray]:
        """Each term's effects, (n_clusters, n_effects): conditional modes, or fixed intercepts."""
        if self.estimate.fixed_effects is not None:
            return [np.clip(self.estimate.fixed_effects[:, :1], -FAR_ETA, FAR_ETA)]
        scale = self.estimate.parameters.scale(values)
        return [
            one.mode for one in self.integrator.effects(self.eta(values), scale, self.aux(values))
        ]

    def delta_errors(self, function: Callable[[np.ndarray], np.ndarray]) -> Iterator[np.ndarray]:
        """How a function of the values moves with each of their independent errors.

        Values on a boundary count as known. The first array is zero, or NaN where the function
        depends on a value that is not identified.
        """
        estimate, slices = self.estimate, self.estimate.parameters.slices
        se = np.sqrt(estimate.covariance.diagonal())
        zero = np.zeros(np.shape(function(estimate.values)))
        if np.isnan(se[slices["coef"]]).any():
            yield zero + np.nan
            return
        yield np.where(self.is_arbitrary(function), np.nan, zero) if estimate.unidentified else zero
        free = np.flatnonzero(se > 0)
        correlation = estimate.covariance[np.ix_(free, free)] / np.outer(se[free], se[free])
        sizes, axes = np.linalg.eigh(correlation)
        for axis in (se[free, None] * axes * np.sqrt(np.maximum(sizes, 0.0))).T:
            ends = np.tile(estimate.values, (2, 1))
            ends[:, free] += np.outer([DELTA_STEP, -DELTA_STEP], axis)
            ends[:, slices["sd"]] = np.abs(ends[:, slices["sd"]])
            with np.errstate(invalid="ignore"):
                change = function(ends[0]) - function(ends[1])
            yield change / (2 * DELTA_STEP)

    def delta_variance(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return sum(map(np.square, self.delta_errors(function)), np.zeros(()))

    def is_arbitrary(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Where a function of the values changes with any that is not identified."""
        values = self.estimate.values
        here = function(values)
        changes = np.zeros(np.shape(here), dtype=bool)
        for place in self.estimate.unidentified:
            moved = np.where(np.arange(len(values)) == place, values * (1 - DELTA_STEP), values)
            changes |= ~np.isclose(function(moved), here, rtol=SAME_VALUE, atol=0.0)
        return changes

    def df(self, weights: np.ndarray) -> np.ndarray:
        """The degrees of freedom of each row of weights on `coef`; infinite for a z statistic."""
        if self.estimate.df is None:
            return np.full(len(weights), np.inf)
        from pmglmm.fitting.gaussian.linear import LinearEstimate

        if isinstance(self.estimate, LinearEstimate) and not self.robust:
            return np.nan_to_num(self.estimate.contrast_df(weights), nan=np.inf, posinf=np.inf)
        return np.where(weights != 0, self.estimate.df, np.inf).min(axis=1, initial=np.inf)

    def combine(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row of weights on `coef`: its estimate, standard error and degrees of freedom."""
        coef = self.estimate.parameters.slices["coef"]
        covariance = self.estimate.covariance[coef, coef]
        variance = (weights @ np.nan_to_num(covariance) * weights).sum(axis=1)
        variance[weights[:, np.isnan(covariance.diagonal())].any(axis=1)] = np.nan
        return weights @ self.estimate.values[coef], np.sqrt(variance), self.df(weights)

    def select(self, parameters: str | Iterable[str]) -> list[int]:
        """The places of values named in full, by their label alone, or by their group."""
        known = self.estimate.parameters
        short = [label for group in GROUPS for label in known.labels[group]]
        places: list[int] = []
        for name in [parameters] if isinstance(parameters, str) else parameters:
            if name in known.full_labels:
                places.append(known.full_labels.index(name))
            elif name in GROUPS:
                places += range(known.size)[known.slices[name]]
            elif name in short:
                places.append(short.index(name))
            else:
                raise ValueError(
                    f'There is no parameter "{name}".{suggestion(name, known.full_labels + short)} '
                    f"Choose from {listed(known.full_labels, 12)}, or a group: {listed(GROUPS)}."
                )
        return list(dict.fromkeys(places))


def check_share(argument: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(f"{argument} must lie between 0 and 1, not {value!r}.")
    return float(value)


def critical_value(level: float, df: np.ndarray | float = np.inf) -> np.ndarray:
    """How many standard errors an interval reaches to each side."""
    from scipy.special import ndtri, stdtrit

    p = (1 + check_share("level", level)) / 2
    return np.where(np.isinf(df), ndtri(p), stdtrit(np.where(np.isinf(df), 1.0, df), p))


def two_sided(statistic: np.ndarray | float, df: np.ndarray | float = np.inf) -> np.ndarray:
    from scipy.special import ndtr, stdtr

    tail = stdtr(np.where(np.isinf(df), 1.0, df), -np.abs(statistic))
    return 2 * np.where(np.isinf(df), ndtr(-np.abs(statistic)), tail)


def wald_table(
    labels: Iterable[str],
    value: np.ndarray,
    se: np.ndarray,
    level: float,
    df: np.ndarray | float = np.inf,
) -> pd.DataFrame:
    """Estimates with their intervals, and tests that each is zero."""
    reach = critical_value(level, df) * se
    table = {"estimate": value, "se": se, "lower": value - reach, "upper": value + reach}
    with np.errstate(all="ignore"):
        statistic = value / se
    table |= {"z": statistic} if np.isinf(df).all() else {"t": statistic, "df": df + 0 * value}
    return pd.DataFrame({**table, "p_value": two_sided(statistic, df)}, list(labels))
