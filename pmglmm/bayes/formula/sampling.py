"""Sample a formula's posterior, and check the draws."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from rich.progress import Progress

from pmglmm.bayes.posteriors.accuracy import Logliks
from pmglmm.bayes.posteriors.bias import EXACT, warn_if_draws_are_biased
from pmglmm.bayes.posteriors.convergence import check_draws, check_rule, warn_of_proposal
from pmglmm.bayes.posteriors.kept_effects import SAMPLED_EFFECTS
from pmglmm.bayes.posteriors.sampled import from_record
from pmglmm.bayes.storage import posterior, stored
from pmglmm.core.errors import (
    check_choice,
    check_count,
    warn,
)
from pmglmm.core.problem import is_linked
from pmglmm.design import Design
from pmglmm.families import Family
from pmglmm.fitting.diagnosis.bias import IN_MEMORY
from pmglmm.fitting.diagnosis.mean_range import range_doubt
from pmglmm.fitting.priors import Prior
from pmglmm.inference.fitted import check_share
from pmglmm.integration.choice import NodeChoice
from pmglmm.integration.partitions.problem import Outline, refuse_without_rows
from pmglmm.parallel.threads import MOST_THREADS, share, using_threads
from pmglmm.parallel.workers import generator
from pmglmm.sampling.independence import fit_proposal, run_chains
from pmglmm.sampling.joint import JointTarget, build_joint_target, effects_to_sample
from pmglmm.sampling.normal_nuts import run_normal_nuts
from pmglmm.sampling.polynomial_nuts import run_polynomial_nuts
from pmglmm.sampling.target import Target, build_target
from pmglmm.sampling.transition import named_stats

# Both samplers start at the mode and know its curvature, so they need little warm-up.
TUNE = {"nuts": 250, "independence": 150}
BATCH = 64  # points for one thread at a time
LARGE_BATCH = 1024  # for a round trip to the partitions, or for a polynomial
# With few clusters, the density of log sd is wide and then ends in its prior's steep tail, at which
# the usual steps sometimes diverge.
FEW_CLUSTERS, CAUTIOUS_ACCEPT = 10, 0.9
MOST_CHAINS = 1_000
MOST_DRAWS = 10_000_000  # in all chains, with warm-up: their statistics take a few GB
MOST_VALUES = 100_000_000  # those draws times the parameters: 0.8 GB, of which there are copies
TOO_MANY = (
    f"For the exact one, ask for fewer draws, so that they hold at most {MOST_VALUES:,} effects"
)
NOT_FOR_PYMC = ("model", "var_names", "return_inferencedata")


@dataclass(frozen=True)
class Settings:
    """The arguments of `Model.sample`. `others` go to `pm.sample`."""

    method: str
    draws: int
    tune: int | None
    chains: int
    cores: int | None
    random_seed: Any
    progressbar: bool
    others: Mapping[str, Any]

    def __post_init__(self) -> None:
        check_choice("method", self.method, TUNE)
        check_count("draws", self.draws)
        check_count("chains", self.chains, most=MOST_CHAINS)
        check_count("tune", self.n_tune, least=int(self.method == "nuts"))
        check_count("cores", self.n_cores)
        if self.method == "independence" and self.others:
            raise ValueError(
                f'method="independence" takes no {", ".join(self.others)}: that is for NUTS. '
                "Leave it out."
            )
        check_share("target_accept", self.target_accept)
        if refused := [name for name in NOT_FOR_PYMC if name in self.others]:
            raise ValueError(
                f"sample() takes no {refused[0]}: it returns this model's whole posterior. Leave "
                "it out, or call pm.sample on model.to_pymc()."
            )

    def check_size(self, n_parameters: int) -> None:
        """Raise if the draws would not fit in memory."""
        if (total := self.n_steps) > (most := min(MOST_DRAWS, MOST_VALUES // n_parameters)):
            raise ValueError(
                f"chains={self.chains:,} with draws={self.draws:,} and tune={self.n_tune:,} make "
                f"{total:,} draws in all, and the limit for {n_parameters:,} parameters is "
                f"{most:,}. Ask for fewer: a few thousand serve most purposes."
            )

    @property
    def target_accept(self) -> float:
        return self.others.get("target_accept", 0.8)

    @property
    def n_tune(self) -> int:
        return TUNE[self.method] if self.tune is None else self.tune

    @property
    def n_steps(self) -> int:
        """The draws of all chains, with their warm-up."""
        return int(self.chains) * (int(self.draws) + int(self.n_tune))

    @property
    def n_cores(self) -> int:
        return min(self.chains, os.cpu_count() or 1) if self.cores is None else self.cores

    @property
    def uses_own_nuts(self) -> bool:
        return self.method == "nuts" and not self.needs_pymc

    @property
    def needs_pymc(self) -> bool:
        others = {"nuts_sampler": "nutpie", **self.others}
        return others.pop("nuts_sampler") != "nutpie" or bool(others.keys() - {"target_accept"})


def sample(
    design: Design, family: Family, prior: Prior, n_nodes: NodeChoice, settings: Settings
) -> Any:
    settings.check_size(prior.parameters.size)
    partitioned = isinstance(design.outline, Outline)
    if partitioned and settings.method == "nuts":
        refuse_without_rows("NUTS", 'Use sample(method="independence").')
    target = build_target(design.outline, family, prior, n_nodes)
    if doubt := range_doubt(
        design.outline, family, target.objective.coordinates(target.center).values
    ):
        warn(doubt.message, doubt.category)
    rng = generator(settings.random_seed)
    integrator = target.objective.likelihood.integrator
    made = {
        "integration": integrator.description,
        "n_nodes": str(n_nodes),
        "priors": posterior.priors_text(prior),
    }
    inexact = n_nodes == "auto" and integrator.approximate
    if inexact and settings.uses_own_nuts and not is_linked(design.problem.terms):
        given = effects_to_sample(design.problem, family)
        n_draws = int(settings.chains) * int(settings.draws)
        if n_draws * (given.design.size + target.size) <= MOST_VALUES:
            return _sample_jointly(design, build_joint_target(target, given), settings, rng, made)
    if settings.needs_pymc:
        from pmglmm.bayes.formula.pymc_model import build_pymc_model

        idata = _through_pymc(build_pymc_model(design, family, prior, n_nodes), target, settings)
        values = posterior.flat_draws(idata, prior.parameters)
    else:
        with using_threads(min(settings.n_cores, MOST_THREADS)):
            target = target.interpolated(settings.n_steps, LARGE_BATCH if partitioned else BATCH)
        z, stats, attrs = _draw(target, settings, rng)
        if not target.holds_on(z):
            target = replace(target, polynomial=None)
            z, stats, attrs = _draw(target, settings, rng)
        attrs["interpolated"] = int(target.polynomial is not None)
        stats["lp"] = stats["lp"] + target.log_constant
        values = target.values(z)
        observed = None if partitioned else design
        idata = posterior.to_arviz(
            observed, prior.parameters, values, stats, attrs, family.discrete
        )
    check_draws(values, prior.parameters.full_labels, idata["sample_stats"])
    check_rule(target.integration_error(values))
    posterior.stamp(idata, stored.format_of(family, design.outline.terms), made)
    if not partitioned:
        record = stored.record_of(design, family)
        posterior.set_group(idata, stored.GROUP, stored.write(record))
    if inexact:
        remedy = IN_MEMORY if partitioned else TOO_MANY if settings.uses_own_nuts else EXACT
        warn_if_draws_are_biased(target.objective.likelihood, prior.parameters, values, remedy)
    return idata


def _sample_jointly(
    design: Design,
    target: JointTarget,
    settings: Settings,
    rng: np.random.Generator,
    made: dict[str, str],
) -> Any:
    """The parameters, with the effects that quadrature does not integrate out."""
    given, parameters = target.density.given, target.density.laplace.prior.parameters
    family, terms = given.integrator.family, given.integrator.terms
    found = None
    if min(len(term.places) for term in given.terms) < FEW_CLUSTERS:
        settings = replace(settings, others={"target_accept": CAUTIOUS_ACCEPT, **settings.others})
    elif "nuts_sampler" not in settings.others:
        found = _normal_nuts(target, settings, rng)
    z, stats, attrs = found or _nuts(target, settings, rng)
    values, effects = target.draws(z)
    idata = posterior.to_arviz(design, parameters, values, stats, attrs, family.discrete)
    record = stored.record_of(design, family)
    posterior.set_group(idata, stored.GROUP, stored.write(record))
    sampled = from_record(idata, record, check=False)
    variables = {
        sampled.effect_names[i]: sampled.labelled(draws, sampled.effect_axes(i))
        for i, draws in zip(given.given, effects, strict=True)
    }
    posterior.add_variables(idata, "posterior", variables)
    rule = (
        f"by adaptive quadrature over {terms[0].factor} and NUTS over the other effects"
        if terms
        else "by NUTS over the effects"
    )
    own = {"integration": f"exact, {rule}", SAMPLED_EFFECTS: json.dumps(list(variables))}
    posterior.stamp(idata, 2, made | own)
    check_draws(values, parameters.full_labels, stats)
    check_rule(Logliks([from_record(idata, record, check=False)]).largest_error())
    return idata


def _draw(target: Target, settings: Settings, rng: np.random.Generator) -> tuple[Any, ...]:
    """Draws of z, their statistics, and the sampler's attributes."""
    if settings.method == "independence":
        return _independence(target, settings, rng)
    all_polynomial = target.polynomial is not None and target.prior.is_smooth
    if all_polynomial and "nuts_sampler" not in settings.others:
        return _polynomial_nuts(target, settings, rng)
    return _nuts(target, settings, rng)


