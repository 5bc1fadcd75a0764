"""New responses from a fit, and the refits to them that the bootstrap and power rest on."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from pmglmm.basis import find_basis
from pmglmm.design import Design, NewRows
from pmglmm.design.limits import check_size
from pmglmm.design.scenarios import planned_rows
from pmglmm.design.text import listed
from pmglmm.errors import ConvergenceWarning, check_choice, check_count, warn
from pmglmm.estimation import dispatch
from pmglmm.estimation.coordinates import natural_bounds
from pmglmm.estimation.fitted import Fitted, check_share, two_sided, with_progress
from pmglmm.estimation.means import add_effects
from pmglmm.estimation.prediction import Given, locate
from pmglmm.mixing import get_mixing
from pmglmm.problem import Problem, Response
from pmglmm.stacking import BlockBasis, first_block, n_blocks

MOST_CELLS = 1_000_000_000  # rows times replicates: 8 GB
NOTABLE_FAILURES = 0.025  # a share of refits that could move a limit of a 95% interval


def draw_responses(
    fitted: Fitted,
    rows: Problem | NewRows,
    given: str,
    rng: np.random.Generator,
    values: np.ndarray | None = None,
) -> Iterator[np.ndarray]:
    """Responses for the rows, without end. Under "population", each has new effects."""
    values = fitted.estimate.values if values is None else values
    trials = rows.response.trials if isinstance(rows, Problem) else rows.trials
    eta = locate(fitted, rows, "cluster" if given == "cluster" else "typical", values)[0]
    typical = fitted.eta(values, rows)
    choleskys, sample = fitted.choleskys(values), get_mixing(fitted.mixing).sample
    while True:
        whole = eta
        if given == "population":
            effects = [
                sample(rng, (term.n_clusters, term.n_effects)) @ factor.T
                for term, factor in zip(rows.terms, choleskys, strict=True)
            ]
            whole = add_effects(eta, rows.terms, effects)
        yield fitted.family.given(whole - typical).sample(rng, trials, whole, fitted.aux(values))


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
    if rows.trials is None and fitted.problem.response.trials is not None:
        raise ValueError(
            f'new_data does not say how many trials each row has. Give it the columns of "'
            f'{design.response_name}", or of the weights: only the total of trials matters.'
        )
    return rows


def simulate(
    fitted: Fitted, design: Design, new_data: Any, given: str, n_replicates: int, random_seed: Any
) -> pd.DataFrame:
    check_choice("given", given, get_args(Given))
    if given != "cluster":
        fitted.need_random("Simulating new clusters", 'Use given="cluster".')
    new = None if new_data is None else _new_rows(fitted, design, new_data, given)
    rows, owner = (fitted.problem, design) if new is None else (new, new)
    count = check_count("n_replicates", n_replicates, most=MOST_CELLS // max(len(rows.x), 1))
    draws = draw_responses(fitted, rows, given, np.random.default_rng(random_seed))
    frame = owner.align(np.column_stack([next(draws) for _ in range(count)]), "replicate")
    if fitted.family.response_kind in ("ordered", "categories"):
        kind = pd.CategoricalDtype(design.response_levels, fitted.family.response_kind == "ordered")
        codes = frame.fillna(-1).astype(int)
        frame = codes.apply(lambda column: pd.Categorical.from_codes(column, dtype=kind))
    return frame


def unweighted(problem: Problem) -> Problem:
    """Each row as often as its weight says, since each copy would have a response of its own."""
    y, trials, weights = problem.response.y, problem.response.trials, problem.response.weights
    if weights is None:
        return problem
    if (weights != np.round(weights)).any():
        raise ValueError(
            "Refitting to simulated data needs weights that count rows, but some are not whole "
            "numbers. Use Wald or profile intervals, or robust()."
        )
    check_size(int(weights.sum()), {"the weights": max(problem.x[0].size, 1)})
    rows = np.repeat(np.arange(len(y)), weights.astype(np.int64))

    def repeated(values: np.ndarray | None) -> Any:
        return None if values is None else values[rows]

    terms = tuple(replace(t, codes=t.codes[rows], z=repeated(t.z)) for t in problem.terms)
    response, offset = Response(y[rows], repeated(trials)), repeated(problem.offset)
    return replace(problem, response=response, terms=terms, x=problem.x[rows], offset=offset)


def refits(
    fitted: Fitted,
    problem: Problem,
    n_replicates: int,
    random_seed: Any,
    progressbar: bool,
    values: np.ndarray | None = None,
) -> Iterator[Fitted]:
    """Fits to responses simulated for `problem`, less those that failed, which it counts."""
    count, estimate = check_count("n_replicates", n_replicates), fitted.estimate
    draws = draw_responses(
        fitted, problem, "population", np.random.default_rng(random_seed), values
    )
    n_failed = n_infinite = 0
    for _ in with_progress(range(count), "Refitting", progressbar):
        new = replace(problem, response=replace(problem.response, y=next(draws).astype(float)))
        found = dispatch.estimate(new, fitted.family, estimate.options, estimate.prior)
        if any(doubt.category is ConvergenceWarning for doubt in found.doubts):
            n_failed += 1
        else:
            n_infinite += not found.converged
            yield Fitted(new, fitted.family, found)
    if n_failed == count:
        raise ValueError("No fit to the simulated data converged. Simplify the model.")
    if n_failed + n_infinite > NOTABLE_FAILURES * count:
        warn(
            f"Of {count:,} fits to simulated data, {n_failed:,} did not converge, and "
            f"{n_infinite:,} had an infinite estimate, as from separation. The data are too sparse "
            "for this model: simplify it, or use a prior.",
            ConvergenceWarning,
        )


def _planned_values(fitted: Fitted, changed: Mapping[str, float]) -> np.ndarray:
    values, parameters = fitted.estimate.values.copy(), fitted.estimate.parameters
    lower, upper = natural_bounds(parameters)
    for name, value in changed.items():
        places = np.array(fitted.select([name]), dtype=int)
        values[places] = value
        found = values[places]
        if not (np.isfinite(found) & (lower[places] <= found) & (found <= upper[places])).all():
            raise ValueError(f'values gives {value!r} for "{name}", which is outside its range.')
    for (term, places), factor in zip(
        parameters.term_places(), fitted.choleskys(values), strict=True
    ):
        if not np.allclose(
            np.linalg.norm(factor, axis=1), values[places[: len(term.names)]], atol=0
        ):
            raise ValueError(
                f'No effects of "{term.factor}" can have the correlations in values. Weaken them.'
            )
    return values


def _planned_problem(fitted: Fitted, design: Design, new_data: Any) -> Problem:
    if new_data is None:
        return unweighted(fitted.problem)
    rows, names = _new_rows(fitted, design, new_data, "population"), fitted.problem.coef_names
    response = Response(np.zeros(len(rows.x)), rows.trials)
    problem = Problem(response, rows.terms, rows.x, names, fitted.problem.basis, rows.offset)
    block = first_block(problem)
    basis, kept = find_basis(block.x, block.basis.intercept)
    if not kept.all():
        raise ValueError(
            f"In new_data, {listed(np.array(block.coef_names)[~kept])} is constant or a "
            "combination of other columns, so it could not be estimated. Vary every predictor in "
            "the planned design."
        )
    if isinstance(problem.basis, BlockBasis):
        basis = BlockBasis.of(basis, n_blocks(problem))
    return replace(problem, basis=basis)


def power(
    fitted: Fitted,
    design: Design,
    new_data: Any,
    changed: Mapping[str, float],
    alpha: float,
    n_replicates: int,
    random_seed: Any,
    progressbar: bool,
) -> pd.DataFrame:
    """The share of simulated studies whose Wald test rejects. A failed fit rejects nothing."""
    fitted.need_random("Simulating a study")
    if fitted.estimate.prior is not None:
        raise ValueError("Power is that of a test, and a MAP fit has none. Use fit_ml().")
    alpha, values = check_share("alpha", alpha), _planned_values(fitted, changed)
    problem = _planned_problem(fitted, design, new_data)
    n = len(problem.coef_names)
    share = np.zeros(n)
    for refit in refits(fitted, problem, n_replicates, random_seed, progressbar, values):
        statistic = refit.estimate.values[:n] / np.sqrt(refit.estimate.covariance.diagonal()[:n])
        share += two_sided(statistic, refit.df(np.eye(n))) < alpha
    share /= n_replicates
    table = {"coef": values[:n], "power": share, "se": np.sqrt(share * (1 - share) / n_replicates)}
    return pd.DataFrame(table, list(problem.coef_names))
