"""`pmglmm.sample`: plan, sample, check the integrals, and restore the effects."""

import logging
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
from pytensor.gradient import NullTypeGradError

from pmglmm.bayes.compat import low_rank_nutpie
from pmglmm.bayes.posteriors.accuracy import Logliks
from pmglmm.bayes.posteriors.bias import warn_if_biased
from pmglmm.bayes.posteriors.convergence import check_draws, check_rule
from pmglmm.bayes.sample import result
from pmglmm.bayes.sample.density import FlatPosterior
from pmglmm.bayes.sample.funnels import nearest_to_normal
from pmglmm.bayes.sample.options import SampleOptions
from pmglmm.bayes.sample.plan import Plan, plans
from pmglmm.bayes.sample.rules import cheapest_rules, integration_error
from pmglmm.bayes.sample.samplers import Draws, by_independence, by_nuts
from pmglmm.bayes.sample.whitened import WhitenedPosterior
from pmglmm.bayes.variable import marginal_variables, require_pymc
from pmglmm.bayes.workflow import read_posterior, recover_effects
from pmglmm.core.errors import AccuracyWarning, check_choice
from pmglmm.integration.base import TOTAL_TOLERANCE
from pmglmm.integration.choice import NodeChoice
from pmglmm.parallel.threads import using_threads
from pmglmm.sampling.peak import PosteriorPeak
from pmglmm.version import __version__

LEAVE_LATENT = 'Write the model with latent effects, and leave marginalize="auto", which is exact'
# Below PyMC's logger, so that the line shows wherever those of pm.sample do.
_log = logging.getLogger("pymc.pmglmm")


class InDoubt(Exception):
    """The integrals are not accurate where the posterior has its mass."""


def sample(
    draws: int = 1000,
    *,
    model: Any = None,
    marginalize: str | Sequence[str] = "auto",
    method: str = "auto",
    n_nodes: NodeChoice = "auto",
    recover: bool = True,
    **keywords: Any,
) -> Any:
    """Sample a PyMC model with its cluster effects integrated out, in place of `pm.sample`.

    The result has the variables, dims and coords that `pm.sample` would give, with the effects
    drawn from their exact distribution. Where nothing can be integrated out, or a few large
    clusters make that pointless, it is `pm.sample` that runs. One line says what was done and why:
    it is logged, and kept as `idata.posterior.attrs["pmglmm_account"]`.

    Parameters
    ----------
    draws
        In each chain.
    model
        A `pm.Model`; by default the one in context. For Bambi's, give `model.backend.model`.
    marginalize
        The names of the variables to integrate out. `"auto"` takes the factor with the most
        clusters, and samples the effects of any others.
    method
        `"nuts"`, or `"independence"` for Metropolis with a proposal fitted to the posterior.
        `"auto"` takes the latter where trial draws show it to be the quicker.
    n_nodes
        As for `marginalize`. Only `"auto"` is exact.
    recover
        If False, the effects and the deterministics that depend on them are left out.
    **keywords
        Those of `pm.sample`, such as `tune`, `chains`, `cores`, `random_seed` and `var_names`.
    """
    check_choice("method", method, ("auto", "nuts", "independence"))
    model = require_pymc(model, "sample")
    options = SampleOptions.read(model, draws, keywords)
    options.settings("nuts")
    rng = options.generator()
    if method == "independence" and options.for_pymc:
        raise ValueError(
            f'method="independence" takes no {options.for_pymc[0]}: that is for pm.sample. '
            'Leave it out, or use method="auto".'
        )
    as_written = [
        Plan(None, [], f"{name}= needs the model as it is written.")
        for name in options.for_the_original
    ]
    for plan in as_written or plans(model, marginalize, n_nodes):
        if plan.marginal is None and method != "independence":
            account = _tell(f"Ran pm.sample. {plan.account}", options)
            return _stamped(pm.sample(draws, model=model, **keywords), pmglmm_account=account)
        if recover and plan.removed and "var_names" not in options.given:
            options.check_memory(plan.n_effects)
        sampled, began = plan.marginal or model, time.perf_counter()
        provisional = plan.provisional and method != "independence"
        with using_threads(options.n_threads), suppress(InDoubt):
            idata, how = _sample(sampled, model, method, options, rng, provisional)
            break
    seconds = time.perf_counter() - began
    marginals = marginal_variables(sampled)
    wanted = options.given.get("var_names")
    conversion = options.given.get("idata_kwargs", {})
    if (
        recover
        and marginals
        and (conversion or not wanted or set(wanted) - set(sampled.named_vars))
    ):
        how_many: dict[str, Any] = {
            "n_threads": options.n_threads,
            "progressbar": options.progressbar,
        }
        recover_effects(idata, model=sampled, random_seed=rng, **how_many)
    elif any(one.integrator().approximate for one in marginals):  # recovery checks that too
        for response in read_posterior(idata, sampled, "sample"):
            warn_if_biased(response, LEAVE_LATENT)
    if recover or not plan.removed:
        result.add_log_densities(idata, model, conversion)
    written = [name for one in marginal_variables(model) for name in one.effect_names]
    names = [*(x.name for x in model.unobserved_RVs), *written]
    if conversion.get("include_transformed"):
        names += [value.name for value in model.value_vars if value.name not in names]
    result.keep_variables(idata, list(wanted or names))
    rules = "; ".join(dict.fromkeys(one.integrator().description for one in marginals))
    what = f"{plan.account}: {rules}." if marginals else f"Integrated nothing out. {plan.account}"
    account = _tell(f"{what} Sampled {how}.", options)
    return _stamped(idata, pmglmm_account=account, integration=rules, sampling_time=seconds)


