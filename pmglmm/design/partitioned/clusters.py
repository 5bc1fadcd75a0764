"""Cluster labels in partitions: which factor to split by, their checks, and their names at last."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.design.clusters import Factor, combine, fit_factor
from pmglmm.design.formula.expressions import ColumnExpression
from pmglmm.design.formula.terms import Atom, Product, label_of
from pmglmm.design.frames.columns import Column, Labels, as_labels
from pmglmm.design.frames.text import doubt_labels, doubtful_levels, loosely
from pmglmm.design.partitioned.held import Held, task
from pmglmm.design.partitioned.shuffle import (
    KEY,
    Columns,
    hash_labels,
    hash_rows,
    join,
    join_column,
    shuffle,
    take,
)
from pmglmm.integration.partitions.problem import Part, Parts

LABEL, RANK = "label", "rank"  # with an atom, the names of columns


class CannotSplitError(ValueError):
    """A refusal that is due to the partitions, so that the frame in memory would not explain it."""


def label_columns(atom: Atom, column: Column) -> Columns:
    """The labels, and each one's place if categories were declared in an order of their own."""
    rank = np.zeros(len(column), dtype=np.int8)
    if not isinstance(column, Labels):
        return {(LABEL, atom): column, (RANK, atom): rank}
    if column.kind == "declared" and not column.levels.is_monotonic_increasing:
        rank = column.codes
    return {(LABEL, atom): column.compact(), (RANK, atom): rank}


def _hashes(columns: Columns, factor: Product) -> np.ndarray:
    return hash_rows([hash_labels(columns[LABEL, atom]) for atom in factor])


def keyed(columns: Columns, factor: Product) -> Columns:
    return {**columns, KEY: _hashes(columns, factor)}


def _meetings(columns: Columns, inner: Product, outer: Product) -> Columns:
    pairs = pd.DataFrame({KEY: _hashes(columns, inner), "outer": _hashes(columns, outer)})
    return {name: column.to_numpy() for name, column in pairs.drop_duplicates().items()}


def _meets_one(pairs: Columns) -> bool:
    return bool(pd.DataFrame(pairs).drop_duplicates()[KEY].is_unique)


def outermost(rows: Held, factors: Sequence[Product]) -> Product:
    """The factor that holds all the others. Of any two, one must lie within the other."""

    @cache
    def within(inner: Product, outer: Product) -> bool:
        if set(outer) <= set(inner):
            return True
        pairs = shuffle([task(_meetings, one, inner, outer) for one in rows.tasks])
        return all(Held(pairs).map(_meets_one))

    factors = sorted(dict.fromkeys(factors), key=len)  # so that (1|a/b) needs no look at the rows
    for a, b in itertools.combinations(factors, 2):
        if not (within(b, a) or within(a, b)):
            raise CannotSplitError(
                f'"{label_of(a)}" and "{label_of(b)}" are crossed: a cluster of each has rows in '
                "several of the other. That ties their effects into one integral, which cannot be "
                "split among the partitions of a Dask frame. Make the model from data.compute(), "
                "or make one of them a predictor. If they are nested, write (1|outer/inner)."
            )
    return next(outer for outer in factors if all(within(inner, outer) for inner in factors))


def _spellings(columns: Columns, atom: Atom) -> Columns:
    labels: Any = columns[LABEL, atom]
    each = replace(labels, codes=np.arange(len(labels.levels)))
    return {LABEL: each, KEY: hash_labels(each, loosely)}


def _doubtful(columns: Columns) -> Column:
    labels: Any = columns[LABEL]
    return replace(labels, codes=np.flatnonzero(doubtful_levels(labels))).compact()


def doubt_spellings(rows: Held, atom: Atom) -> None:
    """Warn as `doubt_labels` does. Labels that nearly agree meet on a worker, which sends them."""
    spellings = shuffle([task(_spellings, one, atom) for one in rows.tasks])
    found: Any = join_column(Held(spellings).map(_doubtful))
    doubt_labels(found, atom.label)


def number_clusters(columns: Columns, factor: Product) -> tuple[np.ndarray, Columns]:
    """Each row's cluster within its partition, and each cluster's labels."""
    parts = [as_labels(columns[LABEL, atom], atom.label) for atom in factor]
    codes = combine(parts, label_of(factor))[0]
    a_row = np.empty(codes.max() + 1, dtype=np.int64)
    a_row[codes] = np.arange(len(codes))
    names = itertools.product((LABEL, RANK), factor)
    return codes, take({name: columns[name] for name in names}, a_row)


def _labels(part: Part) -> Any:
    return part.labels


def _in_order(columns: dict[Any, Any], atom: Atom) -> Labels:
    labels = as_labels(columns[LABEL, atom], atom.label)
    rank = np.zeros(len(labels.levels), dtype=np.int64)
    rank[labels.codes] = columns[RANK, atom]
    order = np.arange(len(rank))
    if labels.kind == "declared" and not rank.any():
        order = labels.levels.argsort()
    order = order[np.argsort(rank[order], kind="stable")]
    return replace(labels, codes=labels.recode(np.argsort(order)), levels=labels.levels[order])


def gather_factors(
    parts: Parts, expressions: Mapping[Atom, ColumnExpression]
) -> dict[str, tuple[Factor, np.ndarray]]:
    """Each factor as it would be in memory, and its code for every part's clusters in turn."""
    found, factors = parts.map(_labels), {}
    for factor in found[0]:
        columns = join([labels[factor] for labels in found])
        own = [expressions[atom] for atom in factor]
        named, codes = fit_factor(own, [_in_order(columns, atom) for atom in factor])
        factors[named.name] = named, codes
    return factors
