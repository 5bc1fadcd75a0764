"""Put the parts of a rewrite together, and check it against the original."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob

from pmglmm.bayes.copies import copy_model
from pmglmm.bayes.distributions import build_variable
from pmglmm.bayes.graphs import is_constant, value_at
from pmglmm.bayes.marginalize.latents import Latents, Refusal
from pmglmm.bayes.marginalize.pieces import Positions, Splitter
from pmglmm.bayes.marginalize.response import Regression, read_response
from pmglmm.bayes.marginalize.terms import LatentFactor, build_term, find_factors, without_effects
from pmglmm.bayes.variable import require_pymc
from pmglmm.integration.choice import NodeChoice, check_nodes


class Agreement(NamedTuple):
    """How near a rewrite must come to the original, whose own rounding sets the limit."""

    predictor: float  # relative to its size: the same sum in another order
    log_density: float  # the original's 1 - p has lost digits well before `least_log_density`
    least_log_density: float


DOUBLE, SINGLE = Agreement(1e-9, 1e-5, -15.0), Agreement(1e-5, 1e-3, -6.0)


def marginalize(model: Any, names: str | Sequence[str], *, n_nodes: NodeChoice = "auto") -> Any:
    """A copy of a PyMC model in which the named latent effects are integrated out.

    Each name is that of a free variable, or of a deterministic that rescales one. The observed
    variable becomes a `RandomIntercept` or a `MixedEffects` of the same name. Deterministics that
    depend on the effects are left out. A model that cannot be rewritten raises ValueError.
    """
    model = require_pymc(model, "marginalize")
    names = [names] if isinstance(names, str) or not np.iterable(names) else list(names)  # type: ignore[list-item]
    names = [getattr(name, "name", name) for name in names]
    if not names:
        raise ValueError('"names" is empty. Name the latent effects to integrate out.')
    check_nodes(n_nodes)
    try:
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            latents = Latents(model, names)
            replaced = {rv: _rewrite(rv, latents, n_nodes) for rv in latents.responses}
    except Refusal as reason:
        listed = ", ".join(f'"{name}"' for name in names)
        raise ValueError(f"Cannot integrate {listed} out. {reason}") from None
    dropped = [*latents.found, *filter(latents.reach, model.deterministics)]
    return copy_model(model, replaced, dropped)


def _rewrite(rv: Any, latents: Latents, n_nodes: NodeChoice) -> Any:
    regression, observed = read_response(rv, latents), latents.model.rvs_to_values[rv]
    rows = Positions(np.arange(len(latents.value(observed))), own=True)
    factors = find_factors(list(Splitter(latents).pieces(regression.predictor, (rows,))), latents)
    if not factors:
        raise Refusal(f'No row of "{rv.name}" reads the effects.')
    terms = [build_term(factor, latents, len(factors) == 1) for factor in factors]
    eta = without_effects(regression.predictor, latents)
    eta = pt.constant(np.float64(0)) if eta is None else eta
    eta = eta.squeeze() if all(eta.type.broadcastable) else eta
    _verify(rv, regression, eta, factors, latents)
    trials = regression.trials
    if trials is not None and is_constant(trials):
        trials = latents.value(trials)
    kind = "RandomIntercept" if len(terms) == 1 and terms[0].z is None else "MixedEffects"
    family, aux = regression.family, regression.aux
    return build_variable(
        kind, eta, terms, family, None, observed, trials, None, aux, n_nodes, sd_by_row=True
    )[0]


def _verify(
    rv: Any, regression: Regression, eta: Any, factors: list[LatentFactor], latents: Latents
) -> None:
    """Given the effects, the parts must add up to the original's predictor and log-density."""
    observed = latents.model.rvs_to_values[rv]
    original = _logprob(rv.owner.op, (observed,), *rv.owner.inputs)
    single = any(free.dtype == "float32" for free in latents.model.free_RVs)
    near = SINGLE if single else DOUBLE
    for point in latents.points:

        def at(variable: Any, point: dict[Any, Any] = point) -> Any:
            return 1.0 if variable is None else np.asarray(value_at(variable, point), dtype=float)

        total = at(eta)
        for factor in factors:
            for piece in factor.pieces:
                centred = at(piece.latent) - at(latents.found[piece.latent].mean)
                keys = tuple(slice(None) if isinstance(e, Positions) else e for e in piece.index)
                effect = centred[keys].ravel().take(factor.groups.value, mode="clip")
                total = total + at(piece.z) * at(piece.factor) * effect
        predictor, expected = at(regression.predictor), at(original)
        aux = np.array([at(value) for value in regression.aux.values()])
        columns = {} if regression.trials is None else {"trials": at(regression.trials)}
        found = regression.family.log_density(at(observed), total, aux, **columns)
        sound = found > near.least_log_density
        margin = near.predictor * (1 + np.abs(predictor[np.isfinite(predictor)]).max(initial=0))
        if not (
            np.allclose(total, predictor, rtol=0, atol=margin)
            and np.allclose(found[sound], expected[sound], near.log_density, near.log_density)
        ):
            raise Refusal(
                f'The rewritten "{rv.name}" did not match the original at a trial point. Look for '
                "NaN in its data, or write it with pmglmm.RandomIntercept or pmglmm.MixedEffects."
            )
