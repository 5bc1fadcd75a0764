"""Simulations from a fit: new responses, and the power of a planned study."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from pmglmm.core.basis import find_basis
from pmglmm.core.errors import check_choice
from pmglmm.core.problem import Problem
from pmglmm.design import Design, NewRows
from pmglmm.design.frames.text import listed
from pmglmm.design.scenarios import planned_rows
from pmglmm.fitting.optimisation.coordinates import natural_bounds
from pmglmm.inference.fitted import Fitted, check_share, two_sided
from pmglmm.inference.prediction.rows import Given
from pmglmm.inference.simulation.refits import refits, unweighted
from pmglmm.inference.simulation.responses import Responses
from pmglmm.parallel.workers import Workers, check_replicates, generator


def _new_rows(fitted: Fitted, design: Design, new_data: Any, given: str) -> NewRows:
    if given == "population":
        rows = planned_rows(design, new_data)
    else:
        rows = design.encode(new_data, clusters=given == "cluster")
    if given == "cluster" and any((term.codes < 0).any() for term in rows.terms):
        raise ValueError(
            'new_data has clusters that were not fitted, so given="cluster" has no effects for '
            'them. Use given="population", which draws new ones.'
        )
    design.need_columns(rows, "A simulation")
    return rows


def simulate(
    fitted: Fitted,
    design: Design,
    new_data: Any,
    given: str,
    n_replicates: int,
    random_seed: Any,
    progressbar: bool,
    *,
    n_threads: int | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    workers = Workers(n_threads, executor, progressbar)
    check_choice("given", given, get_args(Given))
    if given != "cluster":
        fitted.need_random("Simulating new clusters", 'Use given="cluster".')
    new = None if new_data is None else _new_rows(fitted, design, new_data, given)
    rows, owner = (fitted.problem, design) if new is None else (new, new)
    count = check_replicates(n_replicates, len(owner.index))
    responses, rng = Responses(fitted, rows, given), generator(random_seed)
    batches = workers.replicate(responses.columns, count, responses.batch_size, rng, "Simulating")
    frame = owner.align(np.hstack(list(batches)), "replicate")
    if fitted.family.has_categories:
        kind = pd.CategoricalDtype(design.response_levels, fitted.family.ordered)
        codes = frame.fillna(-1).astype(int)
        frame = codes.apply(lambda column: pd.Categorical.from_codes(column, dtype=kind))
    return frame


def _planned_values(fitted: Fitted, changed: Mapping[str, float]) -> np.ndarray:
    values, parameters = fitted.estimate.values.copy(), fitted.estimate.parameters
    lower, upper = natural_bounds(parameters)
    for name, value in changed.items():
        places = np.array(fitted.select([name]), dtype=int)
        values[places] = value
        found = values[places]
        if not (np.isfinite(found) & (lower[places] <= found) & (found <= upper[places])).all():
            raise ValueError(f'values gives {value!r} for "{name}", which is outside its range.')
    for term, places in parameters.term_places():
        variances, sd = term.matrix(values[places]).diagonal(), values[places[: term.n_sizes]]
        if term.pairs and not np.allclose(np.sqrt(variances), sd, atol=0):
            raise ValueError(
                f'No effects of "{term.factor}" can have the correlations in values. Weaken them.'
            )
    return values


def _planned_problem(fitted: Fitted, design: Design, new_data: Any) -> Problem:
    if new_data is None:
        return unweighted(fitted.problem)
    rows, predictors = _new_rows(fitted, design, new_data, "population"), []
    for predictor in rows.predictors:
        basis, kept = find_basis(predictor.x, predictor.basis.intercept)
        if not kept.all():
            raise ValueError(
                f"In new_data, {listed(np.array(predictor.coef_names)[~kept])} is constant or a "
                "combination of other columns, so it could not be estimated. Vary every predictor "
                "in the planned design."
            )
        predictors.append(replace(predictor, basis=basis))
    return Problem(rows.response, rows.terms, tuple(predictors))


def _p_values(refit: Fitted) -> np.ndarray:
    n, estimate = len(refit.problem.coef_names), refit.estimate
    statistic = estimate.values[:n] / np.sqrt(estimate.covariance.diagonal()[:n])
    return two_sided(statistic, refit.df(np.eye(n)))


def power(
    fitted: Fitted,
    design: Design,
    new_data: Any,
    changed: Mapping[str, float],
    alpha: float,
    n_replicates: int,
    random_seed: Any,
    progressbar: bool,
    *,
    n_threads: int | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    """The share of simulated studies whose Wald test rejects. A failed fit rejects nothing."""
    fitted.need_random("Simulating a study")
    if fitted.estimate.prior is not None:
        raise ValueError("Power is that of a test, and a MAP fit has none. Use fit_ml().")
    alpha, values = check_share("alpha", alpha), _planned_values(fitted, changed)
    problem = _planned_problem(fitted, design, new_data)
    workers, n = Workers(n_threads, executor, progressbar), len(problem.coef_names)
    p_values = refits(fitted, problem, _p_values, n_replicates, random_seed, workers, values)
    share = np.count_nonzero(p_values < alpha, axis=0) / n_replicates
    table = {"coef": values[:n], "power": share, "se": np.sqrt(share * (1 - share) / n_replicates)}
    return pd.DataFrame(table, list(problem.coef_names))
