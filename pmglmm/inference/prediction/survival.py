"""The probability that a response exceeds a time, and ratios of hazards."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.problem import INTERCEPT
from pmglmm.families import Family
from pmglmm.families.links import LINKS
from pmglmm.inference.fitted import Fitted, wald_table
from pmglmm.inference.prediction.joint_means import joint_mean
from pmglmm.inference.prediction.means import average, over_nodes
from pmglmm.inference.prediction.quantity import Quantity

MOST_TIMES = 10_000


@dataclass(frozen=True)
class Survival(Quantity):
    """The probability of a response above `time`, before any truncation."""

    time: float = field(kw_only=True)

    def _above(self, family: Family) -> Callable[..., np.ndarray]:
        def above(eta: np.ndarray, aux: Any) -> np.ndarray:
            found = np.exp(family.tails_at(self.time, eta, aux).above)
            return np.where(
                (eta < family.eta_range[0]) | (eta > family.eta_range[1]), np.nan, found
            )

        return above

    def _steepness(self, family: Family, aux: Any) -> float:
        """The curve falls from 1 to 0 within a few times the inverse of this, in `eta`."""
        y = np.array(math.floor(self.time) if family.discrete else self.time, dtype=float)
        if not family.in_support(y):
            return 1.0
        with np.errstate(all="ignore"):
            curvature = -family.derivatives(y, LINKS[family.link].eta(y), aux)[1].min()
        return math.sqrt(curvature) if 0 < curvature < math.inf else 1.0

    def mean(self, eta: np.ndarray, sd: np.ndarray, aux: np.ndarray) -> np.ndarray:
        family, first, by_row = self.family.unwrap(eta, aux)
        family = family.whole
        above = self._above(family)
        if not sd.any():
            return above(first, by_row)
        steepness = self._steepness(family, by_row)
        if sd.ndim == 3:
            if sd[:, 1:].any():
                return joint_mean(_Curve(self.family, above, steepness), eta, sd, aux)  # type: ignore[arg-type]
            sd = np.linalg.norm(sd[:, 0], axis=1)
        at_nodes = over_nodes(above, by_row)
        scaled = steepness * first, steepness * sd
        return average(lambda at: at_nodes(at / steepness), *scaled, self.mixing)


@dataclass(frozen=True)
class _Curve:
    """What `joint_mean` reads of a family, with the probability of survival as the mean."""

    family: Family
    above: Callable[..., np.ndarray]
    steepness: float

    @property
    def predictor_links(self) -> tuple[str, ...]:
        return self.family.predictor_links

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        return np.full(len(total_trials), 0.4 / max(self.steepness, 1.0))

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self.above(*self.family.unwrap(eta, aux)[1:])

    weighted_mean = Family.weighted_mean


def curves(
    family: Family, mixing: str, times: Any, predict: Callable[[Quantity], Any]
) -> pd.DataFrame:
    """What `predict` gives at each time, with the times as the innermost labels of the columns."""
    if family.has_categories or family.counts_successes:
        raise ValueError(
            f"survival() needs a response that is an amount, such as a time, and {family.spelling} "
            "has none. Use predict()."
        )
    try:
        points = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 1 or not 0 < len(points) <= MOST_TIMES or np.isnan(points).any():
        raise ValueError(
            f"times must be a number, or a list of up to {MOST_TIMES:,}. It comes first, and "
            "new_data second."
        )
    found = [predict(Survival(family, mixing, time=time)) for time in points.tolist()]
    if isinstance(found[0], pd.Series):
        return pd.concat(found, axis=1, keys=pd.Index(points, name="time"))
    parts = {
        name: pd.concat([one[name] for one in found], axis=1, keys=pd.Index(points, name="time"))
        for name in found[0]
    }
    return pd.concat(parts, axis=1)


def hazard_ratios(fitted: Fitted, level: float) -> pd.DataFrame:
    """Within a cluster. The interval is Wald's for the logarithm, with the error of the shape."""
    fitted.need_random("A hazard ratio")
    names = fitted.estimate.parameters.coef_names
    places = [i for i, name in enumerate(names) if name != INTERCEPT]

    def log_ratios(values: np.ndarray) -> np.ndarray:
        return fitted.family.log_hazard_factor(fitted.aux(values)) * values[places]

    found, se = log_ratios(fitted.estimate.values), np.sqrt(fitted.delta_variance(log_ratios))
    df = fitted.df(np.eye(len(names))[places])
    table = wald_table([names[i] for i in places], found, se, level, df)
    table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
    table["se"] *= table["estimate"]
    return table.loc[:, :"upper"] if fitted.estimate.method == "MAP" else table
