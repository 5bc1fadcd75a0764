"""Fits that need not be nested, ranked by their information criteria."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import AccuracyWarning, ConvergenceWarning, warn
from pmglmm.design import Design
from pmglmm.design.frames.text import listed
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.nesting import ratios


def _share_restricted_likelihood(fits: Sequence[Fitted]) -> bool:
    """REML's is that of the residuals, so it compares only fits that have the same design."""
    return all(fit.estimate.method == "REML" for fit in fits) and all(
        np.array_equal(fit.problem.predictors[0].x, fits[0].problem.predictors[0].x) for fit in fits
    )


def criteria_table(names: list[Any], fits: list[Fitted], designs: list[Design]) -> pd.DataFrame:
    if len({fit.family.discrete for fit in fits}) > 1:
        raise ValueError(
            "Some families give a probability and others a density, whose size depends on the "
            "response's unit. Compare families for counts, or families for measurements."
        )
    if not _share_restricted_likelihood(fits):
        fits = [ratios.by_ml(fit) for fit in fits]
    ratios.check_comparable(fits, designs, "compare_fits()")
    failed = [name for name, fit in zip(names, fits, strict=True) if not fit.estimate.converged]
    if failed:
        warn(
            f"{listed(failed)} did not reach a finite maximum, so the ranking is in doubt. See "
            "each fit's summary.",
            ConvergenceWarning,
        )
    if len({fit.estimate.options.n_nodes for fit in fits if fit.problem.terms}) > 1:
        warn(
            "The fits have different n_nodes, so errors of integration may decide the ranking. "
            "Give all the same.",
            AccuracyWarning,
        )
    rows = [(fit.estimate.method, fit.estimate.n_parameters, fit.estimate.loglik) for fit in fits]
    table = pd.DataFrame(rows, names, ["method", "n_parameters", "loglik"])
    criteria = pd.DataFrame(map(ratios.criteria, fits), names, ["aic", "bic"])
    for name, values in criteria.items():
        delta = values - values.min()
        table[name], table[f"delta_{name}"] = values, delta
        table[f"{name}_weight"] = np.exp(-delta / 2) / np.exp(-delta / 2).sum()
    return table.sort_values("aic", kind="stable")
