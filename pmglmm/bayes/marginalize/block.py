"""One log-density, read as a scalar expression with a row for each of its elements."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmglmm.bayes.marginalize.agreement import verify
from pmglmm.bayes.marginalize.latents import Latents
from pmglmm.bayes.marginalize.reading.elements import Use
from pmglmm.bayes.marginalize.reading.gamma_ratios import with_stable_ratios
from pmglmm.bayes.marginalize.reading.positions import Positions, all_rows, flat, graph_of, is_live
from pmglmm.bayes.marginalize.reading.reader import Reader
from pmglmm.bayes.marginalize.reading.trial import Refusal
from pmglmm.bayes.ops.blocks import UNUSED, BlockLayout, column_name, elements_of
from pmglmm.compiler.expressions import (
    Density,
    Expression,
    evaluate,
    substitute,
    variable,
    variables,
)
from pmglmm.compiler.expressions.primitives import as_number, where

Names = tuple[Expression, ...]


class BlockGraph:
    """`term` is the model's variable that `graph` is the log-density of, or a part of it."""

    def __init__(self, latents: Latents, term: Any, graph: Any) -> None:
        self.latents, self.term, trial = latents, term, latents.trial
        self.reader = reader = Reader(trial, checked=latents.opened.model.check_bounds)
        lengths = trial.lengths(graph)
        self.n_rows = math.prod(lengths)
        try:
            found = reader.read(graph, all_rows(trial.shape(graph), lengths))
        except Refusal as reason:
            described = latents.opened.describe(term)
            raise Refusal(f"The log-density of {described} is the obstacle. {reason}") from None
        self.expression = with_stable_ratios(as_number(found), reader.uses)
        read = set(variables([self.expression]))
        self.uses = {name: use for name, use in reader.uses.items() if name in read}
        self.positions = {name: self._positions(use) for name, use in self.uses.items()}
        self.aux: dict[Expression, Any] = {}
        self.predictors: dict[Expression, Any] = {}
        self.data: dict[Expression, Any] = {}
        for name, leaf in reader.leaves.items():
            by_row = self.data if leaf.is_column else self.predictors
            if name in read:
                (by_row if leaf.graph.ndim else self.aux)[name] = leaf.graph
        verify(latents.opened, term, graph, self._at)

    def _positions(self, use: Use) -> Any:
        """The graph of the flat position of the element that each row reads."""
        trial = self.latents.trial
        entry = flat(use.index, trial.shape(use.effects), trial.lengths(use.effects))
        if not (isinstance(entry, Positions) and entry.value.ndim):
            return self._for_all_rows(graph_of(entry))
        if entry.known is None:
            return pt.cast(graph_of(entry), "int64")
        if is_live(entry, entry.known):
            return pt.switch(graph_of(entry.known), graph_of(entry), np.int64(UNUSED))
        return pt.constant(np.where(entry.known.value, entry.value, UNUSED))

    def _for_all_rows(self, position: Any) -> Any:
        if isinstance(self.n_rows, int) and isinstance(position, int):
            return pt.constant(np.full(self.n_rows, position))
        return pt.full((self.n_rows,), position, dtype="int64")

    def _at(self, point: int) -> Any:
        value = self.latents.trial.value
        given = {
            name: value(x, point) for name, x in (self.aux | self.predictors | self.data).items()
        }
        for name, use in self.uses.items():
            given[name] = value(use.effects, point).ravel()[value(self.positions[name]).clip(0)]
        return evaluate([self.expression], {k: np.asarray(x, float) for k, x in given.items()})[0]

    @property
    def _numbers(self) -> tuple[int, ...]:
        return tuple(self.latents.number(use.effects) for use in self.uses.values()) or (0,)

    def columns(self) -> list[Any]:
        """As its layout lists them. Without any use, one of no element still counts the rows."""
        return [*(self.positions.values() or [self._for_all_rows(UNUSED)]), *self.data.values()]

    def elements(self) -> list[np.ndarray]:
        positions = map(self.latents.trial.value, self.columns())
        return list(map(elements_of, self._numbers, positions))

    def layout(self, slots: list[np.ndarray]) -> BlockLayout:
        """`slots` has, for each use, which effect of its cluster each row reads."""
        distinct = (np.unique(own[own >= 0]).tolist() or [0] for own in slots)
        fixed = tuple(found[0] if len(found) == 1 else None for found in distinct)
        is_prior = self.term in self.latents.corrections
        own = self.latents.rvs.index(self.term) if is_prior else None
        return BlockLayout(self.term.name, self._numbers, fixed, len(self.data), own)

    def density(
        self, layout: BlockLayout, predictors: Names, effects: Names, aux: Names, first_aux: int
    ) -> Density:
        n_columns = max(len(self.data) + layout.slots.count(None), 1)
        columns = tuple(variable(column_name(j)) for j in range(n_columns))
        pairs = dict(zip(self.data, columns, strict=False))
        pairs |= zip(self.predictors, predictors, strict=False)
        pairs |= zip(self.aux, aux[first_aux:], strict=False)
        choices = iter(columns[len(self.data) :])
        for name, slot in zip(self.uses, layout.slots, strict=False):
            pairs[name] = effects[slot or 0]
            if slot is None:
                choice = next(choices)
                for k, effect in enumerate(effects[1:], start=1):
                    pairs[name] = where(choice == k, effect, pairs[name])
        return Density(substitute([self.expression], pairs)[0], predictors + effects, aux, columns)

    def eta(self, width: int) -> Any:
        own = [pt.cast(graph, "float64") for graph in self.predictors.values()]
        parts = [x[:, None] for x in own]
        if len(own) < width:
            parts.append(pt.zeros((self.n_rows, width - len(own)), "float64"))
        return pt.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]
