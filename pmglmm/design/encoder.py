"""The right side of a formula: fitted to some rows, then applied alike to new ones."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmglmm.core.basis import Basis
from pmglmm.core.errors import DataWarning, warn
from pmglmm.core.linear_predictor import MEAN, LinearPredictor
from pmglmm.core.problem import ClusterTerm, Problem, Response
from pmglmm.design.aliasing import Aliases, leave_out
from pmglmm.design.clusters import Factor, fit_factor, read_groups
from pmglmm.design.formula.expressions import ColumnExpression, as_numbers
from pmglmm.design.formula.terms import Atom, Bar, Formula
from pmglmm.design.frames.columns import Column
from pmglmm.design.frames.table import ColumnTable, Rows, Source, count_missing, read_table
from pmglmm.design.frames.text import listed
from pmglmm.design.links.linking import NO_MATRIX, Linking, check_covariances
from pmglmm.design.links.members import Membership
from pmglmm.design.links.series import learn_time
from pmglmm.design.matrix import (
    Layout,
    Recipe,
    plan_effects,
    plan_layout,
    refuse_repeated,
    repeated,
)
from pmglmm.design.predictors import Predictor, fit_predictor


@dataclass(frozen=True, eq=False)
class NewRows(Problem, Rows):
    """New data in the fitted design's columns. Arrays hold the kept rows only.

    Terms have the fitted labels, and the code -1 for any other cluster. The response has no `y`
    but zeros, and only those of its columns that the data gave.
    """


class _Term(NamedTuple):
    factor: Factor
    effects: Layout
    structure: str
    mixing: str
    predictors: tuple[int, ...] = ()
    options: tuple[tuple[str, int], ...] = ()
    linking: Linking | None = None

    def on_rows(self, codes: np.ndarray, values: Mapping[Atom, np.ndarray]) -> ClusterTerm:
        z = None if self.effects.all_ones else self.effects.fill(values, len(codes))
        return self.of(codes, z)

    def of(self, codes: np.ndarray, z: np.ndarray | None) -> ClusterTerm:
        factor, names = self.factor, self.effects.names
        structure = "us" if self.structure == "diag" and len(names) == 1 else self.structure
        about = (names, structure, self.mixing)
        more: dict[str, Any] = {"predictors": self.predictors, "options": dict(self.options)}
        return ClusterTerm(factor.name, codes, factor.labels, z, *about, **more)

    def encode(
        self, source: Source, kept: Any, values: Mapping[Atom, np.ndarray], n: int, clusters: bool
    ) -> ClusterTerm:
        """For the n kept rows of new data."""
        term = self.on_rows(np.full(n, -1), values)
        if self.linking is not None:
            return self.linking.encode(term, self.factor, source, kept, clusters)
        return replace(term, codes=self.factor.encode(source, kept)) if clusters else term


def predictor_of_effects(formula: Formula, effects: Layout) -> tuple[int, ...]:
    """As `ClusterTerm.predictors`."""
    names = list(formula.by_predictor)
    places = tuple(names.index(one.predictor) for one in effects.recipes)
    return places if any(places) else ()


@dataclass(frozen=True, eq=False)
class FixedPart:
    """What gives one linear predictor its design and its offset."""

    layout: Layout
    aliases: Aliases | None
    offsets: tuple[ColumnExpression, ...]

    def encode(
        self, values: Mapping[Atom, np.ndarray], table: ColumnTable
    ) -> tuple[np.ndarray, np.ndarray | None]:
        x = self.layout.fill(values, len(table))
        self.layout.check_finite(x, table.index)
        if self.aliases is not None:
            self.aliases.doubt(x, self.aliases.layout.fill(values, len(table)))
        return x, total_offset(self.offsets, ColumnExpression.evaluate, table)


class EncodedRows(NamedTuple):
    kept: np.ndarray | None
    designs: list[tuple[np.ndarray, np.ndarray | None]]  # each formula's `x` and offset
    terms: tuple[ClusterTerm, ...]


@dataclass(frozen=True, eq=False)
class Encoder:
    """All that was learnt from the fitted rows: levels, clusters and the state of transforms."""

    predictors: Mapping[Atom, Predictor]
    parts: tuple[FixedPart, ...]  # one per formula
    terms: tuple[_Term, ...]

    @property
    def fixed(self) -> Layout:
        """That of the response's own formula."""
        return self.parts[0].layout

    def encode(self, source: Source, clusters: bool) -> EncodedRows:
        needed = [predictor.expression for predictor in self.predictors.values()]
        needed += [offset for part in self.parts for offset in part.offsets]
        table, missing = read_table(source, (name for part in needed for name in part.columns))
        kept = None
        if missing:
            kept = ~np.logical_or.reduce(list(missing.values()))
            warn(
                f"{len(table) - kept.sum():,} of {len(table):,} new rows have missing values "
                f"({count_missing(missing)}), so their results are NaN.",
                DataWarning,
            )
            table = table.take(kept)
        values = {atom: predictor.encode(table) for atom, predictor in self.predictors.items()}
        designs, terms = [part.encode(values, table) for part in self.parts], []
        for term in self.terms:
            terms.append(term.encode(source, kept, values, len(table), clusters))
            if (z := terms[-1].z) is not None:
                term.effects.check_finite(z, table.index)
        return EncodedRows(kept, designs, tuple(terms))


