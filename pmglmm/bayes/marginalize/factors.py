"""From a predictor that is linear in the effects to the terms of `MixedEffects`."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pmglmm.bayes.distributions import Term
from pmglmm.bayes.marginalize.latents import Latents
from pmglmm.bayes.marginalize.reading.elements import Use
from pmglmm.bayes.marginalize.reading.positions import Positions, are_same, flat, graph_of, is_live
from pmglmm.bayes.marginalize.reading.trial import N_POINTS, Origin
from pmglmm.bayes.marginalize.response import NotTuned, PredictorReader
from pmglmm.bayes.restoration import Blend
from pmglmm.compiler.expressions import Expression, depends_on, gradient, variables
from pmglmm.compiler.expressions.graph import ONE, ZERO
from pmglmm.compiler.expressions.primitives import as_number

SAME_FACTOR = 1e-10  # relative; rows of one cluster may differ by rounding
LEAST_EIGENVALUE = 1e-6  # of a correlation matrix; a singular one is left below it by rounding
Part = tuple[int, tuple[int | None, ...]]  # as in `Blend`
Products = dict[Expression, Expression]  # a sum of data times what multiplies them


@dataclass(eq=False)
class LatentFactor:
    """Effects that share their clusters. `known` marks the rows whose cluster matters."""

    groups: Positions
    known: np.ndarray
    loadings: dict[Expression, dict[Part, Expression]] = field(default_factory=dict)  # by `z`

    @property
    def parts(self) -> list[Part]:
        return list(dict.fromkeys(part for row in self.loadings.values() for part in row))

    def adopt(self, groups: Positions, known: np.ndarray, related: bool) -> bool:
        """`related` says that the use's variable has these clusters, so no row need show it."""
        if is_live(self.groups, groups):
            return are_same(self.groups, groups)
        both = self.known & known
        if not (related or both.any()) or (self.groups.value != groups.value)[both].any():
            return False
        self.groups = Positions(np.where(self.known, self.groups.value, groups.value))
        self.known = self.known | known
        return True


def _products(x: Expression, data: list[Expression]) -> Products:
    """Multiplied out, so that the data come apart from the parameters."""

    def times(one: Products, other: Products) -> Iterator[tuple[Expression, Expression]]:
        return ((z * w, a * b) for z, a in one.items() for w, b in other.items())

    def is_data(part: Expression) -> bool:
        return set(variables([part])) <= set(data)

    if not depends_on(x, data):
        return {} if x is ZERO else {ONE: x}
    inner = [_products(arg, data) for arg in x.args[x.op == "where" :]]
    if x.op == "add":
        terms = [*inner[0].items(), *inner[1].items()]
    elif x.op == "negative":
        terms = [(z, -a) for z, a in inner[0].items()]
    elif x.op == "multiply":
        terms = [*times(*inner)]
    elif x.op == "divide":
        inverse = 1.0 / x.args[1]
        pure = is_data(inverse) and not inverse.is_constant
        terms = [*times(inner[0], {inverse: ONE} if pure else {ONE: inverse})]
    elif x.op == "where" and is_data(mask := x.args[0]):
        terms = [
            *times({as_number(mask): ONE}, inner[0]),
            *times({as_number(~mask): ONE}, inner[1]),
        ]
    else:
        terms = [(x, ONE) if is_data(x) else (ONE, x)]
    found: Products = {}
    for z, a in terms:
        found[z] = found.get(z, ZERO) + a
    return found


def _groups(use: Use, latents: Latents) -> Positions:
    axes = [axis for axis, entry in enumerate(use.index) if isinstance(entry, Positions)]
    entries, shape = tuple(use.index[a] for a in axes), latents.trial.shape(use.effects)
    if not axes or (len(axes) > 1 and is_live(*entries)):
        raise NotTuned
    found = flat(entries, *[[shape[axis] for axis in axes]] * 2)
    if not isinstance(found, Positions) or (found.known and is_live(found, found.known)):
        raise NotTuned
    return found


def find_factors(
    predictor: Expression, reader: PredictorReader, latents: Latents
) -> list[LatentFactor]:
    data = [name for name, leaf in reader.leaves.items() if leaf.is_column]
    slopes = zip(reader.uses.values(), gradient(predictor, list(reader.uses)), strict=True)
    pieces = [(use, z, a) for use, slope in slopes for z, a in _products(slope, data).items()]
    factors: list[LatentFactor] = []
    homes: dict[Any, tuple[LatentFactor, list[bool]]] = {}
    for use, z, loading in sorted(pieces, key=lambda piece: piece[1] is not ONE):
        groups, related = _groups(use, latents), use.effects in homes
        known = groups.known.value if groups.known else np.ones(len(groups.value), dtype=bool)
        home = [homes[use.effects][0]] if related else factors
        factor = next((factor for factor in home if factor.adopt(groups, known, related)), None)
        if factor is None:
            factors.append(factor := LatentFactor(groups, known))
        places = tuple(None if isinstance(entry, Positions) else entry for entry in use.index)
        axes = [place is None for place in places]
        if homes.setdefault(use.effects, (factor, axes)) != (factor, axes):
            raise NotTuned
        row, part = factor.loadings.setdefault(z, {}), (latents.number(use.effects), places)
        row[part] = row.get(part, ZERO) + loading
    return factors


