"""The weights of a survey's clusters, read and checked."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import offenders
from pmglmm.core.limits import check_magnitude
from pmglmm.core.problem import ClusterTerm, Problem, by_cluster
from pmglmm.design.formula.expressions import as_numbers
from pmglmm.design.frames.table import Source, read_table

SAME_WEIGHT = 1e-6  # a relative difference that rounding can make, in single precision too


def with_cluster_weights(problem: Problem, given: np.ndarray, name: str) -> Problem:
    """`given` has the weight in each row, from the column or argument `name`."""
    if problem.response.occasions is not None:
        raise ValueError(
            "residual= does not take cluster_weights. Give the correlation as effects instead, "
            "such as (1|g) or ar1(0 + factor(time)|g)."
        )
    term = _outermost(problem.terms)
    codes, labels = term.groups
    weights = by_cluster(given, codes, len(labels))[codes]
    if (varies := ~np.isclose(given, weights, rtol=SAME_WEIGHT, atol=0.0)).any():
        row = varies.argmax()
        raise ValueError(
            f'cluster_weights needs one weight for each cluster of "{term.factor}", but "{name}" '
            f'is both {given[row]:.7g} and {weights[row]:.7g} in "{labels[codes[row]]}". Give '
            "the weights of rows within their cluster as weights=."
        )
    return replace(problem, response=replace(problem.response, cluster_weights=weights))


def _outermost(terms: Sequence[ClusterTerm]) -> ClusterTerm:
    """The term whose clusters are independent, and hold those of all others."""
    if not terms:
        raise ValueError(
            "cluster_weights needs clusters, but the formula has none. Add a term, as in (1|g), "
            "or give weights= and use the fit's robust()."
        )
    outer = min(terms, key=lambda term: len(term.groups[1]))
    for term in terms:
        codes, labels = term.groups
        parents = by_cluster(outer.groups[0], codes, len(labels))
        if not (term.is_independent or (term.covariance.serial and term.members is None)):
            cause = f'those of "{term.factor}" are linked'
        elif (parents[codes] != outer.groups[0]).any():
            cause = f'"{outer.factor}" is crossed with "{term.factor}"'
        else:
            continue
        raise ValueError(
            f"cluster_weights needs independent clusters, but {cause}, so no cluster has a "
            "likelihood of its own to weight. Keep the factor that was sampled, and any within it."
        )
    return outer


def read_cluster_weights(
    source: Source, cluster_weights: Any, name: str, kept: np.ndarray, index: pd.Index
) -> np.ndarray:
    """The weight in each row that is `kept`, from a column's name or an array beside the rows."""
    if isinstance(cluster_weights, str):
        table, missing = read_table(source, [name])
        column, absent = table.columns[name], missing.get(name)
    else:
        column, absent = source.read_beside(cluster_weights, name)
    given = kept if absent is None else kept & ~absent
    weights = np.full(len(column), np.nan)
    if given.any():
        weights[given] = as_numbers(column[given], name, index[given], "cluster_weights=")
    _check(weights[kept], name, index[kept])
    return weights[kept]


def _check(weights: np.ndarray, name: str, index: pd.Index) -> None:
    if (bad := ~(np.isfinite(weights) & (weights > 0))).any():
        raise ValueError(
            f'cluster_weights needs positive numbers, but "{name}" has '
            f"{offenders(weights, bad, index, 'other')}. Correct them, or leave those clusters out."
        )
    check_magnitude(weights, name, index)
