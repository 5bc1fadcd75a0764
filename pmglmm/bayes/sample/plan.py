"""What `sample` integrates out of a model, or why it leaves the model as it is."""

from typing import Any, NamedTuple

from pmglmm.bayes.marginalize.choice import Integrable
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


def _is_pointless(found: Integrable) -> bool:
    return len(found.sizes) <= FEW_CLUSTERS and found.sizes.mean() >= LARGE_CLUSTER


def _quoted(names: Any) -> str:
    return ", ".join(f'"{name}"' for name in names)


def make_plan(model: Any, marginalize: Any, n_nodes: NodeChoice) -> Plan:
    automatic = isinstance(marginalize, str) and marginalize == "auto"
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
    if written := marginal_variables(model):
        return Plan(model, [], f"Integrated out the effects of {_quoted(x.name for x in written)}")
    return Plan(None, [], why_not)