def _tell(account: str, options: SampleOptions) -> str:
    if not options.given.get("quiet"):
        _log.info("pmglmm: %s", account)
    return account


def _stamped(idata: Any, **attrs: Any) -> Any:
    if hasattr(idata, "attrs"):  # a MultiTrace has none
        idata["posterior"].attrs.update(pmglmm_version=__version__, **attrs)
    return idata


def _sample(
    marginal: Any,
    original: Any,
    method: str,
    options: SampleOptions,
    rng: np.random.Generator,
    provisional: bool,
) -> tuple[Any, str]:
    """The posterior of what remains, and how it was sampled."""
    if not marginal.free_RVs:
        return _only_effects(original, options), "the effects directly, as nothing else is free"
    if odd := [x for x in marginal.free_RVs if x.dtype != "float64"]:
        why = f'"{odd[0].name}" is of type {odd[0].dtype}'
        return _by_pymc(marginal, method, options, why, {})
    if options.for_pymc:
        return _by_pymc(marginal, method, options, f"{options.for_pymc[0]}= was given", {})
    try:
        posterior, peak = nearest_to_normal(marginal, options.initvals(marginal), rng)
    except (NotImplementedError, NullTypeGradError):
        return _by_pymc(marginal, method, options, "the model has a loop, or no gradient", {})
    if provisional and posterior.in_doubt(
        posterior.start if isinstance(peak, str) else peak.center
    ):
        raise InDoubt
    if isinstance(peak, str):
        return _by_pymc(marginal, method, options, peak, low_rank_nutpie())
    settings = options.settings("nuts")
    settings.check_size(len(peak.center))
    rules = cheapest_rules(posterior, peak)
    for target in _targets(rules.used, peak, settings.chains * settings.draws):
        with _checked_afterwards():
            found, how = _from_peak(target, rules.rough, method, options, rng)
        flat = found.points.reshape(-1, target.size)
        if (
            error := integration_error(posterior, flat, found.stats["lp"].ravel())
        ) <= TOTAL_TOLERANCE:
            break
    variables = posterior.variables(flat)
    if options.given.get("compute_convergence_checks", True):
        check_draws(found.points, posterior.labels(), found.stats)
    check_rule(error)
    return result.to_arviz(original, variables, found.stats, found.attrs), how


def _targets(
    rules: list[FlatPosterior], peak: PosteriorPeak, n_draws: int
) -> Iterator[WhitenedPosterior]:
    """From the quickest to the exact one."""
    for rule in rules:
        target = WhitenedPosterior(rule, peak).interpolated(n_draws)
        yield target
    if target.polynomial is not None:
        yield WhitenedPosterior(rule, peak)


def _checked_afterwards() -> Any:
    """Tuning visits wild values, where an integral in doubt does no harm."""
    return warnings.catch_warnings(action="ignore", category=AccuracyWarning)


def _only_effects(original: Any, options: SampleOptions) -> Any:
    settings = options.settings("nuts")
    settings.check_size(1)
    shape = (settings.chains, settings.draws)
    placeholder = {"pmglmm_draw": np.zeros(np.prod(shape))}  # ArviZ 0 drops an empty group
    return result.to_arviz(original, placeholder, {"diverging": np.zeros(shape, bool)}, {})


def _from_peak(
    target: WhitenedPosterior,
    rough: FlatPosterior,
    method: str,
    options: SampleOptions,
    rng: np.random.Generator,
) -> tuple[Draws, str]:
    size = target.size
    what, why = f"{size} parameter{'s' * (size != 1)}", ", as asked"
    if method != "nuts":
        settings, insist = options.settings("independence"), method == "independence"
        if found := by_independence(target, rough, settings, rng, insist):
            why = why if insist else ", whose proposal fits their posterior"
            return found, f"{what} by the independence sampler{why}"
        why = ", since no proposal fits their posterior"
    return by_nuts(target, options.settings("nuts"), rng), f"{what} by NUTS{why}"


def _by_pymc(
    marginal: Any, method: str, options: SampleOptions, why: str, defaults: dict[str, Any]
) -> tuple[Any, str]:
    if method == "independence":
        raise ValueError(
            f'method="independence" cannot sample these parameters, since {why}. Use method="auto".'
        )
    with _checked_afterwards():
        idata = pm.sample(
            options.draws, model=marginal, **defaults | options.for_marginal(marginal)
        )
    if marginal_variables(marginal):
        logliks = Logliks(read_posterior(idata, marginal, "sample"))
        check_rule(logliks.largest_error() if logliks.promised else 0.0)
    return idata, f"the other variables by pm.sample, since {why}"
