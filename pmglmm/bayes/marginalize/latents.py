"""The latent variables to integrate out, and what depends on them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pmglmm.bayes.graphs import observed_variables, parents, starting_points, value_at
from pmglmm.core.errors import suggestion

MIXINGS = {pm.Normal: "normal", pm.MvNormal: "normal", pm.Logistic: "logistic", pm.Cauchy: "cauchy"}
N_POINTS = 3


class Refusal(Exception):
    """Why a model cannot be rewritten, as a sentence."""


class Latent(NamedTuple):
    name: str  # by which the user asked for it
    mixing: str
    mean: Any
    spread: Any  # a scale, or if `joint` the covariance along the last axis
    joint: bool


def is_a(rv: Any, distribution: Any) -> bool:
    """A subclass may have another density, so it does not count."""
    return type(rv.owner.op) is distribution.rv_type


def kind_of(rv: Any) -> str:
    """Its distribution's name, for a message."""
    op = rv.owner.op
    if not isinstance(rv.type, pt.TensorType):
        return f"{op.name} of pymc.dims"
    return getattr(op, "_print_name", [type(op).__name__.removesuffix("RV")])[0]


def mixing_of(rv: Any) -> str | None:
    return next((name for kind, name in MIXINGS.items() if is_a(rv, kind)), None)


class Latents:
    """Also holds a few random points, at which graphs can be evaluated."""

    def __init__(self, model: Any, names: Sequence[str]) -> None:
        self.model = model
        for name in names:
            if name not in model.named_vars:
                raise Refusal(f'The model has no "{name}".{suggestion(name, model.named_vars)}')
        start = starting_points(model, transformed=False, jitter=True)
        self.points = [
            {rv: np.asarray(point[rv.name]) for rv in model.free_RVs}
            for point in map(start, range(N_POINTS))
        ]
        for point in self.points:
            point.update(
                {rv: value_at(model.rvs_to_values[rv], {}) for rv in observed_variables(model)}
            )
        self.found: dict[Any, Latent] = {}
        for name in sorted(names, key=lambda name: model[name] not in model.free_RVs):
            rv = self._behind(model[name])
            self.found[rv] = self._describe(rv, name)
        self._reached: dict[Any, bool] = dict.fromkeys(model.basic_RVs, False)
        self._reached.update(dict.fromkeys(self.found, True))
        self._check_users()

    def value(self, variable: Any) -> Any:
        return value_at(variable, self.points[0])

    def reach(self, variable: Any) -> bool:
        """Whether it is a function of a latent variable."""
        if variable not in self._reached:
            inputs = variable.owner.inputs if variable.owner else ()
            self._reached[variable] = any(map(self.reach, inputs))
        return self._reached[variable]

    def _behind(self, variable: Any) -> Any:
        """The free variable itself, or the one that a non-centred deterministic rescales."""
        if variable in self.model.free_RVs:
            return variable
        if variable in self.model.deterministics:
            size, sources = self.value(variable).size, parents([variable], self.model)
            alike = [rv for rv in self.model.free_RVs if rv in sources and mixing_of(rv)]
            if len(alike := [rv for rv in alike if self.value(rv).size == size]) == 1:
                return alike[0]
        raise Refusal(
            f'"{variable.name}" is neither a free variable, nor a deterministic that rescales one '
            "normal, logistic or Cauchy variable. Name the free variable."
        )

    def _describe(self, rv: Any, name: str) -> Latent:
        op = rv.owner.op
        if (mixing := mixing_of(rv)) is None:
            raise Refusal(
                f'"{rv.name}" has the distribution {kind_of(rv)}. '
                "It must be Normal, MvNormal, Logistic or Cauchy."
            )
        if self.model.rvs_to_transforms[rv] is not None:
            raise Refusal(f'"{rv.name}" has a transform, which may restrict it. Remove that.')
        mean, spread = op.dist_params(rv.owner)
        return Latent(name, mixing, mean, spread, op.ndim_supp == 1)

    def _check_users(self) -> None:
        model = self.model
        users = [x for x in model.potentials if self.reach(x)]
        for rv in model.free_RVs:
            inputs = [self.found[rv].spread] if rv in self.found else rv.owner.inputs
            users += [rv] * any(map(self.reach, inputs))
        if users:
            raise Refusal(
                f'"{users[0].name}" depends on the effects too. Only the predictor of one observed '
                "variable may, and the mean of other effects that are named with them."
            )
        self.responses = [
            rv for rv in observed_variables(model) if any(map(self.reach, rv.owner.inputs))
        ]
        for rv in self.found:
            users = [y.name for y in self.responses if rv in self._sources(y)]
            if len(users) != 1:
                raise Refusal(
                    f'Exactly one observed variable must depend on "{rv.name}", '
                    f"but {users or 'none'} do{'es' * (not users)}."
                )

    def _sources(self, response: Any) -> set[Any]:
        others = [rv for rv in self.model.basic_RVs if rv not in self.found]
        return set(ancestors(response.owner.inputs, blockers=others))
