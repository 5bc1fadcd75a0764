"""Latent variables as functions of independent effects with a standard distribution."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.transforms import Interval, _default_transform
from pymc.logprob.transforms import CircularTransform

from pmglmm.bayes.graphs.values import with_replaced
from pmglmm.bayes.marginalize.opened import Opened, is_a, kind_of
from pmglmm.bayes.marginalize.reading.trial import N_POINTS, Origin, Refusal
from pmglmm.bayes.restoration import StandardForm

NORMALS = {pm.Normal: "normal", pm.MvNormal: "normal", pm.LogNormal: "normal"}
MIXINGS = NORMALS | {pm.Logistic: "logistic", pm.Cauchy: "cauchy"}
LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
LARGEST_LOG_SCALE = 20.0
SPAN = 4.0  # the scales within which an effect's map is about linear, which takes few nodes
TRIAL_SD = 0.7


class Latents:
    """Variables that are integrated out together.

    Those with a distribution among `mixings` are rescaled. Any other becomes a function of
    standard normal effects, and `corrections` has the log of its density over theirs.
    """

    def __init__(self, opened: Opened, rvs: Sequence[Any], mixings: dict[Any, str]) -> None:
        self.opened, self.trial = opened, opened.trial
        self.rvs = [rv for rv in opened.inputs if rv in rvs]
        self.terms = opened.children(rvs, opened.terms)
        self.forms: list[StandardForm] = []
        self.corrections: dict[Any, Any] = {}
        self.scales: list[Any] = []  # of the rescaled variables, NaN where they are negative
        self._known: dict[Any, Any] = {}
        for rv in self.rvs:
            self._check(rv)
            self._add(rv, mixings)

    def inserted(self, graph: Any) -> Any:
        """With the standard forms in place of the latent variables."""
        return with_replaced([self.trial.settled(graph)], self._known)[0]

    def number(self, u: Any) -> int:
        return [form.u for form in self.forms].index(u)

    def _check(self, rv: Any) -> None:
        opened, described = self.opened, self.opened.describe(rv)
        if not rv.dtype.startswith("float"):
            raise Refusal(f"{described} is discrete, and only continuous effects are integrated.")
        n_axes, shape = getattr(rv.owner.op, "ndim_supp", 0), self.trial.shape(opened.inputs[rv])
        if n_axes and math.prod(shape[: len(shape) - n_axes]) == 1:
            raise Refusal(
                f"The elements of {described} are correlated with one another, so they form no "
                "independent clusters. Give each cluster an effect of its own, as pm.Normal does."
            )
        if len([x for x in rv.owner.outputs if x in opened.inputs]) > 1:
            raise Refusal(f"{described} is part of an observed variable.")
        others = opened.unobserved_descendants(self.rvs)
        if users := opened.children(others, [*opened.terms, *self.rvs]):
            between = next(x for x in others if x in opened.parents(users[0]))
            raise Refusal(
                f'{opened.describe(between)} depends on the effects, and "{users[0].name}" on it. '
                "Name it too, or instead."
            )
        if not opened.children([rv], [*opened.terms, *self.rvs]):
            raise Refusal(f"No observed variable or potential depends on {described}.")

    def _add(self, rv: Any, mixings: dict[Any, str]) -> None:
        opened, drawn = self.opened, self.opened.drawn[rv]
        transform = opened.model.rvs_to_transforms[rv]
        default = _default_transform(drawn.owner.op, drawn)
        mixing = next((name for kind, name in mixings.items() if is_a(rv, kind)), None)
        if mixing and (transform is None or type(transform) is type(default)):
            mean, spread = map(self.inserted, drawn.owner.op.dist_params(drawn.owner))
            mixing = None if self.trial.moves(spread) else mixing
        else:
            mixing = None
        if mixing:
            u = self._effects(rv, opened.inputs[rv])
            value = self._rescaled(rv, mean, spread, u)
        else:
            u, value = self._stretched(rv, transform or default)
        value = self.inserted(pt.cast(value, rv.dtype))
        self._known[opened.inputs[rv]] = value
        removed = opened.removed(rv, value)
        self.forms.append(StandardForm(removed, u, self.trial.lengths(u), mixing or "normal"))

    def _effects(self, rv: Any, like: Any) -> Any:
        rng = np.random.default_rng(len(self.forms))
        values = rng.normal(0, TRIAL_SD, (N_POINTS, *self.trial.shape(like)))
        return self.trial.add_input(like, Origin.EFFECT, list(values), rv.name)

    def _rescaled(self, rv: Any, mean: Any, spread: Any, u: Any) -> Any:
        if is_a(rv, pm.MvNormal):
            return mean + (pt.linalg.cholesky(spread) * u[..., None, :]).sum(axis=-1)
        self.scales.append(scale := pt.switch(spread >= 0, spread, np.nan))
        return pt.exp(mean + scale * u) if is_a(rv, pm.LogNormal) else mean + scale * u

    def _stretched(self, rv: Any, transform: Any) -> tuple[Any, Any]:
        """Unconstrained, it is centre + scale * SPAN * sinh(u / SPAN), which suits any tail.

        The scale is that of the normal density of the same height at the centre.
        """
        drawn = self.opened.drawn[rv]
        inputs = drawn.owner.inputs
        if isinstance(transform, CircularTransform):  # which would go round for ever
            transform = Interval(-np.pi, np.pi)

        def constrained(x: Any) -> Any:
            return x if transform is None else transform.backward(x, *inputs)

        def log_density(x: Any) -> Any:
            found = pm.logp(drawn, constrained(x))
            if transform is None:
                return found
            jacobian = transform.log_jac_det(x, *inputs)
            return _summed(found, jacobian.ndim) + _summed(jacobian, found.ndim)

        like = pt.zeros(self.trial.lengths(drawn), drawn.dtype)  # only its shape is read
        (centre,) = with_replaced([support_point(drawn)], {drawn: drawn.type.filter_variable(like)})
        centre = centre if transform is None else transform.forward(centre, *inputs)
        centre = self.trial.settled(pt.switch(pt.isinf(centre) | pt.isnan(centre), 0, centre))
        same_shape = self.trial.shape(centre) == self.trial.shape(self.opened.inputs[rv])
        u = self._effects(rv, self.opened.inputs[rv] if same_shape else centre)
        height, log_scale = log_density(centre), pt.zeros((), rv.dtype)
        # A mixture's centre may lie between its peaks, and a user's density may lack its constant.
        if height.ndim == u.ndim and not any(
            x in kind_of(rv) for x in ("Mixture", "Custom", "Flat")
        ):
            log_scale = pt.clip(-height - LOG_ROOT_2PI, -LARGEST_LOG_SCALE, LARGEST_LOG_SCALE)
        up = pt.exp(u / SPAN)
        x = centre + 0.5 * SPAN * pt.exp(log_scale) * (up - 1 / up)
        stretch = (
            log_scale
            + pt.softplus(2 * u / SPAN)
            - u / SPAN
            + 0.5 * u * u
            + (LOG_ROOT_2PI - math.log(2))
        )
        own = log_density(x)
        self.corrections[rv] = self.inserted(own + _summed(stretch, own.ndim))
        return u, constrained(x)


def _summed(terms: Any, ndim: int) -> Any:
    return terms.sum(axis=tuple(range(ndim, terms.ndim))) if terms.ndim > ndim else terms
