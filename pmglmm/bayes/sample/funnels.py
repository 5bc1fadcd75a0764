"""Other coordinates for the variables that stay in a model, where PyMC's own form a funnel."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import CholeskyCovPacked, Transform

from pmglmm.bayes.copies import altered
from pmglmm.bayes.graphs.values import current_value, parents
from pmglmm.bayes.marginalize.opened import is_a
from pmglmm.bayes.sample.density import FlatPosterior
from pmglmm.bayes.sample.rules import search_peak
from pmglmm.sampling.peak import PosteriorPeak

NEAR_NORMAL = 0.2  # a misfit that leaves no funnel within reach


class NonCentred(Transform):
    """A normal variable's distance from its mean, in its standard deviations."""

    name = "standard"

    def forward(self, value: Any, *inputs: Any) -> Any:
        *_, mean, sd = inputs
        return (value - mean) / sd

    def backward(self, value: Any, *inputs: Any) -> Any:
        *_, mean, sd = inputs
        return mean + sd * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) + pt.log(inputs[-1])


class LengthsAndDirections(Transform):
    """A packed Cholesky factor, as the log of each row's length and the direction of that row.

    Off the diagonal is asinh(cell / diagonal), which for two effects is atanh(correlation).
    """

    name = "directions"

    def __init__(self, n: int) -> None:
        self.row, column = np.tril_indices(n)
        self.on_diagonal = self.row == column
        self.diagonal = np.flatnonzero(self.on_diagonal)
        self.in_row = 1.0 * (self.row[:, None] == np.arange(n))

    def _lengths(self, cells: Any) -> Any:
        return pt.sqrt((cells[:, None] ** 2 * self.in_row).sum(axis=0))

    def _directions(self, value: Any) -> Any:
        return pt.switch(self.on_diagonal, 1.0, pt.sinh(value))

    def forward(self, value: Any, *inputs: Any) -> Any:
        ratios = pt.arcsinh(value / value[self.diagonal[self.row]])
        return pt.switch(self.on_diagonal, pt.log(self._lengths(value))[self.row], ratios)

    def backward(self, value: Any, *inputs: Any) -> Any:
        cells = self._directions(value)
        return cells * (pt.exp(value[self.diagonal]) / self._lengths(cells))[self.row]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        by_row = value[self.diagonal] - pt.log(self._lengths(self._directions(value)))
        return (by_row[self.row] + ~self.on_diagonal * pt.log(pt.cosh(value))).sum()


def nearest_to_normal(
    model: Any, initvals: Any, rng: np.random.Generator
) -> tuple[FlatPosterior, PosteriorPeak | str]:
    """The posterior in the coordinates in which its peak describes it best, and that peak."""
    first, *others = _candidates(model)
    posterior = FlatPosterior(first, initvals)
    peak = search_peak(posterior, rng)
    if not others or (not isinstance(peak, str) and peak.misfit < NEAR_NORMAL):
        return posterior, peak
    if not isinstance(peak, str):  # from PyMC's start, a centred search may run down the funnel
        there = posterior.variables(peak.center[None])
        initvals = {rv.name: there[rv.name][0] for rv in model.free_RVs}
    second = FlatPosterior(others[0], initvals)
    other = search_peak(second, rng)
    if not isinstance(other, str) and (isinstance(peak, str) or other.bound > peak.bound):
        return second, other
    return posterior, peak


def _candidates(model: Any) -> list[Any]:
    """One or two. Centred effects suit data that say much of each, and non-centred ones others."""
    safe: dict[Any, Any] = {}  # which never form a funnel
    perhaps: dict[Any, Any] = {}
    inputs = [x for rv in model.basic_RVs for x in rv.owner.inputs]
    read = parents([*inputs, *model.potentials], model)
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        if isinstance(transform, CholeskyCovPacked) and rv.ndim == 1:
            safe[rv] = LengthsAndDirections(int(current_value(rv.owner.inputs[1])))
        elif transform is None and is_a(rv, pm.Normal) and parents(rv.owner.inputs[-1:], model):
            (perhaps if rv in read else safe)[rv] = NonCentred()
    changes = [safe | perhaps, safe] if perhaps else [{}, safe] if safe else [{}]
    return [altered(model, rvs_to_transforms={**model.rvs_to_transforms, **x}) for x in changes]
