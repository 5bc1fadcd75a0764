"""What `sample` integrates out of a model, or why it leaves the model as it is."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import pymc as pm

from pmglmm.bayes.marginalize.choice import Integrable
from pmglmm.bayes.marginalize.opened import is_a
from pmglmm.bayes.marginalize.rewrite import survey
from pmglmm.bayes.variable import marginal_variables
from pmglmm.integration.choice import NodeChoice

# So few effects are cheap to sample, and with so many rows each they are well known. Quadrature
# would only read every row dozens of times.
FEW_CLUSTERS, LARGE_CLUSTER = 30, 200


class Plan(NamedTuple):
    marginal: Any  # None if there are no integrals
    removed: list[str]
    account: str  # what is integrated out, or why nothing is
    n_effects: int = 0  # of all the clusters
    provisional: bool = False  # whether another plan follows, if its integrals are in doubt


def _is_pointless(found: Integrable) -> bool:
    return len(found.sizes) <= FEW_CLUSTERS and found.sizes.mean() >= LARGE_CLUSTER


def _quoted(names: Any) -> str:
    return ", ".join(f'"{name}"' for name in names)


def plans(model: Any, marginalize: Any, n_nodes: NodeChoice) -> Iterator[Plan]:
    """In turn, for as long as the integrals are in doubt. What the user named has no second.

    A scale for each cluster can make a funnel of its integral, which its location alone does not.
    """
    first = _plan(model, marginalize, n_nodes)
    yield first._replace(provisional=bool(first.removed) and _is_automatic(marginalize))
    normal = [name for name in first.removed if is_a(model[name], pm.Normal)]
    if 0 < len(normal) < len(first.removed):
        with suppress(ValueError):
            yield _plan(model, normal, n_nodes)._replace(provisional=True)
    why = f"The integrals over {_quoted(first.removed)} could not be made accurate."
    yield _as_written(model, why)


def _is_automatic(marginalize: Any) -> bool:
    return isinstance(marginalize, str) and marginalize == "auto"


def _plan(model: Any, marginalize: Any, n_nodes: NodeChoice) -> Plan:
    automatic = _is_automatic(marginalize)
    found = survey(model, None if automatic else marginalize, n_nodes)
    why_not = found.why_not
    if automatic and found.found and all(map(_is_pointless, found.found)):
        largest = found.found[0]
        why_not = (
            f"{_quoted(largest.names)} has only {len(largest.sizes)} clusters, of "
            f"{largest.sizes.mean():,.0f} rows on average, so integrating would gain nothing."
        )
    elif found.found:
        parts = [f"{_quoted(one.names)} ({len(one.sizes):,} clusters)" for one in found.found]
        removed = [name for one in found.found for name in one.names]
        n_effects = sum(len(one.sizes) * one.n_effects for one in found.found)
        try:
            return Plan(
                found.marginal(), removed, f"Integrated out {' and '.join(parts)}", n_effects
            )
        except ValueError as refusal:
            if not automatic:
                raise
            why_not = str(refusal)
    return _as_written(model, why_not)


def _as_written(model: Any, why_not: str) -> Plan:
    if written := marginal_variables(model):
        return Plan(model, [], f"Integrated out the effects of {_quoted(x.name for x in written)}")
    return Plan(None, [], why_not)
