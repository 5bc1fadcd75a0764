"""The power of each coefficient's test, in simulated studies."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from pmglmm.core.errors import AccuracyWarning, check_choice, warn
from pmglmm.core.problem import INTERCEPT, Problem
from pmglmm.design import Design
from pmglmm.inference.fitted import Fitted, check_share, two_sided
from pmglmm.inference.simulation.plans import planned_problem, planned_values, problems_by_size
from pmglmm.inference.simulation.refits import refits
from pmglmm.inference.small_sample.between_within import small_sample_test, wald_size
from pmglmm.parallel.workers import Workers, generator

PowerTest = Literal["wald", "small_sample"]

LIBERAL = 1.5  # times alpha: the size above which a test is usually said not to hold it
BEYOND_CHANCE = 1e-3  # the p-value at which so many false rejections are blamed on the test


@dataclass(frozen=True)
class Study:
    """The arguments of `power` that say what to simulate."""

    new_data: Any
    values: Mapping[str, Any]
    sizes: Any
    test: str
    alpha: float
    n_replicates: int


def _p_values(test: str, refit: Fitted) -> np.ndarray:
    rows = np.eye(len(refit.problem.coef_names))
    if test == "small_sample":
        return np.array([one.p_value for one in map(small_sample_test(refit), rows[:, None])])
    value, se, df = refit.combine(rows)
    return two_sided(value / se, df)


def _doubt_size(fitted: Fitted, table: pd.DataFrame, study: Study, where: str) -> None:
    """From the false rejections where a coefficient is zero, or else from the design."""
    from scipy.special import bdtrc

    alpha, n, wald = study.alpha, study.n_replicates, study.test == "wald"
    beyond_chance = bdtrc(np.rint(table.power * n) - 1, n, alpha) < BEYOND_CHANCE
    size = table.power[(table.coef == 0) & beyond_chance & (table.power > LIBERAL * alpha)]
    evidence = "it rejected"
    if size.empty and wald:
        size, evidence = pd.Series(wald_size(fitted, alpha), table.index), "it can reject"
        size = size[(size > LIBERAL * alpha) & ((size.index != INTERCEPT) | (len(size) == 1))]
    if size.empty:
        return
    remedy = 'Use test="small_sample".' if wald else "Plan more clusters, or a simpler model."
    warn(
        f'The test of "{size.idxmax()}"{where} does not hold its size: {evidence} '
        f"{size.max():.1%} of true nulls at alpha={alpha:g}, so its power is overstated. {remedy}",
        AccuracyWarning,
    )


def _simulate(
    fitted: Fitted, problem: Problem, values: np.ndarray, study: Study, rng: Any, workers: Workers
) -> pd.DataFrame:
    """A failed fit rejects nothing."""
    count, read = study.n_replicates, partial(_p_values, study.test)
    p_values = refits(fitted, problem, read, count, rng, workers, values)
    share = np.count_nonzero(p_values < study.alpha, axis=0) / count
    se = np.sqrt(share * (1 - share) / count)
    table = {"coef": values[: len(share)], "power": share, "se": se}
    return pd.DataFrame(table, list(problem.coef_names))


def power(
    fitted: Fitted, design: Design, study: Study, random_seed: Any, workers: Workers
) -> pd.DataFrame:
    fitted.need_random("Simulating a study")
    if fitted.estimate.prior is not None:
        raise ValueError("Power is that of a test, and a MAP fit has none. Use fit_ml().")
    check_choice("test", study.test, get_args(PowerTest))
    check_share("alpha", study.alpha)
    if study.test == "small_sample" and fitted.family.linear and fitted.mixing == "normal":
        options = replace(fitted.estimate.options, reml=True)
        fitted = replace(fitted, estimate=replace(fitted.estimate, options=options))
    values, rng = planned_values(fitted, study.values), generator(random_seed)
    if study.sizes is not None or callable(study.new_data):
        problems = problems_by_size(fitted, design, study.new_data, study.sizes)
    else:
        problems = {None: planned_problem(fitted, design, study.new_data)}
    tables = {}
    for size, problem in problems.items():
        tables[size] = _simulate(fitted, problem, values, study, rng, workers)
        where = "" if size is None else f" with sizes={size}"
        _doubt_size(replace(fitted, problem=problem), tables[size], study, where)
    return tables[None] if study.sizes is None else pd.concat(tables, names=["size", "term"])
