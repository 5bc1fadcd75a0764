"""Likelihood-ratio tests between nested fits."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import ConvergenceWarning, warn
from pmglmm.core.problem import Response
from pmglmm.design import Design
from pmglmm.families.mixing import get_mixing
from pmglmm.fitting import dispatch
from pmglmm.fitting.estimate import Estimate
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.nesting.containment import n_on_boundary, why_not_nested
from pmglmm.integration.base import TOTAL_TOLERANCE

NO_GAIN = 1e-6  # a statistic below this is zero, but for where the optimisers stopped


def criteria(fitted: Fitted) -> tuple[float, float]:
    """AIC, and BIC with each row counted as often as its weight."""
    fitted.problem.response.need_true_likelihood("An information criterion")
    n, deviance = fitted.estimate.n_parameters, -2 * float(fitted.estimate.loglik)
    return deviance + 2 * n, deviance + n * math.log(fitted.problem.response.total(1.0))


def by_ml(fitted: Fitted) -> Fitted:
    """The fit itself, or if it is by REML the same model fitted again."""
    if not fitted.estimate.options.reml:
        return fitted
    options = replace(fitted.estimate.options, reml=False)
    return replace(fitted, estimate=dispatch.estimate(fitted.problem, fitted.family, options))


def _arrays(response: Response) -> dict[str, Any]:
    return {"y": response.y, "weights": response.weights, **response.columns}


def check_comparable(fits: Sequence[Fitted], designs: Sequence[Design], what: str) -> None:
    for fit in fits:
        fit.problem.response.need_true_likelihood(what)
        options = fit.estimate.options
        if fit.estimate.prior is not None or options.bias_correction or fit.robust:
            raise ValueError(
                f"{what} compares maxima of the likelihood, so it takes no fit from fit_map(), "
                "from robust() or with a bias_correction. Use fit_ml(), or contrast()."
            )
    if len({(fit.estimate.method, fit.fixed) for fit in fits}) > 1:
        raise ValueError(
            'The log-likelihoods of ML, of REML and of effects="fixed" are different quantities. '
            "Fit every model in the same way."
        )
    labels = [d.index if d.kept is None else d.index[d.kept] for d in designs]
    first = _arrays(fits[0].problem.response)
    for fit, index in zip(fits, labels, strict=True):
        own = _arrays(fit.problem.response)
        same = own.keys() == first.keys() and all(np.array_equal(own[k], first[k]) for k in own)
        if not (same and index.equals(labels[0])):
            raise ValueError(
                f"The fits are to different rows, responses or weights ({len(labels[0]):,} and "
                f"{len(index):,} rows), so their likelihoods cannot be compared. Drop the rows "
                "with missing values first, and fit every model to that one frame."
            )


def _integrated_differently(a: Estimate, b: Estimate) -> bool:
    if a.exact and b.exact:
        return False
    return len({(one.options.n_nodes, one.options.approximation, one.exact) for one in (a, b)}) > 1


def _labels(fits: Sequence[Fitted], designs: Sequence[Design]) -> list[str]:
    """The formulas, with the family wherever one formula is fitted with several."""
    pairs = []
    for fit, design in zip(fits, designs, strict=True):
        family = fit.family
        spelling = family.spelling if family.makes_predictors else family.name
        pairs.append((design.formula, family.residual or spelling))
    n_families = Counter(formula for formula, _ in set(pairs))
    return [
        f"{formula} [{family}]" if n_families[formula] > 1 else formula for formula, family in pairs
    ]


def _test(small: Fitted, large: Fitted) -> tuple[float, int, float, list[str]]:
    """On a boundary, the even mixture of χ² with df - 1 and df (Stram and Lee, 1994).

    That is exact for one new `sd`, and an upper bound for several (Kodde and Palm, 1986).
    """
    from scipy.special import chdtrc

    if not small.problem.terms and math.isinf(get_mixing(large.mixing).variance):
        raise ValueError(
            "The mixture of χ² distributions that tests an sd needs effects with a finite "
            f'variance, which mixing="{large.mixing}" lacks. Use '
            'Model.test_clustering(method="bootstrap").'
        )
    a, b = small.estimate, large.estimate
    statistic, df = 2 * (b.loglik - a.loglik), b.n_identified - a.n_identified
    notes = []
    if a.n_redundant or b.n_redundant:
        notes.append("df counts only what is identified")
    if small.problem.terms and _integrated_differently(a, b):
        notes.append("integrated differently")
    if statistic < -4 * TOTAL_TOLERANCE or not (a.converged and b.converged):
        warn(
            "A fit did not converge, or the larger model fits worse than the smaller, so the test "
            "is in doubt. See each fit's summary, and give all the same n_nodes.",
            ConvergenceWarning,
        )
    statistic = statistic if statistic > NO_GAIN else 0.0
    p = chdtrc(df, statistic)
    if n_new := n_on_boundary(small, large):
        p = (p + (chdtrc(df - 1, statistic) if df > 1 else statistic == 0)) / 2
        notes.append("allows for the boundary" + ", conservatively" * (n_new > 1))
    return statistic, df, float(p), notes


def likelihood_ratios(fits: Sequence[Fitted], designs: Sequence[Design]) -> pd.DataFrame:
    """A row per fit, from the smallest, each tested against the one before."""
    check_comparable(fits, designs, "anova()")
    labels = _labels(fits, designs)
    refitted = fits[0].estimate.method == "REML"
    fits = [by_ml(fit) for fit in fits]
    order, rows = sorted(range(len(fits)), key=lambda i: fits[i].estimate.n_identified), []
    for before, i in zip([None, *order], order, strict=False):
        fit, test, notes = fits[i], [math.nan] * 3, ["refitted by ML"] * refitted
        if before is not None:
            if why := why_not_nested(fits[before], fit):
                raise ValueError(
                    f'"{labels[before]}" is not nested in "{labels[i]}": {why}. '
                    "Compare them by their aic."
                )
            statistic, df, p, remarks = _test(fits[before], fit)
            test, notes = [statistic, df, p], notes + remarks
        size, loglik = fit.estimate.n_parameters, fit.estimate.loglik
        rows.append([size, loglik, *criteria(fit), *test, "; ".join(notes)])
    columns = ["n_parameters", "loglik", "aic", "bic", "statistic", "df", "p_value", "note"]
    return pd.DataFrame(rows, [labels[i] for i in order], columns)
