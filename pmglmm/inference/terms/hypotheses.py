"""What it means for a term of the formula to have no effect, as rows of weights on `coef`."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmglmm.core.basis import find_basis
from pmglmm.design import Design
from pmglmm.design.formula.terms import Atom
from pmglmm.design.frames.table import ColumnTable, Source, read_table
from pmglmm.design.matrix import Layout, Recipe, RecipePart
from pmglmm.design.predictors import Predictor
from pmglmm.families import Family

NO_WEIGHT = 1e-8  # a weight below this share of its row's largest is rounding error


@dataclass(frozen=True, eq=False)
class FormulaTerms:
    """The terms of one formula's shared part."""

    layout: Layout
    aliased: tuple[Recipe, ...]
    x: np.ndarray
    places: np.ndarray  # of its columns in the design: a row for each predictor that has them
    has_intercept: bool  # or thresholds that stand for one
    table: ColumnTable

    @cached_property
    def parts(self) -> dict[str, tuple[RecipePart, ...]]:
        """Each term's predictors. The intercept is no term."""
        found = {r.term: r.parts for r in (*self.layout.recipes, *self.aliased) if r.parts}
        return dict(sorted(found.items(), key=lambda term: len(term[1])))

    def columns(self, terms: list[str], layout: Layout | None = None) -> list[int]:
        recipes = (layout or self.layout).recipes
        return [j for term in terms for j, recipe in enumerate(recipes) if recipe.term == term]

    def containing(self, term: str, *, by_factors: bool) -> list[str]:
        """The term's interactions. With `by_factors`, those with factors alone, as in SAS."""
        own, found = {part.atom for part in self.parts[term]}, []
        for other, parts in self.parts.items():
            atoms = {part.atom for part in parts}
            factors = all(self.layout.predictors[atom].n_levels for atom in atoms - own)
            if own < atoms and (factors or not by_factors):
                found.append(other)
        return found

    def type_3(self, term: str) -> np.ndarray:
        """On this formula's columns: the term, averaged evenly over the factors that it meets.

        As functions of the effects of all levels, the rows are orthogonal to those of the
        containing terms (Goodnight, 1980). So they do not depend on how factors are coded.
        """
        layout, from_own, functions = self._indicators
        own = self.columns([term], layout)
        above = self.columns(self.containing(term, by_factors=True), layout)
        overlap = np.linalg.lstsq(functions[above].T, functions[own].T)[0].T
        weights = from_own[own] - overlap @ from_own[above]
        sizes = np.abs(weights) / np.linalg.norm(self.x, axis=0)
        return np.where(sizes > NO_WEIGHT * sizes.max(axis=1, keepdims=True), weights, 0.0)

    @cached_property
    def _indicators(self) -> tuple[Layout, np.ndarray, np.ndarray]:
        """The layout that compares levels with the first, and its coefficients as functions of
        this formula's own, and of those of a design with a column for every level.
        """
        predictors = {atom: _plain(one) for atom, one in self.layout.predictors.items()}
        atoms = {part.atom for parts in self.parts.values() for part in parts}
        values = {atom: predictors[atom].encode(self.table) for atom in atoms}
        layout, every = (self._recoded(predictors, full) for full in (False, True))
        x = layout.fill(values, len(self.x))
        basis, kept = find_basis(x, 0 if self.has_intercept else None)
        solver = basis.to_coef @ basis.apply(x[:, kept]).T / len(x)
        return layout.select(kept), solver @ self.x, solver @ every.fill(values, len(x))

    def _recoded(self, predictors: Mapping[Atom, Predictor], every_level: bool) -> Layout:
        recipes = [Recipe("", "", ())] * self.has_intercept
        for term, parts in self.parts.items():
            choices = []
            for atom, _, full in parts:
                full = full or (every_level and predictors[atom].contrasts is None)
                n = len(predictors[atom].names(full))
                choices.append([RecipePart(atom, position, full) for position in range(n)])
            recipes += [Recipe("", term, one[::-1]) for one in itertools.product(*choices[::-1])]
        return Layout(tuple(recipes), predictors)

    def on_design(self, weights: np.ndarray, n_columns: int) -> np.ndarray:
        """Rows on this formula's columns, as rows on the design's, for each predictor in turn."""
        spread = np.zeros((len(self.places), len(weights), n_columns))
        for rows, places in zip(spread, self.places, strict=True):
            rows[:, places] = weights
        return spread.reshape(-1, n_columns)


def _plain(predictor: Predictor) -> Predictor:
    """Without its contrasts, unless they are too few to tell all the levels apart."""
    contrasts = predictor.contrasts
    if contrasts is None or contrasts.shape[1] < predictor.n_levels - 1:
        return predictor
    return replace(predictor, contrasts=None)


def formula_terms(design: Design, family: Family) -> list[FormulaTerms]:
    """One for each formula. That of unordered categories serves all the predictors."""
    problem, parts, frame, found = design.problem, design._encoder.parts, design.frame, []
    table = read_table(Source(frame, "data"), frame.columns)[0]
    for i, (part, predictor) in enumerate(zip(parts, problem.predictors, strict=False)):
        if not predictor.coef_names:
            continue
        own = slice(None) if family.makes_predictors else problem.coef_slices[i]
        places = np.arange(len(problem.coef_names))[own].reshape(-1, len(predictor.coef_names))
        aliased = () if part.aliases is None else part.aliases.layout.recipes
        intercept = predictor.basis.intercept is not None or (family.ordered and i == 0)
        found.append(FormulaTerms(part.layout, aliased, predictor.x, places, intercept, table))
    return found


def type_2(covariance: np.ndarray, own: list[int], above: list[int]) -> np.ndarray:
    """The coefficients `own`, less their regression on those `above`: what they would be in a model
    without the latter. The rows are uncorrelated, or NaN if `covariance` leaves them open.
    """
    places = (own + above)[::-1]
    weights, part = np.zeros((len(own), len(covariance))), covariance[np.ix_(places, places)]
    try:
        root = np.linalg.cholesky(part)
    except np.linalg.LinAlgError:
        return weights + np.nan
    weights[:, places] = np.linalg.inv(root / root.diagonal())[::-1][: len(own)]
    return weights
