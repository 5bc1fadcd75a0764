"""The columns of a list of terms, coded and ordered as by R's `model.matrix`."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmglmm.core.basis import Basis, find_basis
from pmglmm.core.limits import check_effects, check_magnitude, check_size, is_too_large
from pmglmm.core.linear_predictor import MEAN, prefixed
from pmglmm.core.problem import INTERCEPT, check_finite
from pmglmm.design.formula.terms import Atom, Bar, LinearPart, label_of
from pmglmm.design.predictors import Predictor


class RecipePart(NamedTuple):
    """One of a predictor's columns."""

    atom: Atom
    position: int
    full: bool  # whether every level has a column


class Recipe(NamedTuple):
    """A column of the design, which is the product of its parts. The intercept has none."""

    name: str
    term: str
    parts: tuple[RecipePart, ...]
    predictor: str = MEAN  # the linear predictor that it belongs to


@dataclass(frozen=True, eq=False)
class Layout:
    """How to make a design's columns from the values of its predictors."""

    recipes: tuple[Recipe, ...]
    predictors: Mapping[Atom, Predictor]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(recipe.name for recipe in self.recipes)

    @property
    def all_ones(self) -> bool:
        return not any(recipe.parts for recipe in self.recipes)

    def select(self, kept: np.ndarray) -> "Layout":
        return replace(self, recipes=tuple(itertools.compress(self.recipes, kept)))

    def fill(self, values: Mapping[Atom, np.ndarray], n_rows: int) -> np.ndarray:
        """A new column-major design, which is not yet known to be finite."""
        if is_too_large(n_rows, len(self.recipes)):
            check_size(n_rows, Counter(recipe.term for recipe in self.recipes))
        x = np.empty((n_rows, len(self.recipes)), order="F")
        with np.errstate(all="ignore"):
            for j, recipe in enumerate(self.recipes):
                columns = [
                    self.predictors[atom].column(values[atom], position, full)
                    for atom, position, full in recipe.parts
                ]
                x[:, j] = columns[0] if columns else 1.0
                for column in columns[1:]:
                    x[:, j] *= column
        return x

    def check_finite(self, x: np.ndarray, index: pd.Index) -> None:
        for column, name in zip(x.T, self.names, strict=True):
            check_finite(column, name, index)

    def find_basis(self, x: np.ndarray, index: pd.Index) -> tuple[Basis, np.ndarray]:
        """Check the columns' magnitudes, then find their basis and which are not aliased."""
        for column, recipe in zip(x.T, self.recipes, strict=True):
            if not all(self.predictors[part.atom].is_dummy_coded for part in recipe.parts):
                check_magnitude(column, recipe.name, index)
        return find_basis(x, 0 if self.recipes and not self.recipes[0].parts else None)


def _choices(
    predictors: Mapping[Atom, Predictor], atom: Atom, full: bool
) -> list[tuple[str, RecipePart]]:
    """A predictor's columns, with their names."""
    names = predictors[atom].names(full)
    return [(name, RecipePart(atom, j, full)) for j, name in enumerate(names)]


def plan_layout(
    linear: LinearPart, predictors: Mapping[Atom, Predictor], n_rows: int, owner: str = MEAN
) -> Layout:
    """Name every column, after refusing a design that would be too large."""
    terms = [
        (
            label_of(product),
            [_choices(predictors, *one) for one in zip(product, fulls, strict=True)],
        )
        for product, fulls in zip(linear.products, _full_codings(linear, predictors), strict=True)
    ]
    widths = {label: math.prod(map(len, choices)) for label, choices in terms}
    check_size(n_rows, {INTERCEPT: int(linear.intercept)} | widths)

    recipes = [Recipe(INTERCEPT, INTERCEPT, ())] if linear.intercept else []
    for label, choices in terms:
        for choice in itertools.product(*choices[::-1]):  # the first predictor varies fastest
            names, parts = zip(*choice[::-1], strict=True)
            recipes.append(Recipe(":".join(names), label, parts))
    if owner != MEAN:
        recipes = [
            Recipe(prefixed(owner, one.name), prefixed(owner, one.term), one.parts, owner)
            for one in recipes
        ]
    layout = Layout(tuple(recipes), predictors)
    refuse_repeated(layout.names)
    return layout


def refuse_repeated(names: Sequence[str]) -> None:
    if (twice := repeated(names)) is not None:
        raise ValueError(
            f'Two columns of the design would both be named "{twice}". Rename the column or '
            "the levels that it comes from."
        )


def plan_effects(
    bar: Bar, predictors: Mapping[Atom, Predictor], n_rows: int, planned: Layout | None = None
) -> Layout:
    """`planned` is the layout of the bar's own effects, if that is known."""
    if bar.time is not None:  # one effect stands for those at all times
        name = bar.time.label if bar.predictor == MEAN else prefixed(bar.predictor, bar.time.label)
        return Layout((Recipe(name, name, (), bar.predictor),), predictors)
    layout = planned or plan_layout(bar.effects, predictors, n_rows, bar.predictor)
    for other in bar.tied:
        more = plan_layout(other.effects, predictors, n_rows, other.predictor)
        layout = Layout(layout.recipes + more.recipes, predictors)
    check_effects(len(layout.recipes), bar.structure, bar.factor_name)
    return layout


def repeated(names: Sequence[str]) -> str | None:
    """The first name that occurs twice."""
    if len(set(names)) == len(names):
        return None
    return next((name for name, count in Counter(names).items() if count > 1), None)


def _full_codings(linear: LinearPart, predictors: Mapping[Atom, Predictor]) -> list[list[bool]]:
    """Per term and predictor, whether every level gets a column (Chambers and Hastie, 1992).

    Contrasts suffice if the rest of the term is empty or lies within an earlier term. Without an
    intercept, the first predictor with levels stands in for it.
    """
    codings: list[list[bool]] = []
    earlier: list[frozenset[Atom]] = []
    has_intercept = linear.intercept
    for product in linear.products:
        atoms, fulls = frozenset(product), []
        for atom in product:
            n_levels, rest = predictors[atom].n_levels, atoms - {atom}
            if not n_levels:
                fulls.append(False)
                continue
            spanned = not rest or any(rest <= term for term in earlier)
            # A lone level keeps its column, so that it is reported as aliased and not just lost.
            fulls.append(not (spanned and has_intercept) or n_levels == 1)
            has_intercept = True
        codings.append(fulls)
        earlier.append(atoms)
    return codings