class TermGraphs:
    """A factor's `z`, and the loadings that make its effects from the standard ones."""

    def __init__(self, factor: LatentFactor, reader: PredictorReader, latents: Latents) -> None:
        self.factor, self.latents, self.trial = factor, latents, latents.trial
        self.z = [reader.graph(z) for z in factor.loadings]
        self.rows = [
            {p: reader.graph(a) for p, a in row.items()} for row in factor.loadings.values()
        ]
        self.lone = len(self.z) == 1 and ONE in factor.loadings
        self.by_row = any(a.ndim for row in self.rows for a in row.values())

    def term(self, names: list[str], alone: bool) -> Term:
        """`names` has, for each latent variable, the name that the user called it by."""
        parts, (number, _) = self.factor.parts, self.factor.parts[0]
        mixings = {self.latents.forms[n].mixing for n, _ in parts}
        if (mixings != {"normal"} and len(parts) > 1) or len(self.rows) > len(parts):
            raise NotTuned
        if (self.by_row or mixings != {"normal"}) and not (alone and self.lone):
            raise NotTuned
        self._check_even()
        sd = [self._sd(row) for row in self.rows]
        common = {"groups": self._labels(), "mixing": self.latents.forms[number].mixing}
        closed = self.latents.opened.closed
        if self.lone:
            return Term(names[number], sd=closed(sd)[0], **common)
        z = pt.stack(pt.broadcast_arrays(*self.z), axis=1)
        z = self.trial.value(z) if self.trial.source(z) is Origin.CONSTANT else z
        corr = self._correlations(sd)
        corr = None if corr is None else closed([corr])[0]
        return Term(names[number], sd=closed([pt.stack(sd)])[0], z=z, corr=corr, **common)

    def blend(self) -> Blend:
        zero, parts = pt.constant(np.float64(0)), self.factor.parts
        cells = pt.broadcast_arrays(*(row.get(part, zero) for row in self.rows for part in parts))
        loadings = pt.stack(cells, axis=-1).reshape((-1, len(self.rows), len(parts)))
        return Blend(graph_of(self.factor.groups), parts, loadings)

    def total(self, point: int) -> np.ndarray:
        """What its effects add to the predictor at a trial point."""
        found, groups = 0.0, self.trial.value(pt.as_tensor(graph_of(self.factor.groups)))
        for z, row in zip(self.z, self.rows, strict=True):
            for (number, places), loading in row.items():
                u = self.trial.value(self.latents.forms[number].u, point)
                own = u[tuple(slice(None) if place is None else place for place in places)]
                size = self.trial.value(z) * self.trial.value(loading, point)
                found = found + size * own.ravel().take(groups, mode="clip")
        return np.asarray(found)

    @staticmethod
    def _sd(row: dict[Part, Any]) -> Any:
        first, *others = row.values()
        return pt.sqrt(sum((a**2 for a in others), start=first**2)) if others else pt.abs(first)

    def _correlations(self, sd: list[Any]) -> Any:
        """None if no two effects share a part."""
        pairs = list(itertools.combinations(range(len(sd)), 2))
        rows = ((self.rows[i], self.rows[j]) for i, j in pairs)
        shared = [[one[part] * other[part] for part in one if part in other] for one, other in rows]
        if not any(shared):
            return None
        sums = (sum(terms, start=np.float64(0)) for terms in shared)
        corr = pt.stack([x / (sd[i] * sd[j]) for x, (i, j) in zip(sums, pairs, strict=True)])
        for point in range(N_POINTS):  # a singular matrix has a Cholesky factor only by rounding
            matrix = np.eye(len(sd))
            matrix[np.triu_indices(len(sd), 1)] = self.trial.value(corr, point)
            if np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix, "U")[0] > LEAST_EIGENVALUE:
                return corr
        raise NotTuned

    def _check_even(self) -> None:
        """A loading may differ between clusters, but not between the rows of one."""
        codes = self.factor.groups.value
        loadings = [a for row in self.rows for a in row.values() if a.ndim]
        for loading, point in itertools.product(loadings, range(N_POINTS)):
            by_row, by_cluster = self.trial.value(loading, point), np.empty(codes.max() + 1)
            by_cluster[codes] = by_row
            if not np.allclose(by_cluster[codes], by_row, SAME_FACTOR, atol=0, equal_nan=True):
                raise NotTuned

    def _labels(self) -> Any:
        """The model's coordinates for the clusters, if it has them and the groups cannot change."""
        groups, (number, places) = self.factor.groups, self.factor.parts[0]
        if groups.live is not None:
            return groups.live
        dims = dict(enumerate(self.latents.forms[number].variable.dims))
        coords = self.latents.opened.model.coords.get(dims.get(places.index(None)))
        if places.count(None) == 1 and coords is not None:
            labels = pd.Index(coords, tupleize_cols=False)
            if labels.is_unique and groups.value.max() < len(labels):
                return labels.take(groups.value)
        return groups.value
