"""Likelihood-ratio tests between nested fits."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pmglmm.design import Design
from pmglmm.errors import ConvergenceWarning, warn
from pmglmm.estimation import dispatch
from pmglmm.estimation.fitted import Fitted
from pmglmm.likelihood.base import TOTAL_TOLERANCE
from pmglmm.problem import ClusterTerm
from pmglmm.stacking import first_block, is_stacked, stack_columns

SPAN_TOLERANCE = 1e-6  # the share of a column that may lie outside a span that holds it
NO_GAIN = 1e-6  # a statistic below this is zero, but for where the optimisers stopped
# Each first family is the second with a parameter on its boundary.
LIMITS = {("poisson", "negativebinomial")}
SPECIAL_CASES = {("gaussian", "mean_variance")}  # likewise, with a parameter inside its range


def criteria(fitted: Fitted) -> tuple[float, float]:
    """AIC, and BIC with each row counted as often as its weight."""
    n, deviance = fitted.estimate.n_parameters, -2 * float(fitted.estimate.loglik)
    return deviance + 2 * n, deviance + n * math.log(fitted.problem.response.total(1.0))


def _spans(columns: np.ndarray, wanted: np.ndarray) -> bool:
    basis = np.linalg.qr(columns)[0]
    outside = np.linalg.norm(wanted - basis @ (basis.T @ wanted), axis=0)
    return bool((outside <= SPAN_TOLERANCE * np.linalg.norm(wanted, axis=0)).all())


def _same_clusters(a: ClusterTerm, b: ClusterTerm) -> bool:
    return a.n_clusters == b.n_clusters == len(np.unique(a.codes * b.n_clusters + b.codes))


def _blocks(fitted: Fitted) -> list[tuple[ClusterTerm, np.ndarray]]:
    """Each set of effects that may be correlated, with its columns."""
    blocks = []
    for term in fitted.problem.terms:
        z = np.ones((len(term.codes), 1)) if term.z is None else term.z
        z = z.reshape(-1, term.n_effects)
        blocks += [(term, part) for part in ([z] if term.correlated else z.T[:, :, None])]
    return blocks


def _why_not_nested(small: Fitted, large: Fitted) -> str | None:
    a, b = first_block(small.problem), first_block(large.problem)
    names = [f.family.name.replace("bernoulli", "binomial") for f in (small, large)]
    same_family = names[0] == names[1] or tuple(names) in LIMITS | SPECIAL_CASES
    if not same_family or (small.family.link, small.mixing) != (large.family.link, large.mixing):
        return "their families, links or mixing differ"
    if small.estimate.n_parameters == large.estimate.n_parameters:
        return "they have as many parameters as each other"
    offsets = [np.zeros(a.n_rows) if p.offset is None else p.offset for p in (a, b)]
    columns = b.basis.apply(b.x)
    if (large.fixed or large.family.response_kind == "ordered") and b.basis.intercept is None:
        columns = np.column_stack([columns, np.ones(a.n_rows)])
    if not _spans(columns, np.column_stack([a.basis.apply(a.x), offsets[0] - offsets[1]])):
        return "the smaller has predictors or an offset that the larger lacks"
    if is_stacked(a.terms[0]) and not is_stacked(b.terms[0]):
        return "only the smaller has thresholds that differ between clusters"
    for term, z in _blocks(small):
        if is_stacked(b.terms[0]) and not is_stacked(term):  # as effects on the first predictor
            z = stack_columns(z, b.terms[0].n_effects, 1).reshape(-1, z.shape[1])
        if not any(_same_clusters(term, t) and _spans(other, z) for t, other in _blocks(large)):
            return f'the smaller has effects of "{term.factor}" that the larger lacks'
    return None


def _check_comparable(fits: Sequence[Fitted], designs: Sequence[Design]) -> None:
    for fit in fits:
        options = fit.estimate.options
        if fit.estimate.prior is not None or options.bias_correction or fit.robust:
            raise ValueError(
                "anova() compares maxima of the likelihood, so it takes no fit from fit_map(), "
                "from robust() or with a bias_correction. Use fit_ml(), or contrast()."
            )
    if len({(fit.estimate.method, fit.fixed) for fit in fits}) > 1:
        raise ValueError(
            'The log-likelihoods of ML, of REML and of effects="fixed" are different quantities. '
            "Fit every model in the same way."
        )
    labels = [d.index if d.kept is None else d.index[d.kept] for d in designs]
    first = vars(fits[0].problem.response)
    for fit, index in zip(fits, labels, strict=True):
        own = vars(fit.problem.response)
        if not (index.equals(labels[0]) and all(np.array_equal(own[k], first[k]) for k in own)):
            raise ValueError(
                f"The fits are to different rows, responses or weights ({len(labels[0]):,} and "
                f"{len(index):,} rows), so their likelihoods cannot be compared. Drop the rows "
                "with missing values first, and fit every model to that one frame."
            )


def _test(small: Fitted, large: Fitted) -> tuple[float, int, float, list[str]]:
    """On a boundary, the even mixture of χ² with df - 1 and df (Stram and Lee, 1994).

    That is exact for one new `sd`, and an upper bound for several (Kodde and Palm, 1986).
    """
    from scipy.special import chdtrc

    a, b = small.estimate, large.estimate
    statistic, df = 2 * (b.loglik - a.loglik), b.n_parameters - a.n_parameters
    notes = []
    if (a.options.n_nodes, a.options.approximation) != (
        b.options.n_nodes,
        b.options.approximation,
    ) or (a.integration.startswith("Laplace") != b.integration.startswith("Laplace")):
        notes.append("integrated differently")
    if statistic < -4 * TOTAL_TOLERANCE or not (a.converged and b.converged):
        warn(
            "A fit did not converge, or the larger model fits worse than the smaller, so the test "
            "is in doubt. See each fit's summary, and give all the same n_nodes.",
            ConvergenceWarning,
        )
    statistic = statistic if statistic > NO_GAIN else 0.0
    p = chdtrc(df, statistic)
    n_new = len(b.part("sd")) - len(a.part("sd")) + len(b.part("aux")) - len(a.part("aux"))
    n_new -= (small.family.name, large.family.name) in SPECIAL_CASES
    if n_new > 0:
        p = (p + (chdtrc(df - 1, statistic) if df > 1 else statistic == 0)) / 2
        notes.append("allows for the boundary" + ", conservatively" * (n_new > 1))
    return statistic, df, float(p), notes


def likelihood_ratios(fits: Sequence[Fitted], designs: Sequence[Design]) -> pd.DataFrame:
    """A row per fit, from the smallest, each tested against the one before."""
    _check_comparable(fits, designs)
    refitted = fits[0].estimate.method == "REML"
    if refitted:
        options = [replace(fit.estimate.options, reml=False) for fit in fits]
        fits = [
            replace(fit, estimate=dispatch.estimate(fit.problem, fit.family, ml))
            for fit, ml in zip(fits, options, strict=True)
        ]
    order, rows = sorted(range(len(fits)), key=lambda i: fits[i].estimate.n_parameters), []
    for before, i in zip([None, *order], order, strict=False):
        fit, test, notes = fits[i], [math.nan] * 3, ["refitted by ML"] * refitted
        if before is not None:
            if why := _why_not_nested(fits[before], fit):
                raise ValueError(
                    f'"{designs[before].formula}" is not nested in "{designs[i].formula}": {why}. '
                    "Compare them by their aic."
                )
            statistic, df, p, remarks = _test(fits[before], fit)
            test, notes = [statistic, df, p], notes + remarks
        size, loglik = fit.estimate.n_parameters, fit.estimate.loglik
        rows.append([size, loglik, *criteria(fit), *test, "; ".join(notes)])
    columns = ["n_parameters", "loglik", "aic", "bic", "statistic", "df", "p_value", "note"]
    return pd.DataFrame(rows, [designs[i].formula for i in order], columns)