def _nuts(
    target: Target | JointTarget, settings: Settings, rng: np.random.Generator
) -> tuple[Any, ...]:
    from pmglmm.sampling.nuts import run_nuts

    z, stats = run_nuts(
        target,
        draws=settings.draws,
        tune=settings.n_tune,
        chains=settings.chains,
        cores=min(settings.n_cores, settings.chains),
        seed=int(rng.integers(2**31)),
        progress_bar=bool(settings.progressbar),
        target_accept=settings.target_accept,
    )
    return z, stats, {"method": "nuts"}


@contextmanager
def _sampling(settings: Settings) -> Iterator[Callable[[int], None]]:
    """With threads and a progress bar. It gives the function that counts draws."""
    bar = Progress(disable=not settings.progressbar, transient=True)
    with bar, using_threads(min(settings.n_cores, MOST_THREADS)):
        yield partial(bar.advance, bar.add_task("Sampling", total=settings.n_steps))


def _normal_nuts(
    target: JointTarget, settings: Settings, rng: np.random.Generator
) -> tuple[Any, ...] | None:
    seeds = rng.integers(2**63, size=settings.chains)
    sizes = (settings.draws, settings.n_tune, settings.target_accept)
    with _sampling(settings) as advance:
        found = run_normal_nuts(target, seeds, *sizes, advance)
    return found and (*found, {"method": "nuts"})


