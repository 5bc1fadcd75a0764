"""The test of whether counts vary more than their family allows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmglmm.inference.fitted import Fitted
from pmglmm.inference.hypotheses.verdict import SimulatedVerdict
from pmglmm.inference.residuals import find_residuals
from pmglmm.inference.simulation.refits import refits, unweighted
from pmglmm.parallel.workers import Workers


@dataclass(frozen=True, repr=False, eq=False)
class OverdispersionTest(SimulatedVerdict):
    """What `Fit.test_overdispersion` returns.

    Attributes
    ----------
    statistic, expected
        Pearson's statistic, and its mean over the refits.
    p_value
        Small if the counts vary more than the family allows.
    n_replicates
        The number of refits that succeeded.
    """

    expected: float

    @property
    def ratio(self) -> float:
        """`statistic` over `expected`, which is near 1 without overdispersion."""
        return self.statistic / self.expected

    def _facts(self) -> list[str]:
        ratio = f"    Ratio: {self.ratio:.3f} times the {self.expected:.4f} that is expected"
        return [*super()._facts(), ratio]


def _pearson(fitted: Fitted) -> float:
    return float(np.square(find_residuals(fitted, "pearson")).sum())


def overdispersion_test(
    fitted: Fitted, n_replicates: int, random_seed: Any, workers: Workers
) -> OverdispersionTest:
    """Effects absorb an unknown share of Pearson's statistic, so refits give its distribution."""
    fitted.need_random("The test of overdispersion")
    family, problem = fitted.family, unweighted(fitted.problem)
    family.need_whole("The test of overdispersion", "Compare families by anova().")
    if not family.is_count(problem.response):
        raise ValueError(
            f'Only counts can be overdispersed: under family="{family.name}" these rows have a '
            'variance that is estimated, or that their mean fixes. See residuals(kind="quantile").'
        )
    observed = _pearson(replace(fitted, problem=problem))
    simulated = refits(fitted, problem, _pearson, n_replicates, random_seed, workers)
    p_value = (1 + int(np.count_nonzero(simulated >= observed))) / (1 + len(simulated))
    heading = f'Parametric bootstrap test of overdispersion under family="{family.name}"'
    return OverdispersionTest(
        observed, p_value, heading, (), len(simulated), float(simulated.mean())
    )
