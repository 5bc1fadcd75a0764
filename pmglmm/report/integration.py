"""The error of the rule that integrated the effects out, as a result that prints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.bayes.workflow import check_samples, read_posterior
from pmglmm.core.errors import AccuracyWarning, warn
from pmglmm.core.pareto import TRUSTED_K
from pmglmm.inference.subjects import BaseFit
from pmglmm.integration.base import TOTAL_TOLERANCE
from pmglmm.integration.reference import Exact, Reference
from pmglmm.parallel.workers import generator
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


def check_integration(
    result: Any, *, model: Any = None, n_samples: int = 4000, random_seed: Any = None
) -> IntegrationCheck:
    """The error in the log-likelihood of a `Fit`, or on typical and extreme draws of a posterior.

    The rule that was used is compared with a finer one or, where no quadrature is feasible, with
    `n_samples` importance samples. It warns only if `n_nodes="auto"` promised more than it gave.
    """
    rng, n_samples = generator(random_seed), check_samples(n_samples)
    if isinstance(result, BaseFit):
        if model is not None:
            raise ValueError("A Fit knows its own model. Leave model= out.")
        return _check_fit(result, rng, n_samples)
    from pmglmm.bayes.posteriors.accuracy import Logliks
    from pmglmm.bayes.posteriors.walk import Walk

    both = Logliks(read_posterior(result, model, "check_integration"))
    draws, n_typical = both.telling_draws()
    used, exact = zip(*both.at(draws, n_samples, Walk("", rng)), strict=True)
    return judge(both.integration, both.reference, used, exact, n_typical, both.promised)


def _check_fit(fit: BaseFit, rng: np.random.Generator, n_samples: int) -> IntegrationCheck:
    problem, estimate = fit._design.problem, fit._estimate
    if problem.response.cluster_weights is not None:
        raise ValueError(
            "check_integration does not take cluster_weights, on whose scale the error depends. "
            'Compare the estimates with those of n_nodes="auto", which checks itself.'
        )
    if estimate.fixed_effects is not None:
        raise ValueError('effects="fixed" has no integral to check. Fit with effects="random".')
    reference, options = Reference(problem.response, problem.terms, fit._family), estimate.options
    scale = estimate.parameters.scale(estimate.values)
    point = (problem.eta(estimate.part("coef")), scale, estimate.part("aux"))
    loglik = float(estimate.loglik)
    exact = Exact(loglik) if options.reml else reference(point, rng, n_samples)
    promised = options.n_nodes == "auto" and not (options.approximation or reference.is_random)
    return judge(estimate.integration, reference.description, [loglik], [exact], 1, promised)
