"""All that links the clusters of one term, for the fitted rows and for new ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import suggestion
from pmglmm.core.links import over_time, series_options, with_members
from pmglmm.core.problem import ClusterTerm
from pmglmm.design.clusters import Factor
from pmglmm.design.formula.terms import Bar
from pmglmm.design.frames.columns import Labels
from pmglmm.design.frames.table import ColumnTable, Source, read_table
from pmglmm.design.frames.text import listed
from pmglmm.design.links.known import KnownMatrix
from pmglmm.design.links.members import Membership
from pmglmm.design.links.series import read_time
from pmglmm.design.predictors import Predictor

NO_MATRIX = object()  # so that a None among the covariances is refused like any other non-matrix


def check_covariances(covariances: Any, bars: Sequence[Bar]) -> None:
    if not isinstance(covariances, Mapping):
        raise ValueError('covariances must be a dict, such as {"animal": kinship}.')
    factors = list(dict.fromkeys(bar.factor_name for bar in bars))
    for key in covariances:
        if key not in factors:
            raise ValueError(
                f'covariances has the key "{key}", which is no factor of a cluster term.'
                f"{suggestion(key, factors)} The factors are: {listed(factors) or 'none'}."
            )


@dataclass(frozen=True, eq=False)
class Linking:
    membership: Membership | None
    time: Predictor | None
    known: KnownMatrix | None
    fitted: Any = None  # the term of the fitted rows, less those rows
    spread: float = 1.0  # the root mean square of their members' weights, taken together

    def apply(self, term: ClusterTerm, table: ColumnTable) -> ClusterTerm:
        """To a term whose rows are in clusters of their own, which it reads if they are members."""
        if self.membership is not None:
            codes, labels, weights = self.membership.read(table)
            term = with_members(replace(term, labels=labels), codes, weights)
        if self.time is not None:
            return over_time(term, read_time(self.time, term.structure, table), self.time.levels)
        return term if self.known is None else self.known.link(term)

    def fit(
        self, term: ClusterTerm, table: ColumnTable, matrix: Any
    ) -> tuple["Linking", ClusterTerm]:
        """`matrix` is the user's for this factor, or `NO_MATRIX`."""
        term, known, spread = self.apply(term, table), None, 1.0
        if matrix is not NO_MATRIX:
            argument = f'covariances["{term.factor}"]'
            if self.time is not None:
                raise ValueError(
                    f"{argument} cannot be combined with {term.structure}, whose series are "
                    "independent. Give one of the terms a copy of that column under another name."
                )
            known = KnownMatrix.read(matrix, argument, term.labels)
            term = known.link(term)
        if self.time is not None:
            gaps = term.dependence.gaps  # type: ignore[union-attr]
            options = series_options(gaps, term.structure, term.names[0], term.factor)
            term = replace(term, options=options)
        if term.members is not None:
            spread = float(np.sqrt(np.square(term.members.weights).sum(axis=1).mean()))
        return replace(self, known=known, fitted=term.take(np.arange(0)), spread=spread), term

    def encode(
        self, term: ClusterTerm, factor: Factor, source: Source, kept: Any, clusters: bool
    ) -> ClusterTerm:
        """The term of new rows. It has the fitted clusters, and then any others that are linked to
        those: a new time of a fitted series, or another label of the known matrix.
        """
        labels = factor.labels if self.known is None else self.known.labels
        term = replace(term, z=term.columns, options=self.fitted.options)
        if self.membership is not None:
            term = self._new_members(term, labels if clusters else labels[:0], source, kept)
        elif clusters:
            wide = replace(factor, levels=(labels,)) if len(factor.levels) == 1 else factor
            term = replace(term, codes=wide.encode(source, kept))
        if self.known is not None:
            return self.known.extend(term, self.fitted)
        if self.time is None or not clusters:
            return replace(term, labels=self.fitted.labels, dependence=self.fitted.dependence)
        time = read_time(self.time, term.structure, self.table(source, kept))
        return over_time(term, time, self.time.levels, self.fitted.dependence)

    def unseen(self, term: ClusterTerm, source: Source, kept: np.ndarray | None) -> ClusterTerm:
        """The clusters that new rows have besides the fitted ones, linked as far as that is known.

        The term has codes of their own for those, unless they are members.
        """
        term = replace(term, z=term.columns * term.variance**0.5, dependence=None)
        if self.time is not None:
            time = read_time(self.time, term.structure, self.table(source, kept))
            return over_time(term, time, self.time.levels)
        if self.membership is None or term.members is None:
            return term
        (known, weights), codes = term.members, np.arange(len(term.codes))[:, None]
        if known.shape[1] > 1:
            codes = self.membership.read(self.table(source, kept))[0]
        term = replace(term, labels=pd.RangeIndex(codes.max() + 1))
        return with_members(term, np.where(known < 0, codes, -1), weights)

    def table(self, source: Source, kept: np.ndarray | None) -> ColumnTable:
        """The kept rows of the columns that `apply` reads."""
        names = list(self.time.expression.columns if self.time else ())
        table, missing = read_table(
            source, names + (self.membership.columns if self.membership else [])
        )
        if any((mask if kept is None else mask[kept]).any() for mask in missing.values()):
            raise ValueError(
                f"new_data has missing values in {listed(missing)}. Fill them in: a row with fewer "
                "members may name one of them twice."
            )
        return table if kept is None else table.take(kept)

    def _new_members(
        self, term: ClusterTerm, labels: pd.Index, source: Source, kept: np.ndarray | None
    ) -> ClusterTerm:
        """Without their columns, rows that need no cluster in particular get typical weights."""
        assert self.membership is not None
        if len(term.codes) and (len(labels) or all(c in source for c in self.membership.columns)):
            codes, own, weights = self.membership.read(self.table(source, kept))
            return with_members(term, Labels(codes, own, "declared").codes_in(labels), weights)
        return with_members(term, term.codes[:, None], np.full((len(term.codes), 1), self.spread))
