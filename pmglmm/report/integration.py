"""The error of the rule that integrated the effects out, as a result that prints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmglmm.core.errors import AccuracyWarning, warn
from pmglmm.core.pareto import TRUSTED_K
from pmglmm.integration.base import TOTAL_TOLERANCE
from pmglmm.integration.reference import Exact
from pmglmm.pickles import Storable
from pmglmm.report.summary import Summary


@dataclass(frozen=True, repr=False)
class IntegrationCheck(Storable):
    """What `check_integration` found. Errors are in the total log-likelihood.

    Attributes
    ----------
    integration, reference
        The rule that was used, and what it was compared with.
    error, se
        The rule's value less the exact one where they differ most, and its Monte Carlo error.
    spread
        The sd of the error over a posterior's draws; NaN for a fit. An error that is the same at
        every draw changes no posterior.
    pareto_k
        Of the importance weights, or NaN without them. Above 0.7, `error` is unreliable.
    n_points
        The number of parameter values that were tried.
    """

    integration: str
    reference: str
    error: float
    se: float
    spread: float
    pareto_k: float
    n_points: int

    def _summary(self) -> Summary:
        error = f"{self.error:.2g}" + f" (Monte Carlo error {self.se:.1g})" * (self.se > 0)
        facts = [("Rule", self.integration), ("Compared with", self.reference)]
        if self.n_points == 1:
            facts += [("Error", error)]
        else:
            facts += [(f"Largest error on {self.n_points} draws", error)]
            facts += [("Its sd over the posterior", f"{self.spread:.2g}")]
        if not math.isnan(self.pareto_k):
            facts += [("Pareto k", f"{self.pareto_k:.2f}")]
        note = f"Pareto k is above {TRUSTED_K}, so the error is itself only a rough estimate."
        notes = [note] * (self.pareto_k > TRUSTED_K)
        return Summary("Error of the log-likelihood", facts, [], notes)

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


def judge(
    integration: str,
    reference: str,
    used: Sequence[float],
    exact: Sequence[Exact],
    n_typical: int,
    promised: bool,
) -> IntegrationCheck:
    """The first `n_typical` points are a fair sample. Warns if exactness was `promised` in vain."""
    loglik, se, k, in_doubt = np.array(exact, dtype=float).T
    with np.errstate(invalid="ignore"):
        errors = np.array(used) - loglik
        spread = math.nan
        if n_typical > 1:
            noise = np.mean(se[:n_typical] ** 2)
            spread = np.sqrt(np.maximum(errors[:n_typical].var(ddof=1) - noise, 0.0))
    worst = np.abs(errors).argmax()
    if promised and (in_doubt.any() or not abs(errors[worst]) <= TOTAL_TOLERANCE):
        warn(
            f'n_nodes="auto" promises the log-likelihood to {TOTAL_TOLERANCE}, but a finer rule '
            f"{'fails to converge, and ' * bool(in_doubt.any())}changes it by "
            f"{abs(errors[worst]):.2g}. Give sd a prior that keeps it from extreme values.",
            AccuracyWarning,
        )
    pareto_k = math.nan if k[worst] == -np.inf else k[worst]
    numbers = map(float, (errors[worst], se[worst], spread, pareto_k))
    return IntegrationCheck(integration, reference, *numbers, len(errors))  # type: ignore
