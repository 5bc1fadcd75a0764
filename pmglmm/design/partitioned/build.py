"""A formula and a Dask frame in, a `Design` without rows out."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pmglmm.core.basis import Basis
from pmglmm.core.errors import PmglmmWarning
from pmglmm.core.linear_predictor import MEAN
from pmglmm.core.problem import Response, check_structure
from pmglmm.core.storage.state import attributes, from_attributes
from pmglmm.design.build import Design, Reading, build_design, coef_terms, read_formula, trial_sums
from pmglmm.design.clusters import Factor
from pmglmm.design.encoder import (
    Encoder,
    FixedPart,
    _Term,
    check_terms,
    plan_fixed,
    predictor_atoms,
    predictor_of_effects,
    settle_fixed,
)
from pmglmm.design.formula.expressions import ColumnExpression
from pmglmm.design.formula.several import formula_texts
from pmglmm.design.formula.terms import Atom, Formula, label_of
from pmglmm.design.limits import bounds_of
from pmglmm.design.matrix import plan_effects
from pmglmm.design.partitioned import clusters, encoding, survey
from pmglmm.design.partitioned.held import Held, result, task
from pmglmm.design.partitioned.shuffle import shuffle
from pmglmm.design.partitioned.start import family_start
from pmglmm.design.response import refuse_constant
from pmglmm.families import Family
from pmglmm.integration.partitions.moments import Moments
from pmglmm.integration.partitions.problem import ABSENT, Outline, outline_of
from pmglmm.parallel.threads import using_threads

MOST_RECOUNTED = 5_000_000  # rows, up to which one worker reads them all to describe bad input


@dataclass(frozen=True, eq=False)
class PartitionedDesign(Design):
    """Its problem, index and frame are absent, so whatever reaches for a row is refused."""

    _outline: Outline = field(repr=False)
    _expressions: Mapping[Atom, ColumnExpression] = field(repr=False)

    @property
    def outline(self) -> Outline:
        return self._outline

    @cached_property
    def factors(self) -> dict[str, tuple[Factor, np.ndarray]]:
        """The clusters' labels, which come from the workers only when they are first needed."""
        return clusters.gather_factors(self._outline.parts, self._expressions)

    def _state(self) -> dict[str, Any]:
        return attributes(self, "factors")  # which only the partitions could give again

    _from_state: ClassVar[Any] = classmethod(from_attributes)

    def _encoder_for(self, clusters: bool) -> Encoder:
        if not clusters:
            return self._encoder
        terms = (t._replace(factor=self.factors[t.factor.name][0]) for t in self._encoder.terms)
        return replace(self._encoder, terms=tuple(terms))


def build_partitioned(
    formula: str | Sequence[str],
    data: Any,
    *,
    family: Family,
    mixing: str,
    weights: Any,
    cluster_weights: Any = None,
    covariances: Any = None,
) -> PartitionedDesign:
    """Check the data as `build_design` does, and shuffle them by cluster, once."""
    for argument, given in (("weights", weights), ("cluster_weights", cluster_weights)):
        if not isinstance(given, str | None):
            raise ValueError(
                f"With a Dask frame, {argument} must be the name of a column. Add them to the "
                f'frame, as with data.assign(w=...), and give {argument}="w".'
            )
    reading, text = read_formula(formula, data._meta), "; ".join(formula_texts(formula))
    if not reading.formula.bars:
        raise ValueError(
            f'A Dask frame is split by cluster, but "{text}" has no cluster term. Add one, such '
            "as (1|g), or make the model from data.compute()."
        )
    if covariances or any(b.time or b.members or b.structure == "rr" for b in reading.formula.bars):
        raise ValueError(
            "A Dask frame takes neither covariances= nor ar1, ou, rr or mm. Make the model from "
            "data.compute()."
        )
    names = [*reading.names, *([] if weights is None else [weights])]
    read = names if cluster_weights is None else [*names, cluster_weights]
    data = _project(data, [reading.source.key(name) for name in dict.fromkeys(read)])
    options = dict(family=family, mixing=mixing, weights=weights, cluster_weights=cluster_weights)
    try:
        with using_threads(None):
            return _build(text, reading, data.to_delayed(), names, **options)
    except clusters.CannotSplitError:
        raise
    except ValueError as error:
        if len(data) > MOST_RECOUNTED:
            uncounted = "(Other partitions may have bad values that are not counted here.)"
            raise ValueError(f"{error} {uncounted}") from None
        whole = data.repartition(npartitions=1).to_delayed()[0]
        raise result(task(_refusal_in_memory, whole, formula, options)) or error from None


def _project(data: Any, keys: list[Any]) -> Any:
    """Only these columns, so that the others are not read from files."""
    try:
        return data[keys].optimize()
    except (KeyError, ValueError):  # Dask's optimiser cannot leave out a column after `categorize`
        return data


def _refusal_in_memory(frame: pd.DataFrame, formula: Any, options: Any) -> ValueError | None:
    """It counts the bad values of all rows, where a partition knows only its own."""
    with warnings.catch_warnings(action="ignore", category=PmglmmWarning):
        try:
            build_design(formula, frame, **options)
        except ValueError as error:
            return error
    return None


def _plan(
    reading: Reading, rows: Held, most_rows: int, family: Family, weights: str | None
) -> encoding.SharedEncoding:
    formula, expressions = reading.formula, reading.expressions
    survey.learn_states(rows, list(expressions.values()))
    coding = survey.learn_response(rows, reading.parts, formula.response_name, family)
    atoms = predictor_atoms(formula)
    learnt = survey.learn_predictors(rows, [expressions[atom] for atom in atoms])
    predictors = dict(zip(atoms, learnt, strict=True))
    fixed = plan_fixed(formula, predictors, most_rows, family.ordered, family.anchored)
    effects = tuple(plan_effects(bar, predictors, most_rows) for bar in formula.bars)
    return encoding.SharedEncoding(
        formula, expressions, family, weights or "weights", coding, predictors, fixed, effects
    )


