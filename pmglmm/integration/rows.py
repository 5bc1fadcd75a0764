"""The likelihood of a model without cluster terms, in which every row is independent."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmglmm.compiler.expressions import (
    Density,
    Expression,
    Picked,
    find_picks,
    gradient,
    substitute,
    variables,
)
from pmglmm.core.problem import Problem, Response
from pmglmm.families import Family
from pmglmm.integration.base import (
    NOTHING,
    ClusterValues,
    Effects,
    Evaluation,
    Integrator,
    Likelihood,
)


class RowIntegrator(Integrator):
    """Each row counts as a cluster, and `scale` is empty."""

    description = "none: there are no effects"
    refinable = has_coarse = False
    closed_form = True

    def __init__(self, response: Response, family: Family) -> None:
        self.response, self.terms, self.family = response, (), family
        self.codes, self.labels = np.arange(len(response.y)), pd.RangeIndex(len(response.y))

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """A row of weight zero counts for nothing, even where its density is zero."""
        if (weights := self.response.weights) is None:
            return values
        return (np.where(weights > 0, values.T, 0.0) * weights).T

    def by_cluster(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1, level: int = 0
    ) -> ClusterValues:
        # Compiled callers give several predictors as one flat vector.
        shape = (len(self.codes), -1) if self.family.n_predictors > 1 else eta.shape
        rows, columns = (self.response.y, eta.reshape(shape), aux), self.response.columns
        loglik = self.weighted(self.family.log_density(*rows, **columns))
        if order == 0:
            return ClusterValues(loglik, np.empty(0), NOTHING, NOTHING)
        d_eta, d_aux = map(self.weighted, self.family.scores(*rows, **columns))
        return ClusterValues(loglik, d_eta.reshape(eta.shape), np.empty((len(loglik), 0)), d_aux)

    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]:
        return []

    def over(self, problem: Problem) -> Likelihood:
        return _RowLikelihood(self, problem)


class _RowExpansion(NamedTuple):
    density: Density  # whose `aux` is what one row reads: the shared values, then the picked ones
    shared: list[int]
    picked: list[Picked]
    outputs: list[Expression]  # the value, and its gradient and Hessian in `eta` and that `aux`


@cache
def _expansion(density: Density) -> _RowExpansion:
    picks = find_picks([density.expression], density.aux, density.columns)
    (value,) = substitute([density.expression], {part: one.name for part, one in picks.items()})
    read = set(variables([value]))
    shared = [i for i, one in enumerate(density.aux) if one in read]
    aux = (*(density.aux[i] for i in shared), *(one.name for one in picks.values()))
    first = gradient(value, density.predictors + aux)
    second = [cell for one in first for cell in gradient(one, density.predictors + aux)]
    own = Density(value, density.predictors, aux, density.columns)
    return _RowExpansion(own, shared, list(picks.values()), [value, *first, *second])


class _RowLikelihood(Likelihood):
    """Where rows have one predictor, it has the Hessian."""

    integrator: RowIntegrator

    def _by_row(self, eta: np.ndarray, aux: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The places in `aux` that each row reads, and the weighted outputs of its expansion."""
        response, family = self.integrator.response, self.integrator.family
        density, shared, picked, outputs = _expansion(family.density)
        columns = dict.fromkeys(family.columns, 1.0) | dict(response.columns) | {"y": response.y}
        offsets = family.density.evaluate([one.offset for one in picked], [eta], aux, columns)
        places: list = shared + [
            one.place(offset).astype(int) for one, offset in zip(picked, offsets, strict=True)
        ]
        found = density.evaluate(outputs, [eta], [aux[place] for place in places], columns)
        places = [np.broadcast_to(place, len(eta)) for place in places]
        return places, np.array([self.integrator.weighted(one) for one in found])

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        eta, scale, aux = self.split(point)
        if order < 2 or eta.ndim > 1:
            found = self.integrator.by_cluster(eta, scale, aux, order=min(order, 1))
            return self.total(found, order)
        (places, by_row), x, n = self._by_row(eta, aux), self.working.x, len(aux)
        size = 1 + len(places)
        first, second = by_row[1 : 1 + size], by_row[1 + size :].reshape(size, size, -1)
        d_aux, mixed, square = np.zeros(n), np.zeros((x.shape[1], n)), np.zeros(n * n)
        for a, place in enumerate(places, 1):
            d_aux += np.bincount(place, first[a], n)
            for c, column in enumerate(x.T):
                mixed[c] += np.bincount(place, second[0, a] * column, n)
            for b, other in enumerate(places, 1):
                square += np.bincount(place * n + other, second[a, b], n * n)
        hessian = np.block([[x.T * second[0, 0] @ x, mixed], [mixed.T, square.reshape(n, n)]])
        return Evaluation(float(by_row[0].sum()), self.join(first[0], scale, d_aux), hessian)
