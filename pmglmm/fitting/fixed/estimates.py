"""Estimates with a fixed effect for every cluster, by the profile likelihood."""

from dataclasses import dataclass, field

import numpy as np

from pmglmm.core.errors import ConvergenceWarning, DegenerateFitWarning
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import Problem
from pmglmm.design.frames.text import listed
from pmglmm.families import Family
from pmglmm.fitting.diagnosis.separation_within import separation_within
from pmglmm.fitting.estimate import Doubt, Estimate, Options
from pmglmm.fitting.fixed.incidental import bias_notes, check_correction
from pmglmm.fitting.fixed.parts import Census, InterceptTable, prepare_parts
from pmglmm.fitting.fixed.within import Within, remaining_prior
from pmglmm.fitting.optimisation.coordinates import build_coordinates
from pmglmm.fitting.optimisation.newton import factor_hessian, maximize
from pmglmm.fitting.optimisation.objective import Objective
from pmglmm.fitting.priors import Prior
from pmglmm.integration.fixed.integrator import check_family, lone_intercept
from pmglmm.integration.partitions.problem import Outline, SummedIntegrator, added, parts_of

TOLERANCE = 1e-9  # of the Newton decrement. One more step follows, which squares the error.


class AllInfiniteError(ValueError):
    """Every cluster is one-sided, so the likelihood rises to one whatever the coefficients."""


@dataclass(frozen=True, eq=False)
class PartitionedEstimate(Estimate):
    """Its `fixed_effects` has no rows. `table` gives those of a part, when they are wanted."""

    table: InterceptTable = field(kw_only=True)


def fit_fixed(
    problem: Problem,
    family: Family,
    *,
    prior: Prior | None = None,
    bias_correction: str | None = None,
) -> Estimate:
    """ML, or with a prior on the other parameters MAP, with flat priors on the intercepts."""
    check_family(family)
    term = lone_intercept(problem.terms, 'effects="fixed"')
    check_correction(bias_correction, problem, family)
    parts, conditional = parts_of(problem, family), bias_correction == "conditional"
    census, within, prepare = prepare_parts(problem, parts, conditional)
    reduced, n_coef = within.problem, len(within.kept)
    _check_informative(problem, family, census, n_coef)

    parameters = Parameters.of(reduced, family.aux)
    own_prior = None if prior is None else remaining_prior(prior, parameters, within.kept)
    coordinates = build_coordinates(reduced, family, own_prior.bounds if own_prior else None)
    integrator = SummedIntegrator(problem, family, parts, prepare)
    likelihood = integrator.over(reduced)
    objective = Objective(likelihood, coordinates, own_prior)
    aux = problem.start(family)[1] if family.aux else np.empty(0)
    start = coordinates.free(np.concatenate([np.zeros(n_coef), aux]))
    optimum = maximize(objective, start, TOLERANCE)

    free = optimum.free
    with np.errstate(all="ignore"):
        found = objective(free, 2)
    hessian = found.hessian if found.hessian.size else optimum.hessian
    root, concave = factor_hessian(np.nan_to_num(hessian))
    doubt = None
    if prior is None:
        doubt = separation_within(likelihood, coordinates(free).point, root, found.gradient)
    if doubt is None and not (optimum.converged and concave):
        message = (
            "The fit did not converge, so its estimates and standard errors cannot be trusted. "
            "Look for separation within clusters, simplify the model, or use fit_map()."
        )
        doubt = Doubt(message, ConvergenceWarning)
    if bias_correction == "analytic" and doubt is None:
        # A binary family's coordinates are its likelihood's point.
        free = free + np.linalg.solve(*added(parts.map(prepare.analytic_sums, free)))
        found = objective(free, 2)
        root, concave = factor_hessian(found.hessian)
    elif bias_correction == "analytic":
        bias_correction = None
    root = root if concave else np.full_like(root, np.nan)

    mapped = coordinates(free)
    log_prior = None if own_prior is None else own_prior(mapped.values)[0]
    size, values_root = census.trials / census.n_finite, mapped.d_values @ root
    table = InterceptTable(prepare, mapped.point, mapped.d_point @ root)
    estimate = Estimate(
        method="ML" if prior is None else "MAP",
        parameters=parameters,
        values=mapped.values,
        covariance=values_root @ values_root.T,
        loglik=found.value - (log_prior or 0.0),
        n_parameters=parameters.size + (0 if conditional else term.n_clusters),
        converged=doubt is None,
        integration=integrator.description,
        options=Options(effects="fixed", bias_correction=bias_correction),
        prior=prior,
        doubts=tuple(filter(None, (_left_out(problem, within, census), doubt))),
        notes=_infinite_note(census) + bias_notes(family, float(size), bias_correction, n_coef > 0),
        log_prior=log_prior,
        fixed_effects=np.empty((0, 2)) if isinstance(problem, Outline) else parts.map(table)[0],
    )
    if isinstance(problem, Outline):
        return PartitionedEstimate(**vars(estimate), table=table)
    return estimate


def _check_informative(problem: Problem, family: Family, census: Census, n_coef: int) -> None:
    factor = problem.terms[0].factor
    if not census.n_finite:
        raise AllInfiniteError(
            f'effects="fixed" has nothing to fit: within every cluster of {factor} the responses '
            "are all at their lowest value or all at their highest, so every intercept is "
            'infinite. Use effects="random", or larger clusters.'
        )
    if family.aux and census.n_rows <= census.n_finite + n_coef:
        raise ValueError(
            f'With effects="fixed", the intercepts of {factor} and the coefficients fit every row '
            f"exactly, which leaves nothing to estimate {family.aux_labels[0]} from. Use "
            'effects="random", or larger clusters.'
        )


def _left_out(problem: Problem, within: Within, census: Census) -> Doubt | None:
    stay = {*within.kept.tolist(), problem.basis.intercept}
    names = [name for j, name in enumerate(problem.coef_names) if j not in stay]
    if not names:
        return None
    some_infinite = bool(census.n_low + census.n_high)
    them = "them" if len(names) > 1 else "it"
    message = (
        f"Left out: {listed(names, most=20)}. Within the clusters of {problem.terms[0].factor}"
        f"{' that have a finite intercept' * some_infinite}, a column that is constant, or a "
        f"combination of earlier ones, is absorbed by the fixed effects. Remove {them} from the "
        f'formula, or use effects="random" to estimate {them}.'
    )
    return Doubt(message, DegenerateFitWarning)


def _infinite_note(census: Census) -> tuple[str, ...]:
    low, high = census.n_low, census.n_high
    if not low + high:
        return ()
    kinds = [f"{low:,} with only zeros"] * bool(low) + [f"{high:,} with only successes"] * bool(
        high
    )
    return (
        f"{low + high:,} of the {low + high + census.n_finite:,} clusters have an infinite "
        f"intercept ({' and '.join(kinds)}). They say nothing about the coefficients, and drop "
        "out.",
    )