def _varied(summaries: Sequence[encoding.PartitionSummary]) -> set[str]:
    return set().union(*(summary.varied for summary in summaries))


def _check_response(formula: Formula, summaries: Sequence[encoding.PartitionSummary]) -> None:
    parts, varied = [one.extremes for one in summaries], _varied(summaries) - {"weights"}
    columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in varied}
    extremes = Response(np.concatenate([part.y for part in parts]), columns)
    refuse_constant(extremes, formula.response_name, bool(formula.offsets))


def _encoder(
    plan: encoding.SharedEncoding, summaries: Sequence[encoding.PartitionSummary], mixing: str
) -> tuple[Encoder, list[Basis]]:
    """Without the aliased columns, which the moments of all partitions show."""
    formula, layouts = plan.formula, plan.layouts
    columns = Moments.pooled([summary.design for summary in summaries]).miniature()
    ends = np.cumsum([len(layout.names) for layout in layouts.values()])
    matrices = dict(zip(layouts, np.hsplit(columns, ends[:-1]), strict=True))
    index, terms, cluster_terms = pd.RangeIndex(len(columns)), [], []
    for i, (bar, effects) in enumerate(zip(formula.bars, plan.effects, strict=True)):
        own = tuple(plan.expressions[atom] for atom in bar.factor)
        factor = Factor(label_of(bar.factor), pd.RangeIndex(1), own, (), ())
        places = predictor_of_effects(formula, effects)
        terms.append(_Term(factor, effects, bar.structure, mixing, places))
        cluster_terms.append(terms[-1].of(np.zeros(len(index), np.int64), matrices.get(("z", i))))
    check_terms(terms, cluster_terms, index)
    for term in () if plan.family.makes_predictors else cluster_terms:
        check_structure(term.covariance)
    parts, bases = [], []
    for name, side in formula.by_predictor.items():
        absorbed = plan.family.ordered and name == MEAN
        layout, aliases, _, basis = settle_fixed(
            plan.fixed[name], matrices["x", name], index, absorbed, name in plan.family.anchored
        )
        parts.append(
            FixedPart(layout, aliases, tuple(plan.expressions[atom] for atom in side.offsets))
        )
        bases.append(basis)
    return Encoder(plan.predictors, tuple(parts), tuple(terms)), bases


def _doubt_labels(
    rows: Held, summaries: Sequence[encoding.PartitionSummary], reading: Reading
) -> None:
    for atom in reading.expressions:
        if any(atom in summary.spelt for summary in summaries):
            clusters.doubt_spellings(rows, atom)
        if long := [summary.long[atom] for summary in summaries if atom in summary.long]:
            long[0]._replace(n_rows=sum(one.n_rows for one in long)).doubt(atom.label)


def _count_clusters(rows: Held, formula: Formula) -> list[int]:
    """Those of each term. It drops the partitions that have none."""
    found = rows.map(encoding.count_clusters, formula)
    rows.select([i for i, own in enumerate(found) if own])
    totals = np.sum([own for own in found if own], axis=0).tolist()
    if 1 in totals:
        raise ValueError(
            f'"{label_of(formula.bars[totals.index(1)].factor)}" has a single cluster, so '
            "variation between clusters cannot be estimated. Name a column with several clusters."
        )
    return totals


def _build(
    text: str,
    reading: Reading,
    frames: Sequence[Any],
    names: list[str],
    family: Family,
    mixing: str,
    weights: str | None,
    cluster_weights: str | None,
) -> PartitionedDesign:
    # Each step's rows replace those of the step before, which the workers can then forget.
    formula = reading.formula
    rows, sizes = survey.usable_rows(
        frames, names, weights, cluster_weights, reading.parts, reading.limits
    )
    plan = _plan(reading, rows, max(sizes), family, weights)
    rows = rows.derive(encoding.encode, plan)
    summaries = rows.map(encoding.summary_of)
    _check_response(formula, summaries)
    encoder, bases = _encoder(plan, summaries, mixing)
    levels, varied = summaries[0].levels, _varied(summaries)
    family = family.for_levels(levels)
    kept = {
        name: np.isin(layout.names, part.layout.names)
        for (name, layout), part in zip(plan.fixed.items(), encoder.parts, strict=True)
    }
    rows = rows.derive(encoding.needed_columns, {*family.columns, "weights"} - varied, kept)
    _doubt_labels(rows, summaries, reading)
    outer = clusters.outermost(rows, [bar.factor for bar in formula.bars])
    offsets = [("offset", name) for name, own in formula.by_predictor.items() if own.offsets]
    start = family_start(rows, sizes, ["y", *varied, *offsets], family)
    shuffled = shuffle([task(clusters.keyed, one, outer) for one in rows.tasks])
    rows = Held([task(encoding.number, one, formula) for one in shuffled])
    n_clusters = _count_clusters(rows, formula)
    rows = rows.derive(encoding.as_part, formula, family, encoder, bases, n_clusters)
    outline = outline_of(rows, start)
    return PartitionedDesign(
        index=ABSENT,
        kept=ABSENT,
        formula=text,
        problem=ABSENT,
        response_name=formula.response_name,
        response_levels=levels,
        coef_terms=coef_terms(encoder, outline),
        _snapshot=ABSENT,
        _encoder=encoder,
        _bounds=bounds_of(reading.limits),
        _trials=trial_sums(reading, weights if plan.coding.proportions else None),
        _outline=outline,
        _expressions=reading.expressions,
    )
