"""Several predictors as one, with a row for each row and predictor, for questions of rank."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmglmm.core.problem import ClusterTerm, Problem


def unrolled_design(problem: Problem) -> np.ndarray:
    """The working columns, as (n_rows * n_predictors, n_coef)."""
    working = problem.working().predictors
    if len(working) == 1:
        return working[0].x
    x = np.zeros((problem.n_rows, len(working), len(problem.coef_names)))
    for k, (predictor, own) in enumerate(zip(working, problem.coef_slices, strict=True)):
        x[:, k, own] = predictor.x
    return x.reshape(problem.n_rows * len(working), -1)


def unrolled_terms(terms: Sequence[ClusterTerm], n_predictors: int) -> list[ClusterTerm]:
    if n_predictors == 1:
        return list(terms)
    return [
        replace(
            term.take(np.arange(len(term.codes)).repeat(n_predictors)),
            z=term.loadings(n_predictors).reshape(-1, term.n_effects),
            predictors=(),
        )
        for term in terms
    ]