def _polynomial_nuts(
    target: Target, settings: Settings, rng: np.random.Generator
) -> tuple[Any, ...]:
    seeds = rng.integers(2**63, size=settings.chains)
    sizes = (settings.draws, settings.n_tune, settings.target_accept)
    with _sampling(settings) as advance:
        chains = [run_polynomial_nuts(target, generator(seed), *sizes, advance) for seed in seeds]
    z, table = map(np.array, zip(*chains, strict=True))
    return z, named_stats(table), {"method": "nuts"}


def _independence(target: Target, settings: Settings, rng: np.random.Generator) -> tuple[Any, ...]:
    n_tune = settings.chains * settings.n_tune
    partitioned = isinstance(target.objective.likelihood.problem, Outline)
    size = LARGE_BATCH if partitioned or target.polynomial is not None else BATCH
    with _sampling(settings) as advance:

        def evaluate(batch: np.ndarray) -> np.ndarray:
            found = target.log_densities(batch)
            advance(len(batch))
            return found

        def log_densities(points: np.ndarray) -> np.ndarray:
            batches = np.split(points, range(size, len(points), size))
            if partitioned:  # then it is the partitions that share the work
                return np.concatenate([evaluate(batch) for batch in batches])
            return np.concatenate(share(evaluate, batches))

        proposal = fit_proposal(log_densities, len(target.center), n_tune, rng)
        found = run_chains(log_densities, proposal, settings.chains, settings.draws, rng)
    if not found.is_sound():
        warn_of_proposal(found.accepted.mean(), found.pareto_k)
    if not _is_proper(target.prior):
        found = found._replace(log_integral=np.nan, log_integral_se=np.nan)
    attrs = {
        "method": "independence",
        "pareto_k": found.pareto_k,
        "log_marginal_likelihood": found.log_integral + target.log_constant,
        "log_marginal_likelihood_se": found.log_integral_se,
    }
    return found.points, {"lp": found.log_density, "accepted": found.accepted}, attrs


def _is_proper(prior: Prior) -> bool:
    """A flat prior's height is arbitrary, and so would the marginal likelihood be."""
    return not any(piece.text.partition(",")[0] in ("Flat", "HalfFlat") for piece in prior.pieces)


def _through_pymc(model: Any, target: Target, settings: Settings) -> Any:
    import pymc as pm

    parameters = target.objective.coordinates.parameters
    mode = target.values(np.zeros(len(target.center)))
    start = {
        name: mode[places] if dim else mode[places[0]]
        for name, (places, dim) in posterior.variables(parameters).items()
    }
    for name, value in start.items():
        model.set_initval(model[name], np.asarray(value, dtype=model[name].dtype))
    return pm.sample(
        model=model,
        draws=settings.draws,
        chains=settings.chains,
        cores=min(settings.n_cores, settings.chains),
        random_seed=settings.random_seed,
        progressbar=settings.progressbar,
        **({} if settings.tune is None else {"tune": settings.tune}),
        **settings.others,
    )
