"""Hausman's test of random effects, in the regression form of Mundlak (1978).

Random effects assume that a cluster's effect is unrelated to its predictors. With the clusters'
means of the predictors added to the model, the coefficients rest on differences within clusters,
as those of fixed effects do, and the means' own coefficients are zero if the assumption holds.
No intercept is estimated, so neither fit has the bias of small clusters.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pmglmm.core.basis import find_basis
from pmglmm.core.errors import warn
from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.fitting.dispatch import estimate
from pmglmm.fitting.estimate import Estimate, Options
from pmglmm.fitting.fixed.within import WITHIN_TOLERANCE, column_spreads, within_clusters
from pmglmm.inference.hypotheses.ratio import serious_doubts
from pmglmm.inference.hypotheses.verdict import Verdict
from pmglmm.integration.choice import NodeChoice
from pmglmm.integration.fixed.integrator import lone_intercept

FEW_CLUSTERS = 10  # per coefficient between clusters; with fewer, χ² rejects too often


@dataclass(frozen=True, repr=False, eq=False)
class HausmanTest(Verdict):
    """What `Model.test_effects` returns.

    Attributes
    ----------
    statistic, df
        Twice the log-likelihood that the clusters' means gain, and the number of those means.
    p_value
        A small one says that the cluster effects are related to the predictors.
    """

    df: int
    _table: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        """The coefficients from `within` clusters alone and under `random` effects, with errors."""
        return self._table.copy()

    def _facts(self) -> list[str]:
        return [
            f"Statistic: {self.statistic:.4f} on {self.df} df",
            f"  p-value: {self.p_value:.4g}",
            "",
            *self._table.to_string(float_format="{:.4g}".format).splitlines(),
        ]


def hausman_test(problem: Problem, family: Family, *, n_nodes: NodeChoice = "auto") -> HausmanTest:
    """The likelihood ratio of the model with the clusters' means to the model without them."""
    from scipy.special import chdtrc

    if family.makes_predictors or any(any(term.predictor_of_effects) for term in problem.terms):
        family.need_one_predictor("test_effects")
    term = lone_intercept(problem.terms, "test_effects")
    first = replace(problem, predictors=problem.predictors[:1])
    varying = within_clusters(first, np.ones(term.n_clusters, dtype=bool)).kept
    if not len(varying):
        raise ValueError(
            f"test_effects compares the coefficients of predictors that vary within the clusters "
            f"of {term.factor}, and this model has none. Add one, or use test_clustering()."
        )
    with_means = _with_means(first, family, varying)
    wider = replace(problem, predictors=with_means.predictors + problem.predictors[1:])
    df = len(wider.coef_names) - len(problem.coef_names)
    random = estimate(problem, family, Options(n_nodes))
    within = estimate(wider, family, Options(n_nodes)) if df else random
    statistic = max(2 * float(within.loglik - random.loglik), 0.0)
    p_value = float(chdtrc(df, statistic)) if df else 1.0

    notes = [
        "A small p-value says that the effects are related to the predictors, which biases the "
        "random-effects coefficients. Neither column has the bias of fixed effects in small "
        "clusters."
        if df
        else "The predictors that vary within clusters do not differ between them in their means, "
        "so the two estimates agree by design, and there is nothing to test."
    ]
    doubts = serious_doubts(random) + serious_doubts(within)
    n_between = len(with_means.coef_names) - len(varying)
    if df and term.n_clusters < FEW_CLUSTERS * n_between:
        notes.append(
            f"With only {term.n_clusters} clusters for {n_between} coefficients between them, the "
            "p-value tends to be too small."
        )
    for doubt in dict.fromkeys(doubts):
        warn(*doubt)
        notes.append(f"Warning: {doubt.message}")
    table = pd.DataFrame(
        _columns("within", within, varying) | _columns("random", random, varying),
        [problem.coef_names[j] for j in varying],
    )
    heading = f"Hausman-type test of random against fixed effects of {term.factor}"
    return HausmanTest(statistic, p_value, heading, tuple(notes), df, table)


def _columns(name: str, fit: Estimate, places: np.ndarray) -> dict[str, np.ndarray]:
    return {name: fit.values[places], f"{name}_se": np.sqrt(fit.covariance.diagonal()[places])}


def _with_means(problem: Problem, family: Family, varying: np.ndarray) -> Problem:
    """The problem with those clusters' means of the columns `varying` that say something new."""
    codes, weights = problem.terms[0].codes, problem.response.weights
    weights = np.ones(problem.n_rows) if weights is None else weights
    weights = weights * family.size(**problem.response.columns)  # as for rows of their own
    sizes, spreads = np.bincount(codes, weights), column_spreads(problem)
    columns, names = list(problem.x.T), list(problem.coef_names)
    for j in varying:
        centred = problem.x[:, j] - np.average(problem.x[:, j], weights=weights)
        means = np.bincount(codes, weights * centred) / sizes
        if means.std() > WITHIN_TOLERANCE * spreads[j]:
            columns.append(means[codes])
            names.append(f"mean({names[j]})")
    x = np.array(columns).T
    basis, kept = find_basis(x, problem.basis.intercept)
    names = [name for name, stays in zip(names, kept, strict=True) if stays]
    return problem.with_design(
        x=np.asfortranarray(x[:, kept]), coef_names=tuple(names), basis=basis
    )
