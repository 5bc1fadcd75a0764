"""What a worker does to a partition: its columns as numbers, and at last as a problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmglmm.core.basis import Basis
from pmglmm.core.limits import check_magnitude
from pmglmm.core.problem import INTERCEPT, Problem, Response
from pmglmm.design.clusters import LongFloats, group_column, long_floats
from pmglmm.design.encoder import Encoder, total_offset
from pmglmm.design.formula.expressions import ColumnExpression
from pmglmm.design.formula.terms import Atom, Formula
from pmglmm.design.frames.columns import Labels, as_labels
from pmglmm.design.matrix import Layout
from pmglmm.design.partitioned.clusters import LABEL, label_columns, number_clusters
from pmglmm.design.partitioned.shuffle import Columns
from pmglmm.design.partitioned.survey import Coding, Usable
from pmglmm.design.response import read_response
from pmglmm.design.vectors import stack_problem
from pmglmm.families import Family
from pmglmm.families.categories.vector import VectorFamily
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
    fixed: Layout
    effects: tuple[Layout, ...]  # of each term

    @property
    def layouts(self) -> dict[Any, Layout]:
        """Those that have columns to fill, by the name of their matrix."""
        own = enumerate(self.effects)
        return {"x": self.fixed} | {("z", i): one for i, one in own if one.names != (INTERCEPT,)}


class PartitionSummary(NamedTuple):
    """Of one partition's encoded rows."""

    design: Moments  # of the matrices of `SharedEncoding.layouts`, side by side
    extremes: np.ndarray  # of the response and its trials, which tell if it is constant
    levels: tuple[str, ...] | None
    varied: set[str]  # which of the trials and the weights are not all one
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
        return Response(coding.y[codes], None, rows.weights), coding.levels
    weights = (rows.weights, plan.weights_name)
    return read_response(parts, name, rows.table, plan.family, *weights, coding.proportions)[:2]


def encode(rows: Usable, plan: SharedEncoding) -> Encoded:
    table, formula, n_rows = rows.table, plan.formula, len(rows.table)
    response, levels = _response(rows, plan)
    columns: dict[Any, Any] = {
        name: np.ones(n_rows) if values is None else values
        for name, values in vars(response).items()
    }
    values = {atom: predictor.encode(table) for atom, predictor in plan.fixed.predictors.items()}
    offsets = [plan.expressions[atom] for atom in formula.offsets]
    if offsets:
        columns["offset"] = total_offset(offsets, ColumnExpression.evaluate, table)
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

    y, trials = response.y, columns["trials"]
    telling = [y.argmin(), y.argmax(), (trials - y).argmax()]
    summary = PartitionSummary(
        design=Moments.of(np.hstack([columns[name] for name in plan.layouts])),
        extremes=np.array([y[telling], trials[telling]]),
        levels=levels,
        varied={name for name in ("trials", "weights") if (columns[name] != 1).any()},
        spelt=spelt,
        long=long,
    )
    return Encoded(columns, summary)


def summary_of(encoded: Encoded) -> PartitionSummary:
    return encoded.summary


def needed_columns(encoded: Encoded, varied: set[str], kept: np.ndarray) -> Columns:
    """Without trials or weights that are one everywhere, and with the `kept` columns of `x`."""
    unused = {"trials", "weights"} - varied
    columns: Any = {name: one for name, one in encoded.columns.items() if name not in unused}
    return columns if kept.all() else columns | {"x": columns["x"][:, kept]}


def number(columns: dict[Any, Any], formula: Formula) -> dict[Any, Any]:
    """With the codes of each factor's clusters in place of their labels, once all rows are here."""
    if not len(columns["y"]):
        return {}
    factors = dict.fromkeys(bar.factor for bar in formula.bars)
    found = {factor: number_clusters(columns, factor) for factor in factors}
    rest = {k: one for k, one in columns.items() if isinstance(k, str) or k[0] == "z"}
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
    basis: Basis,
    n_clusters: list[int],
) -> Part:
    """`n_clusters` has those of each term in all partitions."""
    terms = []
    for i, (bar, term) in enumerate(zip(formula.bars, encoder.terms, strict=True)):
        codes, z = numbered["codes"][bar.factor], numbered.get(("z", i))
        own = term.of(codes, z if z is None else np.asfortranarray(z))
        terms.append(replace(own, labels=pd.RangeIndex(codes.max() + 1), n_overall=n_clusters[i]))
    response = Response(numbered["y"], numbered.get("trials"), numbered.get("weights"))
    x = np.asfortranarray(numbered["x"])
    problem = Problem(response, tuple(terms), x, encoder.fixed.names, basis, numbered.get("offset"))
    if isinstance(family, VectorFamily):
        problem = stack_problem(problem, family, formula.bars[0].structure)
    return Part(problem, family, numbered[LABEL])
