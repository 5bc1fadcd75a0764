"""A problem on other rows, or under a hypothesis, ready to be fitted again."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pmglmm.core.basis import find_basis
from pmglmm.core.problem import ClusterTerm, Problem
from pmglmm.families import Family


def with_new_bases(problem: Problem, family: Family) -> tuple[Problem, list[str]]:
    """With bases for the columns as they are, and the names of any that are aliased."""
    predictors, aliased = [], []
    for i, one in enumerate(problem.predictors):
        if family.ordered and i == 0:  # thresholds stand for the intercept
            basis, kept = find_basis(np.c_[np.ones(len(one.x)), one.x], 0)
            basis, kept = basis.without_intercept(), kept[1:]
        else:
            basis, kept = find_basis(one.x, one.basis.intercept)
        predictors.append(replace(one, basis=basis))
        aliased += np.array(one.coef_names)[~kept].tolist()
    return Problem(problem.response, problem.terms, tuple(predictors)), aliased


def regrouped(term: ClusterTerm, groups: np.ndarray) -> ClusterTerm:
    """With a cluster for each whole number in `groups`."""
    if not term.is_independent:  # its clusters stay, with rows or without
        return term
    present, codes = np.unique(groups, return_inverse=True)
    return replace(term, codes=codes, labels=pd.RangeIndex(len(present)))


def constrain(problem: Problem, family: Family, weights: np.ndarray) -> Problem:
    """Under `weights @ coef = 0`. The rows are independent, and each concerns one predictor."""
    predictors = []
    for one, own in zip(problem.predictors, problem.coef_slices, strict=True):
        rows = weights[weights[:, own].any(axis=1), own]
        if len(rows):
            solved = find_basis(rows[:, ::-1], None)[1][::-1]  # the last columns that can be
            shares = np.linalg.solve(rows[:, solved], rows[:, ~solved])
            x = np.asfortranarray(one.x[:, ~solved] - one.x[:, solved] @ shares)
            one = replace(one, x=x, coef_names=tuple(np.array(one.coef_names)[~solved].tolist()))
        predictors.append(one)
    return with_new_bases(replace(problem, predictors=tuple(predictors)), family)[0]
