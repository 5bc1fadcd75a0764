"""The test of whether counts are zero as often as their family says."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmglmm.inference.fitted import Fitted
from pmglmm.inference.hypotheses.verdict import SimulatedVerdict
from pmglmm.inference.prediction.rows import locate
from pmglmm.inference.simulation.refits import refits, unweighted
from pmglmm.parallel.workers import Workers

SAME_COUNT = 0.01  # of zeros; a family that fits their number exactly differs by less


@dataclass(frozen=True, repr=False, eq=False)
class ZerosTest(SimulatedVerdict):
    """What `Fit.test_zeros` returns.

    Attributes
    ----------
    statistic, expected
        The number of zeros, and the number that the fit leads one to expect.
    p_value
        Small if there are too many zeros, or too few.
    n_replicates
        The number of refits that succeeded.
    """

    expected: float

    @property
    def ratio(self) -> float:
        """`statistic` over `expected`, which is above 1 if zeros are inflated."""
        if not self.expected:
            return np.inf if self.statistic else 1.0
        return self.statistic / self.expected

    def _facts(self) -> list[str]:
        ratio = f"    Ratio: {self.ratio:.3f} times the {self.expected:.1f} zeros that are expected"
        return [f"    Zeros: {self.statistic:,.0f}", *super()._facts()[1:], ratio]


def _excess(fitted: Fitted) -> float:
    """The zeros beyond those that are expected at the clusters' modes."""
    response, values = fitted.problem.response, fitted.estimate.values
    eta, zero = locate(fitted, fitted.problem, "cluster", values)[0], np.zeros(len(response.y))
    chance = np.exp(fitted.family.log_density(zero, eta, fitted.aux(values), **response.columns))
    return float(np.sum((response.y == 0) - chance))


def zeros_test(fitted: Fitted, n_replicates: int, random_seed: Any, workers: Workers) -> ZerosTest:
    """A fit adapts to the zeros that it sees, so refits give the distribution of the excess."""
    fitted.need_random("The test of zeros")
    family, problem = fitted.family, unweighted(fitted.problem)
    family.need_whole("The test of zeros", "Compare families by anova().")
    if not family.is_count(problem.response):
        raise ValueError(
            f'The test of zeros needs counts, and under family="{family.name}" these rows are '
            'none. See residuals(kind="quantile").'
        )
    n_zeros = float(np.sum(problem.response.y == 0))
    excess = _excess(replace(fitted, problem=problem))
    simulated = refits(fitted, problem, _excess, n_replicates, random_seed, workers)
    tails = np.sum([simulated >= excess - SAME_COUNT, simulated <= excess + SAME_COUNT], axis=1)
    p_value = min(2 * (1 + int(tails.min())) / (1 + len(simulated)), 1.0)
    expected = max(n_zeros - excess + float(simulated.mean()), 0.0)
    heading = f'Parametric bootstrap test of the number of zeros under family="{family.name}"'
    return ZerosTest(n_zeros, p_value, heading, (), len(simulated), expected)
