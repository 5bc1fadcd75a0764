"""The rows' log-densities as functions of a cluster's effects, cut up for compiling."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from pmglmm.compiler.expressions import (
    Expression,
    Picked,
    as_expression,
    constant,
    cut,
    dependents,
    depends_on,
    derivative,
    find_picks,
    gradient,
    hoisted,
    invariants,
    may_have_kinks,
    ordered,
    separated,
    softplus,
    substitute,
    variable,
    variables,
)
from pmglmm.families import Family
from pmglmm.families.base import LogisticTerm

# The effects are a tile's `base`, plus this in the first of them. So they move along a line.
SHIFT = variable("<shift>")
CHEAP = frozenset({"variable", "add", "negative", "multiply", "where"})  # to repeat, not to keep


def numbered(name: str, n: int) -> tuple[Expression, ...]:
    return tuple(variable(f"<{name} {i}>") for i in range(n))


class Loading(NamedTuple):
    """How an effect enters the rows."""

    predictor: int  # the one that it is added to
    has_z: bool  # whether a column multiplies it first


class LogisticForm(NamedTuple):
    """A block's varying part, as `Family.logistic_terms` gives it."""

    rest: Expression
    terms: list[LogisticTerm]

    @property
    def whole(self) -> Expression:
        return sum((y * x - trials * softplus(x) for y, trials, x in self.terms), self.rest)


@dataclass(frozen=True, eq=False)
class Block:
    """One log-density, as `constant + invariant + varying`."""

    constant: Expression  # of the data alone
    invariant: Expression  # free of the effects
    varying: Expression
    kept: dict[Expression, Expression]  # variables of `varying` that are computed once per row
    inputs: dict[Expression, Expression]  # the variables of `varying` that parameters change
    effects: tuple[Expression, ...]
    base: tuple[Expression, ...]  # the variables that set a line, if `on_line` is to be kept

    @cached_property
    def along_line(self) -> list[Expression]:
        """The first three derivatives in the first effect."""
        found = [self.varying]
        for _ in range(3):
            found.append(derivative(found[-1], SHIFT))
        return found[1:]

    @cached_property
    def on_line(self) -> list[Expression]:
        """The dear parts that the other effects change, and that so hold for a line of nodes."""
        moving = dependents(outputs := [self.varying, *self.along_line], self.base)
        return [
            part
            for part in invariants(outputs, [SHIFT])
            if any(one in moving and one.op not in CHEAP for one in ordered([part]))
        ]

    @cached_property
    def all_kept(self) -> list[Expression]:
        return [*self.kept, *self.on_line]

    @cached_property
    def score(self) -> list[Expression]:
        return gradient(self.varying, self.effects)

    @cached_property
    def hessian(self) -> list[Expression]:
        """Its upper triangle, by rows."""
        return [derivative(one, b) for a, one in enumerate(self.score) for b in self.effects[a:]]