def _atoms(formula: Formula) -> list[Atom]:
    linears = [one.fixed for one in formula.by_predictor.values()]
    linears += [part.effects for bar in formula.bars for part in (bar, *bar.tied)]
    return [atom for linear in linears for atom in linear.atoms]


def predictor_atoms(formula: Formula) -> list[Atom]:
    return list(dict.fromkeys(_atoms(formula)))


def factor_atoms(formula: Formula) -> list[Atom]:
    """All that stands right of a bar."""
    parts = (b.members.labels + b.members.weights if b.members else b.factor for b in formula.bars)
    return list(dict.fromkeys(atom for part in parts for atom in part))


def _fit_factor(
    bar: Bar, expressions: Mapping[Atom, ColumnExpression], groups: Mapping[Atom, Any], n_rows: int
) -> tuple[Factor, np.ndarray, Membership | None]:
    """Members are read later, as they are for new rows."""
    if bar.members is None:
        parts = [expressions[atom] for atom in bar.factor]
        return *fit_factor(parts, [groups[atom] for atom in bar.factor]), None
    labels, weights = (
        tuple(expressions[atom] for atom in x) for x in (bar.members.labels, bar.members.weights)
    )
    membership = Membership(bar.factor_name, labels, weights, bar.members.scale)
    return Factor(bar.factor_name, pd.Index([]), (), (), ()), np.zeros(n_rows, np.int64), membership


def fit_encoder(
    formula: Formula,
    expressions: Mapping[Atom, ColumnExpression],
    table: ColumnTable,
    response: Response,
    mixing: str,
    thresholds: bool = False,
    covariances: Mapping[str, Any] | None = None,
    anchored: Sequence[str] = (),
) -> tuple[Encoder, Problem]:
    """Learn the encoding from the table, and make the problem of its rows.

    `thresholds` stand for the intercept: columns are coded as if beside one, which is then dropped.
    So it is from the predictors that are `anchored` at zero.
    """
    n_rows = len(table)
    predictors, values = {}, {}
    for atom in predictor_atoms(formula):
        predictors[atom], values[atom] = fit_predictor(expressions[atom], table)
    layouts = plan_fixed(formula, predictors, n_rows, thresholds, anchored)
    designs = {name: layout.fill(values, n_rows) for name, layout in layouts.items()}

    atoms = dict.fromkeys(atom for bar in formula.bars if not bar.members for atom in bar.factor)
    groups = {atom: read_groups(expressions[atom], table) for atom in atoms}
    terms, cluster_terms, covariances = [], [], {} if covariances is None else covariances
    check_covariances(covariances, formula.bars)
    for bar in formula.bars:
        factor, codes, membership = _fit_factor(bar, expressions, groups, n_rows)
        # Thresholds may have added an intercept to a fixed part that had none.
        alike = bar.effects.intercept and bar.effects == formula.by_predictor[bar.predictor].fixed
        effects = plan_effects(bar, predictors, n_rows, layouts[bar.predictor] if alike else None)
        places = predictor_of_effects(formula, effects)
        term = _Term(factor, effects, bar.structure, mixing, places, bar.options)
        if effects is layouts[bar.predictor] and not effects.all_ones:
            on_rows = term.of(codes, designs[bar.predictor])
        else:
            on_rows = term.on_rows(codes, values)
        time = learn_time(predictors[bar.time], bar.structure, table) if bar.time else None
        if bar.time and time and _atoms(formula).count(bar.time) == 1:
            predictors[bar.time] = time  # so that new rows may have any of its levels
        if time or membership or factor.name in covariances:
            matrix = covariances.get(factor.name, NO_MATRIX)
            linking, on_rows = Linking(membership, time, None).fit(on_rows, table, matrix)
            factor = replace(factor, labels=on_rows.groups[1])
            term = term._replace(factor=factor, linking=linking)
        terms.append(term)
        cluster_terms.append(on_rows)

    parts, linear = [], []
    for name, own in formula.by_predictor.items():
        offsets = tuple(expressions[atom] for atom in own.offsets)
        offset = total_offset(offsets, ColumnExpression.fit, table)
        absorbed = thresholds and name == MEAN
        layout, aliases, x, basis = settle_fixed(
            layouts[name], designs[name], table.index, absorbed, name in anchored
        )
        parts.append(FixedPart(layout, aliases, offsets))
        linear.append(LinearPredictor(name, x, layout.names, basis, offset))
    check_terms(terms, cluster_terms, table.index, parts[0].layout.recipes)
    problem = Problem(response, tuple(cluster_terms), tuple(linear))
    return Encoder(predictors, tuple(parts), tuple(terms)), problem


