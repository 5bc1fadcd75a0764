"""Some of a problem's clusters, counted several times each, that stand for all of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmglmm.core.problem import Problem

PROBED_ROWS = 256  # if most of these differ, no search for identical clusters is made
LEAST_SAVING = 2  # clusters for each distinct one
SAMPLED_CLUSTERS, SAMPLED_ROWS = 1000, 12_000  # at least, which gives a Hessian to a few per cent
LEAST_THINNING = 3


class Subset(NamedTuple):
    problem: Problem
    copies: np.ndarray  # how often each of its clusters counts


def _subset(problem: Problem, chosen: np.ndarray, copies: np.ndarray) -> Subset:
    (term,) = problem.terms
    kept, codes = np.zeros(term.n_clusters, dtype=bool), np.empty(term.n_clusters, dtype=np.int64)
    kept[chosen], codes[chosen] = True, np.arange(len(chosen))
    rows = np.flatnonzero(kept[term.codes])
    fewer = replace(term, codes=codes[term.codes[rows]], labels=pd.RangeIndex(len(chosen)))
    return Subset(replace(problem.take(rows), terms=(fewer,)), copies)


def _fingerprints(columns: list[np.ndarray], rows: slice) -> np.ndarray:
    """A number for each row. Equal rows have equal ones, and others all but never do."""
    total = columns[0][rows].copy()
    for j, column in enumerate(columns[1:]):
        total += column[rows] * np.sin(j + 1.0)
    return total


def distinct_clusters(problem: Problem) -> Subset | None:
    """One of each kind of cluster, whatever the order of its rows, or None if few are alike."""
    (term,), response = problem.terms, problem.response
    optional = (*response.columns.values(), response.weights, problem.offset)
    columns = [response.y, *problem.x.T, *(c for c in optional if c is not None)]
    probed = _fingerprints(columns, slice(0, None, -(-problem.n_rows // PROBED_ROWS)))
    if 2 * len(set(probed.tolist())) > len(probed):
        return None
    kinds, found = pd.factorize(_fingerprints(columns, slice(None)), use_na_sentinel=False)
    # A cluster's name is the sum of 128 random bits for each of its kinds of row.
    bits = np.random.default_rng(0).integers(2**64, size=(2, len(found)), dtype=np.uint64)
    names = np.zeros((2, term.n_clusters), dtype=np.uint64)
    for name, of_kind in zip(names, bits, strict=True):
        np.add.at(name, term.codes, of_kind[kinds])
    _, chosen, twin, copies = np.unique(names[0], True, True, True)
    if LEAST_SAVING * len(chosen) > term.n_clusters or (names[1] != names[1, chosen][twin]).any():
        return None
    example = np.empty(len(found), dtype=np.int64)
    example[kinds] = np.arange(problem.n_rows)
    if any((column[example][kinds] != column).any() for column in columns):
        return None
    return _subset(problem, chosen, copies.astype(float))


def sampled_clusters(problem: Problem) -> Subset | None:
    """The same random share of the clusters every time, or None if there are few."""
    n = problem.terms[0].n_clusters
    size = max(SAMPLED_CLUSTERS, SAMPLED_ROWS * n // problem.n_rows)
    if LEAST_THINNING * size > n:
        return None
    chosen = np.sort(np.random.default_rng(0).choice(n, size, replace=False))
    return _subset(problem, chosen, np.full(size, n / size))
