"""Which variables of a model are integrated out, and by which path."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pmglmm.bayes.marginalize.joint import MOST_EXACT, Joint
from pmglmm.bayes.marginalize.opened import Opened
from pmglmm.bayes.marginalize.reading.trial import Refusal
from pmglmm.bayes.marginalize.response import NotTuned
from pmglmm.bayes.marginalize.tuned import Tuned
from pmglmm.core.errors import suggestion
from pmglmm.integration.choice import NodeChoice


class Integrable(NamedTuple):
    """Variables that are integrated out together."""

    names: tuple[str, ...]
    n_effects: int  # of one cluster
    sizes: np.ndarray  # the rows of each cluster that has any
    path: Tuned | Joint


def _integrable(path: Tuned | Joint) -> Integrable:
    return Integrable(tuple(rv.name for rv in path.latents.rvs), path.n_effects, path.sizes, path)


def by_name(opened: Opened, names: Sequence[str], n_nodes: NodeChoice) -> Iterator[Integrable]:
    model, called = opened.model, {}
    for name in names:
        if name not in model.named_vars:
            raise Refusal(f'The model has no "{name}".{suggestion(name, model.named_vars)}')
    for name in sorted(names, key=lambda name: model[name] not in model.free_RVs):
        called[_behind(opened, model[name])] = name
    for group in _sharing_terms(opened, called):
        try:
            yield _integrable(_tuned(opened, {rv: called[rv] for rv in group}))
        except NotTuned:
            joint = Joint(opened, group)
            joint.check(n_nodes)
            yield _integrable(joint)


def _tuned(opened: Opened, names: Mapping[Any, str]) -> Tuned:
    """Factors that each serve rows of their own would pass for crossed ones, and be inexact."""
    tuned = Tuned(opened, names)
    if len(tuned.factors) > 1 and not tuned.regression.family.linear:
        with suppress(Refusal):
            if Joint(opened, list(names)).n_effects <= min(tuned.n_effects - 1, MOST_EXACT):
                raise NotTuned
    return tuned


def _behind(opened: Opened, variable: Any) -> Any:
    """The free variable itself, or the one that a non-centred deterministic rescales."""
    model = opened.model
    if variable in model.free_RVs:
        return variable
    if variable in model.deterministics:
        sources = opened.parents(variable).intersection(model.free_RVs)
        if len(alike := [rv for rv in sources if opened.size(rv) == opened.size(variable)]) == 1:
            return alike[0]
    raise Refusal(
        f'"{variable.name}" is neither a free variable, nor a deterministic that rescales one. '
        "Name the free variable."
    )


def _sharing_terms(opened: Opened, rvs: Mapping[Any, str]) -> list[list[Any]]:
    """The variables in sets, such that no log-density reads those of two sets."""
    groups = [{rv} for rv in rvs]
    for user in [*opened.terms, *rvs]:
        tied = opened.parents(user) | {user}
        joined = set().union(*(group for group in groups if group & tied))
        groups = [group for group in groups if not group & tied] + [joined] * bool(joined)
    return [[rv for rv in opened.inputs if rv in group] for group in groups]


def by_size(opened: Opened, n_nodes: NodeChoice) -> tuple[list[Integrable], dict[str, str]]:
    """The factor with the most clusters, of each set of responses; and why others are left."""
    free = [rv for rv in opened.model.free_RVs if opened.children([rv], opened.terms)]
    left = sorted((rv for rv in free if opened.size(rv) > 1), key=opened.size, reverse=True)
    found: list[Integrable] = []
    reasons: dict[str, str] = {}
    while (best := _largest(opened, left, n_nodes, reasons)) is not None:
        for rv in left:
            # A smaller variable may have further clusters, as those of another arm of a trial.
            may_join = opened.size(rv) >= len(best.sizes) or opened.parents(rv)
            if rv not in best.latents.rvs and may_join:
                best = _with(opened, best, rv, n_nodes)
        rvs, terms = best.latents.rvs, best.latents.terms
        with suppress(NotTuned):
            best = _tuned(opened, {rv: rv.name for rv in rvs}) if isinstance(best, Joint) else best
        found.append(_integrable(best))
        for rv in opened.inputs:
            if rv in left and opened.children([rv], [*terms, *rvs]):
                left.remove(rv)
                reasons.setdefault(rv.name, f'It shares rows with "{rvs[0].name}".')
        reasons = {name: why for name, why in reasons.items() if name not in found[-1].names}
    return found, reasons


def _read(opened: Opened, rvs: Sequence[Any], n_nodes: NodeChoice) -> Tuned | Joint:
    """Raises unless they form several independent clusters, whose integrals that rule serves."""
    joint = Joint(opened, rvs)
    if len(joint.sizes) < 2:
        raise Refusal("All its rows fall in one cluster.")
    try:
        joint.check(n_nodes)
    except Refusal:
        with suppress(NotTuned):
            tuned = Tuned(opened, {rv: rv.name for rv in rvs})
            if tuned.regression.family.linear:  # whose integral has a closed form
                return tuned
        raise
    return joint


def _largest(
    opened: Opened, rvs: list[Any], n_nodes: NodeChoice, reasons: dict[str, str]
) -> Tuned | Joint | None:
    """`rvs` come by falling size. Those that cannot be integrated out are taken from it."""
    best = None
    for rv in list(rvs):
        if best is not None and opened.size(rv) <= len(best.sizes):
            break
        try:
            path = _read(opened, [rv], n_nodes)
        except Refusal as reason:
            reasons[rv.name] = str(reason)
            rvs.remove(rv)
        else:
            best = path if best is None or len(path.sizes) > len(best.sizes) else best
    return best


def _with(opened: Opened, path: Tuned | Joint, rv: Any, n_nodes: NodeChoice) -> Tuned | Joint:
    """With one more variable, if that has the same clusters or others beside them."""
    if opened.children([rv], path.latents.terms):
        with suppress(Refusal):
            both = _read(opened, [*path.latents.rvs, rv], n_nodes)
            if len(both.sizes) >= len(path.sizes):
                return both
    return path
