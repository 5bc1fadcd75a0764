"""What a worker does to a partition: its columns as numbers, and at last as a problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmglmm.core.basis import Basis
from pmglmm.core.limits import check_magnitude
from pmglmm.core.linear_predictor import LinearPredictor
from pmglmm.core.problem import Problem, Response
from pmglmm.design.by_category import by_category
from pmglmm.design.cluster_weights import with_cluster_weights
from pmglmm.design.clusters import LongFloats, group_column, long_floats
from pmglmm.design.encoder import Encoder, total_offset
from pmglmm.design.formula.expressions import ColumnExpression
from pmglmm.design.formula.terms import Atom, Formula
from pmglmm.design.frames.columns import Labels, as_labels
from pmglmm.design.matrix import Layout
from pmglmm.design.partitioned.clusters import LABEL, label_columns, number_clusters
from pmglmm.design.partitioned.shuffle import Columns
from pmglmm.design.partitioned.survey import Coding, Usable
from pmglmm.design.predictors import Predictor
from pmglmm.design.response import read_response
from pmglmm.families import Family
from pmglmm.integration.partitions.moments import Moments
from pmglmm.integration.partitions.problem import Part


@dataclass(frozen=True, eq=False)
class SharedEncoding:
    """All that the partitions must agree on."""

    formula: Formula
    expressions: Mapping[Atom, ColumnExpression]
    family: Family
    weights_name: str
    coding: Coding
    predictors: Mapping[Atom, Predictor]
    fixed: Mapping[str, Layout]  # of each linear predictor
    effects: tuple[Layout, ...]  # of each term

    @property
    def layouts(self) -> dict[Any, Layout]:
        """Those that have columns to fill, by the name of their matrix."""
        effects = {("z", i): one for i, one in enumerate(self.effects) if not one.all_ones}
        return {("x", name): one for name, one in self.fixed.items()} | effects


class PartitionSummary(NamedTuple):
    """Of one partition's encoded rows."""

    design: Moments  # of the matrices of `SharedEncoding.layouts`, side by side
    extremes: Response  # a few rows, which tell if it is constant
    levels: tuple[str, ...] | None
    varied: set[str]  # which of the response's columns and the weights are not all one
    spelt: set[Atom]  # the factors' atoms that have text for labels
    long: dict[Atom, LongFloats]


@dataclass(frozen=True, eq=False)
class Encoded:
    columns: dict[Any, Any]
    summary: PartitionSummary

    def __sizeof__(self) -> int:
        return sum(getattr(one, "codes", one).nbytes for one in self.columns.values())


def _response(rows: Usable, plan: SharedEncoding) -> tuple[Response, tuple[str, ...] | None]:
    name, coding = plan.formula.response_name, plan.coding
    parts = [plan.expressions[atom] for atom in plan.formula.response]
    if coding.values is not None and coding.y is not None:
        codes = as_labels(parts[0].evaluate(rows.table), name).codes_in(coding.values)
        return Response(coding.y[codes], weights=rows.weights), coding.levels
    weights = (rows.weights, plan.weights_name)
    limits = {role: plan.expressions[atom] for role, atom in plan.formula.limits}
    return read_response(
        parts, name, rows.table, plan.family, *weights, coding.proportions, limits
    )[:2]


