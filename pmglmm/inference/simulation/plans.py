"""A planned study: its true values, and its rows at each size."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pmglmm.core.errors import check_choice, check_count
from pmglmm.core.limits import check_size
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import ClusterTerm, Problem, need_clusters
from pmglmm.design import Design
from pmglmm.design.frames.text import listed
from pmglmm.design.scenarios import planned_rows
from pmglmm.families import Family
from pmglmm.fitting.estimate import Estimate
from pmglmm.fitting.optimisation.coordinates import natural_bounds
from pmglmm.inference.altered import regrouped, with_new_bases
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.prediction.averages import lies_within
from pmglmm.inference.simulation.refits import MOST_REPEATED, unweighted


def unfitted(problem: Problem, family: Family) -> Fitted:
    """In place of a pilot fit: one that knows no value."""
    parameters = Parameters.of(problem, family.aux)
    n = parameters.size
    values, covariance = np.full(n, np.nan), np.full((n, n), np.nan)
    return Fitted(
        problem, family, Estimate("ML", parameters, values, covariance, np.nan, n, True, "")
    )


def planned_values(fitted: Fitted, changed: Mapping[str, Any]) -> np.ndarray:
    values, parameters = fitted.estimate.values.copy(), fitted.estimate.parameters
    if not isinstance(changed, Mapping):
        raise ValueError('values must be a dict by parameter, such as {"age": 0.2, "sd": 1}.')
    lower, upper = natural_bounds(parameters)
    for name, value in changed.items():
        places = np.array(fitted.select([name]), dtype=int)
        try:
            values[places] = value
        except (TypeError, ValueError):
            raise ValueError(
                f'values gives {value!r} for "{name}". Give a number, or one for each of '
                f"{listed(np.array(parameters.full_labels)[places])}."
            ) from None
        found = values[places]
        if not (np.isfinite(found) & (lower[places] <= found) & (found <= upper[places])).all():
            raise ValueError(f'values gives {value!r} for "{name}", which is outside its range.')
    if np.isnan(fitted.estimate.values).all() and np.isnan(values).any():
        raise ValueError(
            f"values lacks {listed(np.array(parameters.full_labels)[np.isnan(values)], 12)}. "
            'Without a pilot fit, state every parameter. A group sets several, as in {"corr": 0}.'
        )
    _check_together(fitted, values)
    return values


def _check_together(fitted: Fitted, values: np.ndarray) -> None:
    parameters = fitted.estimate.parameters
    for term, places in parameters.term_places():
        variances, sd = term.matrix(values[places]).diagonal(), values[places[: term.n_sizes]]
        if term.pairs and not np.allclose(np.sqrt(variances), sd, atol=0):
            raise ValueError(
                f'No effects of "{term.factor}" can have the correlations in values. Weaken them.'
            )
    for aux in parameters.aux:
        if aux.support == "ordered" and (np.diff(values[fitted.select(aux.labels)]) <= 0).any():
            raise ValueError(f'In values, "{aux.name}" must rise from first to last.')


def _of_full_rank(problem: Problem, family: Family, where: str) -> Problem:
    problem, aliased = with_new_bases(problem, family)
    if aliased:
        raise ValueError(
            f"{where}, {listed(aliased)} is constant or a combination of other columns, so it "
            "could not be estimated. Vary every predictor in the planned design."
        )
    return problem


def planned_problem(fitted: Fitted, design: Design, new_data: Any) -> Problem:
    if new_data is None:
        return unweighted(fitted.problem)
    fitted.family.need_uncensored(
        "A plan in new_data", "Give sizes, which repeats the fitted rows."
    )
    rows = planned_rows(design, new_data)
    design.need_columns(fitted.family, rows, "A simulation")
    return _of_full_rank(rows, fitted.family, "In new_data")


def _even_sample(problem: Problem, term: ClusterTerm, n: int) -> np.ndarray:
    """`n` clusters, with repeats if need be, in which each kind keeps its share."""
    sizes = np.bincount(term.codes)
    means = [np.bincount(term.codes, column) / sizes for column in problem.all_columns.T]
    rounded = np.array([*means, sizes], dtype=np.float32)  # so that alike clusters tie
    keys = sorted(rounded, key=lambda key: -len(np.unique(key)))
    return np.lexsort(keys)[(2 * np.arange(n) + 1) * term.n_clusters // (2 * n)]


def _resized(problem: Problem, family: Family, term: ClusterTerm, n: int) -> Problem:
    """A copy of a cluster has copies of the clusters within it, and shares all others."""
    chosen, sizes = _even_sample(problem, term, n), np.bincount(term.codes)
    check_size(int(sizes[chosen].sum()), {"sizes": max(len(problem.coef_names), 1)})
    rows_of = np.split(np.argsort(term.codes, kind="stable"), np.cumsum(sizes)[:-1])
    taken = problem.take(np.concatenate([rows_of[one] for one in chosen]))
    copy = np.repeat(np.arange(n), sizes[chosen])
    terms = tuple(
        regrouped(new, new.codes + copy * old.n_clusters * lies_within(old, term))
        for new, old in zip(taken.terms, problem.terms, strict=True)
    )
    return _of_full_rank(replace(taken, terms=terms), family, f"With {n} clusters")


def problems_by_size(
    fitted: Fitted, design: Design, new_data: Any, sizes: Any
) -> dict[Any, Problem]:
    """From a function of the size, or else with each number of clusters."""
    factor = None
    if isinstance(sizes, Mapping) and len(sizes) == 1 and not callable(new_data):
        ((factor, sizes),) = sizes.items()
    if isinstance(sizes, str | Mapping) or not (np.iterable(sizes) and (sizes := list(sizes))):
        raise ValueError('sizes must list sizes, as in [20, 40] or {"clinic": [20, 40]}.')
    if callable(new_data):
        return {size: planned_problem(fitted, design, new_data(size)) for size in sizes}
    problem = planned_problem(fitted, design, new_data)
    need_clusters(problem.terms, "sizes, unless new_data is a function of the size,")
    if linked := [term.factor for term in problem.terms if not term.is_independent]:
        raise ValueError(
            f'The clusters of "{linked[0]}" are linked, so sizes cannot copy them. Give new_data '
            "as a function that makes the design for a size."
        )
    terms = {term.factor: term for term in problem.terms}
    if factor is None and len(terms) > 1:
        raise ValueError(
            f'Say which factor the sizes count, as in sizes={{"{next(iter(terms))}": {sizes}}}.'
        )
    check_choice("sizes", factor := factor or next(iter(terms)), terms)
    most = MOST_REPEATED * terms[factor].n_clusters // problem.n_rows
    counts = [check_count("Each of sizes", size, least=2, most=most) for size in sizes]
    return {n: _resized(problem, fitted.family, terms[factor], n) for n in counts}