def plan_fixed(
    formula: Formula,
    predictors: Mapping[Atom, Predictor],
    n_rows: int,
    thresholds: bool,
    anchored: Sequence[str],
) -> dict[str, Layout]:
    """The layout of each linear predictor's design."""
    linears = {name: own.fixed for name, own in formula.by_predictor.items()}
    for name in [MEAN] * thresholds + list(anchored):
        linears[name] = replace(linears[name], intercept=True)
    layouts = {name: plan_layout(one, predictors, n_rows, name) for name, one in linears.items()}
    refuse_repeated([name for layout in layouts.values() for name in layout.names])
    return layouts


def settle_fixed(
    fixed: Layout, x: np.ndarray, index: pd.Index, thresholds: bool, anchored: bool
) -> tuple[Layout, Aliases | None, np.ndarray, Basis]:
    """Leave out the aliased columns, and the intercept if `thresholds` stand for it or it is 0."""
    (basis, kept), aliases = fixed.find_basis(x, index), None
    if not kept.all():
        x, left_out = np.asfortranarray(x[:, kept]), x[:, ~kept]
        fixed, aliases = fixed.select(kept), leave_out(fixed.select(~kept), x, left_out, basis)
    if thresholds or anchored:
        x, fixed = x[:, 1:], replace(fixed, recipes=fixed.recipes[1:])
        basis = fixed.find_basis(x, index)[0] if anchored else basis.without_intercept()
    return fixed, aliases, x, basis


def total_offset(
    offsets: Sequence[ColumnExpression],
    evaluate: Callable[[ColumnExpression, ColumnTable], Column],
    table: ColumnTable,
) -> np.ndarray | None:
    if not offsets:
        return None
    total = np.zeros(len(table))
    for part in offsets:
        total += as_numbers(evaluate(part, table), part.label, table.index, "an offset")
    return total


def check_terms(
    terms: list[_Term], on_rows: list[ClusterTerm], index: pd.Index, sound: Sequence[Recipe] = ()
) -> None:
    """The columns of `sound` have passed the same checks, and so would any part of them."""
    for term, own in zip(terms, on_rows, strict=True):
        if own.z is not None and not (
            own.is_independent and all(recipe in sound for recipe in term.effects.recipes)
        ):
            _check_effects(term, own.z, index)
    _refuse_repeated_effects(on_rows)


def _check_effects(term: _Term, z: np.ndarray, index: pd.Index) -> None:
    owners = np.array([recipe.predictor for recipe in term.effects.recipes])
    kept = np.empty(len(owners), dtype=bool)
    for own in (owners == owner for owner in dict.fromkeys(owners)):
        kept[own] = term.effects.select(own).find_basis(z if own.all() else z[:, own], index)[1]
    if not kept.all():
        raise ValueError(
            f'Among the effects of "{term.factor.name}", '
            f"{listed(term.effects.select(~kept).names)} is aliased: constant, or a combination "
            "of earlier ones. Its sd cannot be estimated, so remove it from the cluster term."
        )


def _refuse_repeated_effects(terms: list[ClusterTerm]) -> None:
    labels = [
        label.removesuffix(term.factor) + ":".join(sorted(term.factor.split(":")))
        for term in terms
        for label in term.covariance.labels["sd"] + term.covariance.labels["loading"]
    ]
    if (twice := repeated(labels)) is not None:
        raise ValueError(
            f'The formula has the effect "{twice}" twice, and the data cannot tell the two apart. '
            "(x|g) includes an intercept; write (0 + x|g) for a slope alone."
        )