def encode(rows: Usable, plan: SharedEncoding) -> Encoded:
    table, formula, n_rows = rows.table, plan.formula, len(rows.table)
    response, levels = _response(rows, plan)
    optional = {name: response.column(name) for name in plan.family.columns}
    optional["weights"] = response.weights
    columns: dict[Any, Any] = {"y": response.y}
    columns |= {name: np.ones(n_rows) if one is None else one for name, one in optional.items()}
    if rows.cluster_weights is not None:
        columns["cluster_weights"] = rows.cluster_weights
    values = {atom: predictor.encode(table) for atom, predictor in plan.predictors.items()}
    for owner, own in formula.by_predictor.items():
        if offsets := [plan.expressions[atom] for atom in own.offsets]:
            columns["offset", owner] = total_offset(offsets, ColumnExpression.evaluate, table)
    for name, layout in plan.layouts.items():
        columns[name] = layout.fill(values, n_rows)
        for column, label in zip(columns[name].T, layout.names, strict=True):
            check_magnitude(column, label, table.index)

    spelt, long = set(), {}
    for atom in dict.fromkeys(atom for bar in formula.bars for atom in bar.factor):
        labels = group_column(plan.expressions[atom].evaluate(table), atom.label, table.index)
        columns |= label_columns(atom, labels)
        if isinstance(labels, Labels) and labels.levels.dtype.kind in "OU":
            spelt.add(atom)
        if found := long_floats(plan.expressions[atom], labels, table):
            long[atom] = found

    whole, y = (
        Response(response.y, {name: columns[name] for name in plan.family.columns}),
        response.y,
    )
    telling = np.array([y.argmin(), y.argmax(), (plan.family.size(**whole.columns) - y).argmax()])
    summary = PartitionSummary(
        design=Moments.of(np.hstack([columns[name] for name in plan.layouts])),
        extremes=whole.take(telling),
        levels=levels,
        varied={name for name in optional if (columns[name] != 1).any()},
        spelt=spelt,
        long=long,
    )
    return Encoded(columns, summary)


def summary_of(encoded: Encoded) -> PartitionSummary:
    return encoded.summary


def needed_columns(encoded: Encoded, unused: set[str], kept: Mapping[str, np.ndarray]) -> Columns:
    """Without the `unused` ones, and with the `kept` columns of each predictor's design."""
    columns: Any = {name: one for name, one in encoded.columns.items() if name not in unused}
    for name, own in kept.items():
        if not own.all():
            columns["x", name] = columns["x", name][:, own]
    return columns


def number(columns: dict[Any, Any], formula: Formula) -> dict[Any, Any]:
    """With the codes of each factor's clusters in place of their labels, once all rows are here."""
    if not len(columns["y"]):
        return {}
    factors = dict.fromkeys(bar.factor for bar in formula.bars)
    found = {factor: number_clusters(columns, factor) for factor in factors}
    rest = {
        k: one for k, one in columns.items() if isinstance(k, str) or k[0] in ("x", "offset", "z")
    }
    codes = {factor: one[0] for factor, one in found.items()}
    return rest | {"codes": codes, LABEL: {factor: one[1] for factor, one in found.items()}}


def count_clusters(numbered: dict[Any, Any], formula: Formula) -> list[int]:
    """For each term. Nothing, if there is no row."""
    return [int(numbered["codes"][bar.factor].max()) + 1 for bar in formula.bars if numbered]


def as_part(
    numbered: dict[Any, Any],
    formula: Formula,
    family: Family,
    encoder: Encoder,
    bases: Sequence[Basis],
    n_clusters: list[int],
) -> Part:
    """`n_clusters` has those of each term in all partitions."""
    terms = []
    for i, (bar, term) in enumerate(zip(formula.bars, encoder.terms, strict=True)):
        codes, z = numbered["codes"][bar.factor], numbered.get(("z", i))
        own = term.of(codes, z if z is None else np.asfortranarray(z))
        terms.append(replace(own, labels=pd.RangeIndex(codes.max() + 1), n_overall=n_clusters[i]))
    columns: Any = {name: numbered.get(name) for name in family.columns}
    response, predictors = Response(numbered["y"], columns, numbered.get("weights")), []
    for name, part, basis in zip(formula.by_predictor, encoder.parts, bases, strict=True):
        x, offset = np.asfortranarray(numbered["x", name]), numbered.get(("offset", name))
        predictors.append(LinearPredictor(name, x, part.layout.names, basis, offset))
    problem = Problem(response, tuple(terms), tuple(predictors))
    problem = by_category(problem, family, formula.bars[0].structure)
    if "cluster_weights" in numbered:
        problem = with_cluster_weights(problem, numbered["cluster_weights"], "cluster_weights")
    return Part(problem, family, numbered[LABEL])
