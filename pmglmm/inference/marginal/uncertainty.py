"""Tables of cells and of their comparisons: by the delta method, or from a posterior's draws.

Both kinds hold arrays that end with the axes (group, compared), and take `weights` on the latter.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.families.links import LINKS, ProbabilityLink
from pmglmm.inference.fitted import critical_value
from pmglmm.inference.marginal.adjustments import adjusted
from pmglmm.inference.marginal.basis import identity
from pmglmm.inference.marginal.cells import Cells

LINK_STEP = 1e-4  # for the derivative of an inverse link
CANCELLED = 1e-7  # a comparison below this share of its cells' errors is rounding error
MOST_VALUES = 200_000_000  # draws times cells or comparisons: 1.6 GB

Columns = dict[str, np.ndarray]


def combine(weights: Any, values: np.ndarray) -> np.ndarray:
    """Along the last axis. A value with no weight does not count, even if it is NaN."""
    flat = values.reshape(-1, values.shape[-1])
    return (weights @ flat.T).T.reshape(*values.shape[:-1], weights.shape[0])


def check_values(n_draws: int, n_rows: int) -> None:
    if n_draws * n_rows > MOST_VALUES:
        raise ValueError(
            f"{n_draws:,} draws or parameters for each of {n_rows:,} rows of the table are past "
            f"the limit of {MOST_VALUES:,} values. Ask for fewer rows, or thin a posterior."
        )


def _logarithm(cells: Cells, values: np.ndarray, weights: Any) -> np.ndarray:
    """What a ratio is a difference of."""
    if cells.averages.scale == "link":
        return values
    if (combine(abs(weights), 1.0 * (values <= 0)) > 0).any():
        raise ValueError("A ratio needs positive values, and some are not. Leave out ratio=True.")
    with np.errstate(all="ignore"):
        return np.log(values)


def _bounded_link(cells: Cells) -> str:
    """A link that keeps the intervals of these means within their range."""
    family = cells.averages.fitted.family
    if cells.averages.scale == "link" or cells.request.slope is not None:
        return "identity"
    if family.has_categories:
        return "logit"
    bounded = family.link == "log" or isinstance(LINKS.get(family.link), ProbabilityLink)
    return family.link if bounded else "identity"


@dataclass(frozen=True, eq=False)
class DeltaMeans:
    cells: Cells
    estimate: np.ndarray
    root: np.ndarray  # of the covariance, with a first axis of independent errors

    @classmethod
    def of(cls, cells: Cells) -> "DeltaMeans":
        averages, fitted = cells.averages, cells.averages.fitted
        check_values(fitted.estimate.parameters.size, cells.n_groups * cells.n_compared)
        estimate = averages.finite(fitted.estimate.values)
        root = np.array(list(fitted.delta_errors(averages)))
        return cls(cells, cells.arranged(estimate), cells.arranged(root))

    def _df(self, weights: Any) -> np.ndarray:
        return self.cells.averages.df(self.cells.spread(weights)).reshape(len(self.estimate), -1)

    def table(self, level: float) -> Columns:
        se, df = np.linalg.norm(self.root, axis=0), self._df(identity(self.cells.n_compared))
        link, reach = _bounded_link(self.cells), critical_value(level, df) * se
        lower, upper = self.estimate - reach, self.estimate + reach
        if link != "identity":
            with np.errstate(all="ignore"):
                mean, eta = LINKS[link].mean, LINKS[link].eta(self.estimate)
                move = reach * 2 * LINK_STEP / (mean(eta + LINK_STEP) - mean(eta - LINK_STEP))
                ends = [mean(eta - move), mean(eta + move)]
            lower, upper = np.where(reach == 0, self.estimate, ends)
        return {"estimate": self.estimate, "se": se, "df": df, "lower": lower, "upper": upper}

    def compare(self, weights: Any, ratio: bool, adjust: str, level: float, known: Any) -> Columns:
        """Each group is a family, of those of its comparisons that are `known`."""
        check_values(len(self.root), known.size)
        estimate, root = self.estimate, self.root
        if ratio:
            estimate = _logarithm(self.cells, estimate, weights)
            with np.errstate(all="ignore"):
                root = root if self.cells.averages.scale == "link" else root / self.estimate
        noise = CANCELLED * combine(abs(weights), np.linalg.norm(root, axis=0))
        estimate, root, df = combine(weights, estimate), combine(weights, root), self._df(weights)
        se = np.linalg.norm(root, axis=0)
        exact = (se <= noise) & (np.abs(estimate) <= noise)  # as for slopes that the model equates
        estimate, se = np.where(exact, 0.0, [estimate, se])
        t = estimate / np.where(se > 0, se, np.nan)
        p, reach = np.full((2, *t.shape), np.nan)
        for g, own in enumerate(known & (se > 0)):
            n_means = int(np.count_nonzero(own @ abs(weights)))
            family = (t[g, own], df[g, own], level, root[:, g, own], n_means)
            p[g, own], reach[g, own] = adjusted(adjust, *family)
        reach = np.where(se == 0, 0.0, reach * se)
        lower, upper = estimate - reach, estimate + reach
        if ratio:
            with np.errstate(over="ignore"):
                estimate, lower, upper = np.exp([estimate, lower, upper])
            se = se * estimate
        found = {"estimate": estimate, "se": se, "df": df, "lower": lower, "upper": upper}
        tested = self.cells.averages.fitted.estimate.prior is None
        return found | {"statistic": t, "p_value": p} if tested else found


def _summary(draws: np.ndarray, limits: np.ndarray) -> Columns:
    found = {"estimate": draws.mean(axis=0), "se": draws.std(axis=0)}
    return found | {"df": np.full(draws.shape[1:], np.inf), "lower": limits[0], "upper": limits[1]}


def _central(draws: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)


def _simultaneous(draws: np.ndarray, level: float) -> np.ndarray:
    """Central intervals, equally widened until that share of the draws lies within all."""
    ranks = draws.argsort(axis=0).argsort(axis=0)
    depths = np.minimum(ranks, len(draws) - 1 - ranks).min(axis=1, initial=len(draws) // 2)
    depth = np.quantile(depths, 1 - level, method="lower")
    return np.sort(draws, axis=0)[[depth, -1 - depth]]


@dataclass(frozen=True, eq=False)
class DrawnMeans:
    cells: Cells
    draws: np.ndarray  # with a first axis through all chains
    samples: dict[str, np.ndarray]  # the labels of chains and draws

    @classmethod
    def of(cls, cells: Cells, values: np.ndarray, samples: dict[str, np.ndarray]) -> "DrawnMeans":
        check_values(len(values), cells.n_groups * cells.n_compared)
        draws = np.array([cells.averages.finite(point) for point in values])
        return cls(cells, cells.arranged(draws), samples)

    def table(self, level: float) -> Columns:
        return _summary(self.draws, _central(self.draws, level))

    def compare(self, weights: Any, ratio: bool, adjust: str, level: float, known: Any) -> Columns:
        check_values(len(self.draws), known.size)
        if ratio:
            draws = np.exp(combine(weights, _logarithm(self.cells, self.draws, weights)))
        else:
            draws = combine(weights, self.draws)
        limits = _central(draws, level)
        for g, own in enumerate(known):
            if adjust != "none" and own.sum() > 1:
                limits[:, g, own] = _simultaneous(draws[:, g, own], level)
        return _summary(draws, limits)
