"""Confidence intervals for the parameters: Wald, profile and bootstrap."""

from collections.abc import Iterable
from functools import partial
from itertools import product
from operator import attrgetter
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from pmglmm.core.errors import check_choice
from pmglmm.fitting.optimisation.coordinates import natural_bounds
from pmglmm.inference.fitted import Fitted, check_share, critical_value
from pmglmm.inference.profile import Profile
from pmglmm.inference.simulation.refits import refits, unweighted
from pmglmm.parallel.threads import using_threads
from pmglmm.parallel.workers import Workers, progress

Method = Literal["auto", "wald", "profile", "bootstrap"]
PATIENCE = 1.0  # seconds of profiling before a bar shows


def wald_limits(fitted: Fitted, level: float) -> np.ndarray:
    """Two rows. A bounded value's interval is made on the log or the log-odds scale."""
    estimate, coef = fitted.estimate, fitted.estimate.parameters.slices["coef"]
    values, df = estimate.values, np.full(len(estimate.values), np.inf)
    df[coef] = fitted.df(np.eye(coef.stop))
    move = np.outer([-1, 1], critical_value(level, df) * np.sqrt(estimate.covariance.diagonal()))
    lower, upper = natural_bounds(estimate.parameters)
    with np.errstate(all="ignore"):
        below, above = values - lower, upper - values
        by_log = lower + below * np.exp(move / below)
        odds_against = above / below * np.exp(-move * (1 / below + 1 / above))
        by_odds = lower + (upper - lower) / (1 + odds_against)
    return np.where(
        np.isfinite(upper), by_odds, np.where(np.isfinite(lower), by_log, values + move)
    )


def confint(
    fitted: Fitted,
    parameters: str | Iterable[str] | None,
    method: str,
    level: float,
    n_replicates: int,
    random_seed: Any,
    progressbar: bool,
    *,
    n_threads: int | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    check_choice("method", method, get_args(Method))
    workers = Workers(n_threads, executor, progressbar)
    estimate, level = fitted.estimate, check_share("level", level)
    places = list(range(len(estimate.values))) if parameters is None else fitted.select(parameters)
    if method not in ("auto", "wald"):
        fitted.problem.response.need_true_likelihood(f'method="{method}"')
    if fitted.robust and method not in ("auto", "wald"):
        raise ValueError(
            f'method="{method}" relies on the model, which robust() does not. Use method="wald", '
            "or the fit from before robust()."
        )
    limits = wald_limits(fitted, level)
    methods = dict.fromkeys(places, "wald" if method == "auto" else method)
    if method == "auto" and not (fitted.robust or estimate.options.approximation):
        methods |= {i: "profile" for i in fitted.select(["sd", "corr"]) if i in methods}

    if profiled := [i for i in places if methods[i] == "profile"]:
        root, bar = float(critical_value(level)), ("Profiling", 2 * len(profiled), progressbar)
        with using_threads(n_threads), progress(*bar, PATIENCE) as advance:
            profile = Profile(fitted, partial(advance, ()))
            for i, side in product(profiled, (0, 1)):
                limits[side, i] = profile.limit(i, 2 * side - 1, root)
                advance([i])
        methods |= dict.fromkeys(profiled, "profile" + " (ML)" * (estimate.method == "REML"))
    if method == "bootstrap":
        fitted.need_random("The bootstrap", 'Use method="wald".')
        problem, read = unweighted(fitted.problem), attrgetter("estimate.values")
        draws = pd.DataFrame(refits(fitted, problem, read, n_replicates, random_seed, workers))
        # No interpolation, since a family's parameter may be infinite.
        limits = draws.quantile(
            [(1 - level) / 2, (1 + level) / 2], interpolation="nearest"
        ).to_numpy()

    limits = np.where(np.isin(range(limits.shape[1]), [*estimate.unidentified]), np.nan, limits)
    table = {"estimate": estimate.values, "lower": limits[0], "upper": limits[1]}
    frame = pd.DataFrame(table, estimate.parameters.full_labels).iloc[places]
    return frame.assign(method=list(methods.values()))
