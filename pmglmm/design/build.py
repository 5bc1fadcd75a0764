"""A formula and a frame in, a `Design` out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmglmm.core.errors import DataWarning, warn
from pmglmm.core.limits import check_magnitude
from pmglmm.core.problem import Problem, Response, check_structure, check_weights
from pmglmm.design.by_category import by_category
from pmglmm.design.cluster_weights import read_cluster_weights, with_cluster_weights
from pmglmm.design.encoder import Encoder, NewRows, factor_atoms, fit_encoder, predictor_atoms
from pmglmm.design.formula.expressions import ColumnExpression, as_numbers, resolve
from pmglmm.design.formula.several import formula_texts, parse_formulas
from pmglmm.design.formula.terms import Atom, Formula
from pmglmm.design.frames.columns import Column, Labels
from pmglmm.design.frames.table import (
    ColumnTable,
    Rows,
    Source,
    by_column,
    count_missing,
    read_table,
)
from pmglmm.design.limits import Limits, bounds_of, keep_open_ends, read_limits
from pmglmm.design.residual import Residual
from pmglmm.design.response import read_counts, read_response, refuse_constant
from pmglmm.families.base import Family

LEAST_NARROWED = 50_000  # rows, from which a narrower copy of integers repays the look at them


@dataclass(frozen=True, eq=False)
class Design(Rows):
    """A problem, with what ties it to the caller's frame and to new data."""

    formula: str
    problem: Problem
    response_name: str
    response_levels: tuple[str, ...] | None  # what the codes 0, 1, ... in `y` stand for
    coef_terms: tuple[str, ...]  # the formula's term for each coefficient
    _snapshot: ColumnTable = field(repr=False)
    _encoder: Encoder = field(repr=False)
    _trials: tuple[tuple[ColumnExpression, ...], ...] = field(
        repr=False
    )  # sums that give the trials
    _narrowed: tuple[str, ...] = field(default=(), repr=False, kw_only=True)  # from int64
    _bounds: Limits = field(default_factory=dict, repr=False, kw_only=True)  # of truncation
    residual: Residual | None = field(default=None, repr=False, kw_only=True)

    @property
    def outline(self) -> Problem:
        """The problem, for code that also serves one whose rows are in partitions elsewhere."""
        return self.problem

    def _encoder_for(self, clusters: bool) -> Encoder:
        return self._encoder

    @property
    def frame(self) -> pd.DataFrame:
        """A new frame of the columns that the model reads, on the kept rows, as they were."""
        columns = {
            name: column.to_pandas() if isinstance(column, Labels) else column
            for name, column in self._snapshot.columns.items()
        }
        columns |= {name: columns[name].astype(np.int64) for name in self._narrowed}
        return pd.DataFrame(columns, index=self._snapshot.index, copy=True)

    def encode(self, new_data: Any, *, clusters: bool = True) -> NewRows:
        """New rows in the fitted columns. Without `clusters`, every cluster counts as unseen."""
        source = Source(new_data, "new_data")
        kept, designs, terms = self._encoder_for(clusters).encode(source, clusters)
        fitted, x = self.outline, designs[0][0]
        # Categories have one formula, whose columns serve each predictor that has coefficients.
        designs += [
            (x[:, : len(one.coef_names)], None) for one in fitted.predictors[len(designs) :]
        ]
        predictors = (
            one.on_rows(*own) for one, own in zip(fitted.predictors, designs, strict=True)
        )
        terms = tuple(
            replace(new, names=old.names, structure=old.structure, predictors=old.predictors)
            for new, old in zip(terms, fitted.terms, strict=True)
        )
        columns: Any = {"trials": self._new_trials(source, kept)} | self._new_bounds(source, kept)
        response = Response(np.zeros(len(x)), columns)
        return NewRows(source.index, kept, response, terms, tuple(predictors))

    def with_occasions(self, rows: NewRows, new_data: Any) -> NewRows:
        """With each row's cluster and time, if a draw of its residual needs them."""
        if self.residual is None:
            return rows
        occasions = self.residual.new_occasions(new_data, rows.kept)
        return replace(rows, response=replace(rows.response, occasions=occasions))

    def need_columns(self, family: Family, rows: NewRows, what: str, remedy: str = "") -> None:
        """Raise unless new rows have those columns of the response that a draw reads."""
        for name in family.columns_to_draw:
            if name in self._bounds and name not in rows.response.columns:
                raise ValueError(
                    f'{what} needs the limits of each new row, as in "{self.response_name}". Give '
                    f"new_data their columns, without missing values. {remedy}".rstrip()
                )
            if name in self.outline.response.columns and name not in rows.response.columns:
                raise ValueError(
                    f"{what} needs the {name} of each new row, but new_data does not say how many "
                    f'{name} each has. Give it the columns of "{self.response_name}", or of the '
                    f"weights: only the total matters. {remedy}".rstrip()
                )

    def _new_bounds(self, source: Source, kept: np.ndarray | None) -> dict[str, np.ndarray]:
        if not self._bounds:
            return {}
        try:
            names = (name for bound in self._bounds.values() for name in bound.columns)
            table, missing = read_table(source, names)
            if any((mask if kept is None else mask[kept]).any() for mask in missing.values()):
                return {}
            return read_limits(self._bounds, table if kept is None else table.take(kept))
        except ValueError:  # only a draw needs them
            return {}

    def _new_trials(self, source: Source, kept: np.ndarray | None) -> np.ndarray | None:
        for parts in self._trials:
            try:
                table, missing = read_table(source, (c for part in parts for c in part.columns))
                if kept is not None:
                    table = table.take(kept)
                if not any(
                    (mask if kept is None else mask[kept]).any() for mask in missing.values()
                ):
                    return np.sum([read_counts(part, table) for part in parts], axis=0)
            except ValueError:  # a prediction needs no response, so an unusable one is no error
                continue
        return None