@dataclass(frozen=True, eq=False)
class Integrand:
    """A family, with effects in its predictors. `predictors` are the values without them."""

    family: Family
    loadings: tuple[Loading, ...]
    column_names: tuple[str, ...]  # of the response's columns that are not all one

    @cached_property
    def predictors(self) -> tuple[Expression, ...]:
        return numbered("eta", self.family.n_predictors)

    @cached_property
    def aux(self) -> tuple[Expression, ...]:
        return numbered("aux", len(self.family.aux_labels))

    @cached_property
    def columns(self) -> tuple[Expression, ...]:
        """Those of the response, and then one for each effect that has a z."""
        return numbered("column", len(self.column_names) + sum(x.has_z for x in self.loadings))

    def column(self, name: str) -> Expression:
        return dict(zip(self.column_names, self.columns, strict=False)).get(name, constant(1.0))

    @cached_property
    def base(self) -> tuple[Expression, ...]:
        """A lone intercept needs none."""
        is_lone = len(self.loadings) == 1 and not self.loadings[0].has_z
        return () if is_lone else numbered("base", len(self.loadings))

    @cached_property
    def z(self) -> list[Expression]:
        columns = iter(self.columns[len(self.column_names) :])
        return [next(columns) if loading.has_z else constant(1.0) for loading in self.loadings]

    def moves(self, effects: Sequence[Expression]) -> list[Expression]:
        """What these effects add to each predictor of the density.

        A density may have more predictors than its family. Those are the effects themselves.
        """
        added = [constant(0.0)] * len(self.predictors)
        for loading, z, effect in zip(self.loadings, self.z, effects, strict=False):
            if self.family.adds_effects:
                added[loading.predictor] = added[loading.predictor] + z * effect
        return [*added, *effects][: len(self.family.blocks[0].predictors)]

    def curved_moves(self, effects: Sequence[Expression]) -> list[Expression]:
        """Those of the predictors along which nodes must be close."""
        return [move for k, move in enumerate(self.moves(effects)) if self.family.is_curved(k)]

    @property
    def shifts_eta(self) -> bool:
        """Whether the first effect does nothing but shift the one predictor of every row."""
        (first, *_), (density, *others) = self.loadings, self.family.blocks
        return not (first.has_z or others) and len(density.predictors) == 1

    @property
    def edge(self) -> int:
        """1 or -1 if the one predictor's range ends above or below, which it does at zero."""
        low, high = self.family.eta_range
        return (high == 0) - (low == 0) if self.shifts_eta else 0

    @property
    def tuned(self) -> str | None:
        """The name of faster forms of the sums, if they apply."""
        return self.family.tuned if self.shifts_eta else None

    @cached_property
    def _moved(self) -> list[Expression]:
        """The density's predictors, with the effects."""
        moves = self.moves([self.base[0] + SHIFT, *self.base[1:]] if self.base else [SHIFT])
        whole = [a + b for a, b in zip(self.predictors, moves, strict=False)]
        return whole + moves[len(whole) :]

    @cached_property
    def _traced(self) -> list[Expression]:
        found = []
        for density in self.family.blocks:
            pairs = [
                *zip(density.predictors, self._moved, strict=True),
                *zip(density.aux, self.aux, strict=True),
                *((column, self.column(column.value)) for column in density.columns),
            ]
            found += substitute([density.expression], pairs)
        return found

    @cached_property
    def _found_picks(self) -> dict[Expression, Picked]:
        return find_picks(self._traced, self.aux, self.columns)

    @property
    def _picks(self) -> dict[Expression, Expression]:
        return {part: one.name for part, one in self._found_picks.items()}

    @property
    def picked(self) -> dict[Expression, Picked]:
        """The values of `aux` that each row loads for itself, by their variables."""
        return {one.name: one for one in self._found_picks.values()}

    @cached_property
    def log_densities(self) -> list[Expression]:
        return substitute(self._traced, self._picks)

    @cached_property
    def shared(self) -> dict[Expression, int]:
        """The rest of `aux` that rows read, with its places."""
        read = set(variables(self.log_densities))
        return {one: i for i, one in enumerate(self.aux) if one in read}

    @cached_property
    def row_aux(self) -> list[Expression]:
        return [*self.shared, *self.picked]

    @cached_property
    def logistic(self) -> LogisticForm:
        columns = {name: self.column(name) for name in self.family.columns}
        rest, terms = self.family.logistic_terms(
            self.column("y"), *self._moved, *self.aux, **columns
        )

        def own(parts: Any) -> list[Expression]:
            return substitute(list(map(as_expression, parts)), self._picks)

        return LogisticForm(own([rest])[0], [LogisticTerm(*own(term)) for term in terms])

    @cached_property
    def has_kinks(self) -> bool:
        moving = [SHIFT, *self.base]
        return not self.family.smooth and any(may_have_kinks(x, moving) for x in self.log_densities)

    @cached_property
    def blocks(self) -> list[Block]:
        return [self._block(log_density) for log_density in self.log_densities]

    def _block(self, log_density: Expression) -> Block:
        moving, parameters = [SHIFT, *self.base], [*self.predictors, *self.row_aux]
        invariant, varying = separated(log_density, moving)
        fixed, invariant = separated(invariant, parameters)
        kept: dict[Expression, Expression] = {}
        if not self.keeps_its_own:
            (varying,), named = cut([varying], moving)
            kept = {name: part for name, part in named.items() if part.args}
            (varying,) = substitute([varying], {k: v for k, v in named.items() if not v.args})
        meanings = {one: kept.get(one, one) for one in variables([varying])}
        inputs = {one: part for one, part in meanings.items() if depends_on(part, parameters)}
        effects, base = (SHIFT, *self.base[1:]), () if self.keeps_its_own else self.base[1:]
        return Block(fixed, invariant, hoisted(varying, [SHIFT]), kept, inputs, effects, base)

    @property
    def keeps_its_own(self) -> bool:
        """Tuned sums keep what they choose, and their adjoints are in `eta` and `aux` itself."""
        return self.tuned in ("logit", "logistic", "poisson")

    @property
    def needs_preparing(self) -> bool:
        return not (self.keeps_its_own and self.blocks[0].invariant.equals(0))

    @property
    def needs_moving(self) -> bool:
        return self.keeps_its_own or any(block.on_line for block in self.blocks)

    @cached_property
    def n_kept(self) -> int:
        if self.keeps_its_own:
            return 1 if self.tuned == "poisson" else len(self.logistic.terms)
        return max(len(block.all_kept) for block in self.blocks)

    @cached_property
    def n_inputs(self) -> int:
        return max(len(block.inputs) for block in self.blocks)


@lru_cache(maxsize=256)
def integrand_of(
    family: Family, loadings: tuple[Loading, ...], column_names: tuple[str, ...]
) -> Integrand:
    """The same object for the same arguments, since kernels are kept by it."""
    return Integrand(family, loadings, column_names)
