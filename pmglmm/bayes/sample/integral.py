"""One integral of a marginal model, under one rule or under the cheapest that a point allows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pmglmm.bayes.ops import table
from pmglmm.bayes.ops.structure import Structure
from pmglmm.bayes.sample.distinct import distinct_clusters
from pmglmm.integration.base import TOTAL_TOLERANCE, ClusterValues, Integrator

AGREEMENT = TOTAL_TOLERANCE / 4  # of two rules, summed over the clusters; the finer errs far less


class Integral:
    """`eta` and `scale` are those of any ordinary point."""

    def __init__(self, structure: Structure, whole: Integrator, eta: Any, scale: Any) -> None:
        self.structure, self._whole, self._distinct = structure, whole, None
        if np.ndim(scale) == 1 and whole.terms and not structure.profiled:
            self._distinct = distinct_clusters(whole, eta, structure.n_nodes)
        self.integrator = self._distinct.integrator if self._distinct else whole

    def __call__(self, eta: Any, scale: Any, aux: Any, order: int, level: int) -> ClusterValues:
        if self._distinct is None or (own := self._distinct.fewer(eta)) is None:
            return table.evaluate(self.structure, self._whole, eta, scale, aux, order, level)
        found = table.evaluate(self.structure, self.integrator, own, scale, aux, order, level)
        return self._distinct.for_all(found, order)


def until_agreed(
    rules: Sequence[Integral], point: Sequence[Any], order: int, level: int
) -> ClusterValues:
    """By the first rule that agrees with the one before it, or by the last."""
    eta, scale, aux = point
    found = rules[0](eta, scale, aux, order, level)
    for rule in rules[1:]:
        before, found = found, rule(eta, scale, aux, order, level)
        if np.abs(found.loglik - before.loglik).sum() < AGREEMENT:
            break
    return found