class Reading(NamedTuple):
    """A formula whose names have been told apart as a frame's columns and as functions."""

    formula: Formula
    source: Source
    expressions: dict[Atom, ColumnExpression]
    names: list[str]  # of the columns that it reads
    parts: tuple[ColumnExpression, ...]  # of the response
    limits: Limits


def read_formula(formula: str | Sequence[str], data: Any) -> Reading:
    texts = formula_texts(formula)
    source = Source(data, "data")
    parsed = parse_formulas(texts, source.names if "." in "".join(texts) else ())
    offsets = [atom for own in parsed.by_predictor.values() for atom in own.offsets]
    limits = dict(parsed.limits)
    atoms = [
        *parsed.response,
        *limits.values(),
        *predictor_atoms(parsed),
        *offsets,
        *factor_atoms(parsed),
    ]
    expressions = {atom: resolve(atom, source) for atom in atoms}
    names = [name for atom in atoms[int("low" in limits) :] for name in expressions[atom].columns]
    parts = tuple(expressions[atom] for atom in parsed.response)
    return Reading(
        parsed, source, expressions, names, parts, {k: expressions[a] for k, a in limits.items()}
    )


def trial_sums(reading: Reading, weights: Any) -> tuple[tuple[ColumnExpression, ...], ...]:
    """The sums that give a new row's trials. `weights` is None unless they became the trials."""
    sums: list[tuple[ColumnExpression, ...]] = []
    if reading.formula.total is not None:
        sums.append((resolve(reading.formula.total, reading.source),))
    if len(reading.parts) == 2:
        sums.append(reading.parts)
    if isinstance(weights, str):
        sums.append((ColumnExpression(weights, (weights,)),))
    return tuple(sums)


def build_design(
    formula: str | Sequence[str],
    data: Any,
    *,
    family: Family,
    mixing: str = "normal",
    weights: Any = None,
    cluster_weights: Any = None,
    covariances: Any = None,
    residual: Residual | None = None,
) -> Design:
    """Check the data once and turn them into plain arrays that share no memory with `data`."""
    parsed, source, expressions, _, parts, limits = reading = read_formula(formula, data)
    if residual is not None:
        reading.names.extend([residual.time, residual.factor])
    weights_name = weights if isinstance(weights, str) else "weights"
    table, kept, row_weights = _usable_rows(reading, weights, weights_name)

    name = parsed.response_name
    outcome = read_response(parts, name, table, family, row_weights, weights_name, limits=limits)
    given = outcome.response
    columns = {name: _unless_ones(column) for name, column in given.columns.items()}
    residual = residual and residual.learn(table)
    occasions = None if residual is None else residual.occasions(table)
    response = Response(given.y, columns, _unless_ones(given.weights), occasions=occasions)
    refuse_constant(response, name, bool(parsed.offsets))
    encoder, problem = fit_encoder(
        parsed, expressions, table, response, mixing, family.ordered, covariances, family.anchored
    )
    snapshot, narrowed = _snapshot(table, encoder, problem.predictors[0].x)
    structure = parsed.bars[0].structure if parsed.bars else "us"
    problem = by_category(problem, family.for_levels(outcome.levels), structure)
    for term in problem.terms:
        check_structure(term.covariance)
    if cluster_weights is not None:
        column = cluster_weights if isinstance(cluster_weights, str) else "cluster_weights"
        used = np.ones(len(table), dtype=bool) if kept is None else kept
        of_rows = read_cluster_weights(source, cluster_weights, column, used, source.index)
        problem = with_cluster_weights(problem, of_rows, column)
    return Design(
        index=source.index,
        kept=kept,
        formula="; ".join(formula_texts(formula)),
        problem=problem,
        response_name=name,
        response_levels=outcome.levels,
        coef_terms=coef_terms(encoder, problem),
        _snapshot=snapshot,
        _narrowed=narrowed,
        _bounds=bounds_of(limits),
        residual=residual,
        _encoder=encoder,
        _trials=trial_sums(reading, weights if outcome.proportions else None),
    )


