"""Estimates with a fixed effect for every cluster, by the profile likelihood."""

import numpy as np

from pmglmm.design.text import listed
from pmglmm.errors import ConvergenceWarning, DegenerateFitWarning
from pmglmm.estimation.coordinates import build_coordinates
from pmglmm.estimation.estimate import Doubt, Estimate, Options
from pmglmm.estimation.incidental import analytic_shift, bias_notes, check_correction
from pmglmm.estimation.newton import factor_hessian, maximize
from pmglmm.estimation.objective import Objective
from pmglmm.estimation.priors import Prior
from pmglmm.estimation.separation_within import separation_within
from pmglmm.estimation.within import Within, remaining_prior, within_clusters
from pmglmm.families import Family
from pmglmm.likelihood.conditional import conditional_likelihood, trials_per_row
from pmglmm.likelihood.profile import Intercepts, ProfileIntegrator, lone_intercept
from pmglmm.parameters import Parameters
from pmglmm.problem import Problem

TOLERANCE = 1e-9  # of the Newton decrement. One more step follows, which squares the error.


class AllInfiniteError(ValueError):
    """Every cluster is one-sided, so the likelihood rises to one whatever the coefficients."""


def fit_fixed(
    problem: Problem,
    family: Family,
    *,
    prior: Prior | None = None,
    bias_correction: str | None = None,
) -> Estimate:
    """ML, or with a prior on the other parameters MAP, with flat priors on the intercepts."""
    term = lone_intercept(problem.terms, 'effects="fixed"')
    check_correction(bias_correction, problem, family)
    integrator = ProfileIntegrator(problem.response, term, family)
    side = integrator.side
    within = within_clusters(problem, side == 0)
    reduced, n_coef = within.problem, len(within.kept)
    _check_informative(problem, family, side, n_coef)

    parameters = Parameters.of(reduced, family.aux)
    own_prior = None if prior is None else remaining_prior(prior, parameters, within.kept)
    coordinates = build_coordinates(reduced, family, own_prior.bounds if own_prior else None)
    conditional = bias_correction == "conditional"
    likelihood = (
        conditional_likelihood(integrator, reduced) if conditional else integrator.over(reduced)
    )
    objective = Objective(likelihood, coordinates, own_prior)
    aux = family.start(problem.response, problem.offset)[1] if family.aux else np.empty(0)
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
        free = free + analytic_shift(likelihood, free)  # a binary family's coordinates are `point`
        found = objective(free, 2)
        root, concave = factor_hessian(found.hessian)
    elif bias_correction == "analytic":
        bias_correction = None
    root = root if concave else np.full_like(root, np.nan)

    mapped = coordinates(free)
    log_prior = None if own_prior is None else own_prior(mapped.values)[0]
    size = trials_per_row(problem) @ (side == 0).take(term.codes) / np.count_nonzero(side == 0)
    values_root = mapped.d_values @ root
    return Estimate(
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
        doubts=tuple(filter(None, (_left_out(problem, within, side), doubt))),
        notes=_infinite_note(side) + bias_notes(family, float(size), bias_correction, n_coef > 0),
        log_prior=log_prior,
        fixed_effects=_intercept_table(
            likelihood.intercepts(mapped.point), within, mapped.point, mapped.d_point @ root
        ),
    )


def _check_informative(problem: Problem, family: Family, side: np.ndarray, n_coef: int) -> None:
    factor = problem.terms[0].factor
    if side.all():
        raise AllInfiniteError(
            f'effects="fixed" has nothing to fit: within every cluster of {factor} the responses '
            "are all at their lowest value or all at their highest, so every intercept is "
            'infinite. Use effects="random", or larger clusters.'
        )
    n_rows = np.count_nonzero(side.take(problem.terms[0].codes) == 0) if family.aux else np.inf
    if n_rows <= np.count_nonzero(side == 0) + n_coef:
        raise ValueError(
            f'With effects="fixed", the intercepts of {factor} and the coefficients fit every row '
            f"exactly, which leaves nothing to estimate {family.aux_labels[0]} from. Use "
            'effects="random", or larger clusters.'
        )


def _left_out(problem: Problem, within: Within, side: np.ndarray) -> Doubt | None:
    stay = {*within.kept.tolist(), problem.basis.intercept}
    names = [name for j, name in enumerate(problem.coef_names) if j not in stay]
    if not names:
        return None
    them = "them" if len(names) > 1 else "it"
    message = (
        f"Left out: {listed(names, most=20)}. Within the clusters of {problem.terms[0].factor}"
        f"{' that have a finite intercept' * bool(side.any())}, a column that is constant, or a "
        f"combination of earlier ones, is absorbed by the fixed effects. Remove {them} from the "
        f'formula, or use effects="random" to estimate {them}.'
    )
    return Doubt(message, DegenerateFitWarning)


def _infinite_note(side: np.ndarray) -> tuple[str, ...]:
    if not side.any():
        return ()
    low, high = np.count_nonzero(side < 0), np.count_nonzero(side > 0)
    kinds = [f"{low:,} with only zeros"] * bool(low) + [f"{high:,} with only successes"] * bool(
        high
    )
    return (
        f"{low + high:,} of the {len(side):,} clusters have an infinite intercept "
        f"({' and '.join(kinds)}). They say nothing about the coefficients, and drop out.",
    )


def _intercept_table(
    found: Intercepts, within: Within, point: np.ndarray, root: np.ndarray
) -> np.ndarray:
    """Each intercept at zero for the design's own columns, and its standard error.

    `root @ root.T` is the covariance of `point`. The variance is that of the GLM with dummies:
    the intercept's own, plus what it inherits from the other parameters.
    """
    origin = within.problem.basis.apply(within.origin)
    n_coef, finite = origin.shape[1], np.isfinite(found.value)
    inherited = found.slope @ root - origin @ root[:n_coef]
    with np.errstate(divide="ignore", over="ignore"):
        variance = 1 / np.abs(found.information) + np.einsum("ij,ij->i", inherited, inherited)
    value = found.value - origin @ point[:n_coef]
    return np.column_stack([value, np.where(finite, np.sqrt(variance), np.inf)])
