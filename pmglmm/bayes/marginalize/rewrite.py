"""The front door: what can be integrated out of a model, and the model without it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pytensor
from pytensor.graph import Variable

from pmglmm.bayes.copies import copy_model
from pmglmm.bayes.marginalize.choice import Integrable, by_name, by_size
from pmglmm.bayes.marginalize.opened import Opened
from pmglmm.bayes.marginalize.reading.trial import Refusal
from pmglmm.bayes.variable import require_pymc
from pmglmm.integration.choice import NodeChoice, check_nodes


class Survey(NamedTuple):
    """What can be integrated out, the factor with the most clusters first."""

    model: Any
    n_nodes: NodeChoice
    found: list[Integrable]
    reasons: dict[str, str]  # why each other variable of several elements stays, as a sentence

    @property
    def why_not(self) -> str:
        """If nothing was found: the reason for the largest variable."""
        for name, reason in self.reasons.items():
            return f'"{name}" cannot be integrated out. {reason}' if name else reason
        return "No observed variable or potential depends on a free variable of several elements."

    def marginal(self) -> Any:
        """A copy of the model without all that was `found`."""
        model, replaced, dropped = self.model, dict[Any, Any](), []
        with _worded([name for one in self.found for name in one.names]):
            for one in self.found:
                replaced |= one.path.replacements(self.n_nodes)
                opened, rvs = one.path.opened, one.path.latents.rvs
                gone = [*rvs, *opened.unobserved_descendants(rvs)]
                dropped += [*gone, *opened.children(gone, model.deterministics)]
        dropped += [term for term, graph in replaced.items() if graph is None]
        return copy_model(model, {k: x for k, x in replaced.items() if x is not None}, dropped)


@contextmanager
def _worded(names: Sequence[str]) -> Iterator[None]:
    try:
        with _uncompiled():
            yield
    except Refusal as reason:
        listed = ", ".join(f'"{name}"' for name in names)
        raise ValueError(f"Cannot integrate {listed} out. {reason}") from None


@contextmanager
def _uncompiled() -> Iterator[None]:
    try:
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            yield
    except RecursionError:
        raise Refusal(
            "The model's graph is too deep. Write long sums as a matrix product."
        ) from None


def survey(model: Any, names: Any = None, n_nodes: NodeChoice = "auto") -> Survey:
    """Of the named variables, for which it raises ValueError if it cannot; or else of any."""
    n_nodes = check_nodes(n_nodes) or "auto"
    if names is None:
        try:
            with _uncompiled():
                return Survey(model, n_nodes, *by_size(Opened(model), n_nodes))
        except Refusal as reason:
            return Survey(model, n_nodes, [], {"": str(reason)})
    names = [names] if isinstance(names, str | Variable) or not np.iterable(names) else names
    names = [getattr(name, "name", name) for name in names]
    if not names:
        raise ValueError('"names" is empty. Name the latent effects to integrate out.')
    with _worded(names):
        found = by_name(Opened(model), names, n_nodes)
        return Survey(model, n_nodes, sorted(found, key=lambda one: -len(one.sizes)), {})


def marginalize(
    model: Any, names: str | Sequence[str] | None = None, *, n_nodes: NodeChoice = "auto"
) -> Any:
    """A copy of a PyMC model in which latent effects are integrated out.

    Each name is that of a free variable, or of a deterministic that rescales one. Without names,
    it takes the factor with the most clusters, and leaves the effects of other factors latent.
    Deterministics that depend on the effects are left out; `recover_effects` restores them with
    the effects. A model that cannot be rewritten raises ValueError, which says why.

    `n_nodes="auto"` is the exact integral, for up to three effects of a cluster. `n_nodes=1` is
    Laplace's approximation, which serves more.
    """
    found = survey(require_pymc(model, "marginalize"), names, n_nodes)
    if not found.found:
        raise ValueError(f"The model has no effects to integrate out. {found.why_not}")
    return found.marginal()