def coef_terms(encoder: Encoder, problem: Problem) -> tuple[str, ...]:
    """Unordered categories repeat those of their one formula."""
    terms = tuple(recipe.term for part in encoder.parts for recipe in part.layout.recipes)
    return terms * (len(problem.coef_names) // max(len(terms), 1))


def _usable_rows(
    reading: Reading, weights: Any, weights_name: str
) -> tuple[ColumnTable, np.ndarray | None, np.ndarray | None]:
    """The rows that are complete and count for something, their mask, and their weights.

    The others go before any level or transform is learnt, so that they leave no trace in the fit.
    """
    source, parts = reading.source, reading.parts
    names = [*reading.names, weights] if isinstance(weights, str) else reading.names
    table, missing = keep_open_ends(*read_table(source, names), reading.limits, names)
    n_rows = len(table)
    if not n_rows:
        raise ValueError("data has no rows. Check how it was read or filtered.")
    if weights is None and not missing and len(parts) < 2:
        return table, None, None
    kept, row_weights = np.ones(n_rows, dtype=bool), None
    if weights is not None:
        if isinstance(weights, str):
            column, absent = table.columns[weights], missing.get(weights)
        else:
            column, absent = source.read_beside(weights, weights_name)
        if absent is not None:
            missing[weights_name] = absent | missing.get(weights_name, False)
        row_weights = read_weights(column, absent, weights_name, table.index)
        kept = row_weights != 0
    _drop_missing({name: mask & kept for name, mask in missing.items()}, kept)
    if not kept.all():
        table = table.take(kept)
    if len(parts) == 2:
        tried = has_trials(parts, table)
        if not tried.any():
            raise ValueError(
                f'"{parts[0].label}" and "{parts[1].label}" are 0 in every row, so there are no '
                "trials. Check the columns."
            )
        if not tried.all():
            table, kept[np.flatnonzero(kept)] = table.take(tried), tried
    if len(table) == n_rows:
        return table, None, row_weights
    return table, kept, None if row_weights is None else row_weights[kept]


def read_weights(
    column: Column, absent: np.ndarray | None, name: str, index: pd.Index, may_be_zero: bool = False
) -> np.ndarray:
    """Checked weights, with NaN where they are `absent`. Those of one partition may all be zero."""
    given = np.ones(len(column), dtype=bool) if absent is None else ~absent
    weights = np.full(len(column), np.nan)
    if given.any():
        index = index if absent is None else index[given]
        weights[given] = known = as_numbers(column[given], name, index, "weights=")
        if not may_be_zero or known.any():
            check_weights(known, name, index)
            check_magnitude(known, name, index)
    return weights


def has_trials(parts: tuple[ColumnExpression, ...], table: ColumnTable) -> np.ndarray:
    """Read afresh, so that no state is learnt from rows that are about to go."""
    successes, failures = (read_counts(part.unfitted(), table) for part in parts)
    return successes + failures > 0


def _drop_missing(missing: Mapping[str, np.ndarray], kept: np.ndarray) -> None:
    """Clear the incomplete rows in `kept`, and say how many they are."""
    if not missing or not (dropped := np.logical_or.reduce(list(missing.values()))).any():
        return
    kept &= ~dropped
    if not kept.any():
        raise ValueError(
            f"No row is left once those with missing values are dropped ({count_missing(missing)}"
            f", of {len(kept):,} rows). Fill them in, or leave those columns out of the model."
        )
    warn_dropped(dropped.sum(), len(kept), {name: mask.sum() for name, mask in missing.items()})


def warn_dropped(n_dropped: int, n_rows: int, missing: Mapping[str, int]) -> None:
    warn(
        f"Dropped {n_dropped:,} of {n_rows:,} rows for missing values: "
        f"{by_column(missing)}. To silence this, drop or fill them in first.",
        DataWarning,
    )


def _unless_ones(values: np.ndarray | None) -> Any:
    return None if values is None or (values == 1).all() else values


def _snapshot(
    table: ColumnTable, encoder: Encoder, x: np.ndarray
) -> tuple[ColumnTable, tuple[str, ...]]:
    """Private copies of the columns, and the names of those that are kept in a narrower type.

    Labels are copies already, and so are the floats in `x`.
    """
    in_x = {
        recipe.name: column
        for recipe, column in zip(encoder.fixed.recipes, x.T, strict=True)
        if len(recipe.parts) == 1
        and not encoder.predictors[recipe.parts[0].atom].expression.computed
        and encoder.predictors[recipe.parts[0].atom].levels is None
    }
    columns: dict[str, Column] = {}
    narrowed = []
    for name, column in table.columns.items():
        if isinstance(column, Labels):
            columns[name] = column
        elif len(column) >= LEAST_NARROWED and column.dtype == np.int64:
            reach = max(int(column.max()) + 1, -int(column.min()))
            columns[name] = column.astype(np.min_scalar_type(-reach))
            narrowed.append(name)
        else:
            columns[name] = in_x[name] if name in in_x and column.dtype == float else column.copy()
    return ColumnTable(columns, table.index), tuple(narrowed)
