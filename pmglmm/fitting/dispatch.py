"""The ways to reach a point estimate, and which of them go together."""

from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np

from pmglmm.core.errors import AccuracyWarning, ConvergenceWarning, check_choice
from pmglmm.core.problem import Problem, need_clusters
from pmglmm.families import Family
from pmglmm.families.continuous.correlated import CorrelatedGaussian
from pmglmm.fitting.diagnosis.aux_limits import settle_aux
from pmglmm.fitting.diagnosis.identification import find_ridge, name_ridge
from pmglmm.fitting.diagnosis.mean_range import range_doubt
from pmglmm.fitting.diagnosis.origin import with_advice_to_centre
from pmglmm.fitting.estimate import Effects, Estimate, Options
from pmglmm.fitting.marginal import fit_marginal
from pmglmm.fitting.priors import Prior
from pmglmm.fitting.weighted import fit_weighted
from pmglmm.integration.choice import check_nodes
from pmglmm.integration.partitions.problem import Outline, integrator_of, refuse_without_rows

APPROXIMATIONS = ("quadrature", "fourth_order", "complete", "solomon_cox", "joint_mode")


def _check(options: Options, family: Family, prior: Prior | None) -> None:
    nodes = check_nodes(options.n_nodes)
    check_choice("effects", options.effects, get_args(Effects))
    if not isinstance(options.reml, bool | np.bool_):
        raise ValueError(f"reml must be True or False, not {options.reml!r}.")
    if options.reml and not family.quadratic:
        raise ValueError(
            'reml=True needs family="gaussian" with the identity link, and effects in the mean '
            f'alone: {family.spelling} and link="{family.link}" leave no residuals that are free '
            "of the coefficients. Use reml=False."
        )
    if options.approximation is not None:
        choices = APPROXIMATIONS if prior is None else APPROXIMATIONS[:1]
        check_choice("approximation", options.approximation, choices)
        if options.approximation == "quadrature":
            if nodes is not None:
                raise ValueError(
                    'approximation="quadrature" chooses its own nodes. Leave n_nodes out.'
                )
        elif nodes not in (None, 1) or family.linear:
            raise ValueError(
                f'approximation="{options.approximation}" takes the place of quadrature, so it '
                "goes with neither more than one node nor a Gaussian response's closed form. "
                "Leave it out."
            )
    if options.effects == "fixed" and (nodes or options.reml or options.approximation):
        raise ValueError(
            'effects="fixed" integrates nothing out, so n_nodes, reml and approximation do not '
            "apply. Leave them out."
        )
    if options.effects == "random" and options.bias_correction is not None:
        raise ValueError(
            'bias_correction mends a fit with effects="fixed". Random effects have no such bias: '
            "leave it out."
        )


def _may_try_again(found: Estimate, problem: Problem, family: Family, options: Options) -> bool:
    """Whether a climb over rows in memory failed for no known reason."""
    if options.effects == "fixed" or options.approximation or options.reml or family.linear:
        return False
    categories = {doubt.category for doubt in found.doubts}
    failed = ConvergenceWarning in categories and AccuracyWarning not in categories
    failed &= not any(term.is_structured for term in problem.terms)
    return failed and bool(problem.terms) and not isinstance(problem, Outline)


def _from_joint_mode(
    problem: Problem, family: Family, options: Options, prior: Prior | None
) -> Estimate | None:
    """A second try, from another start."""
    from pmglmm.fitting.approximate import fit_approximate

    try:
        rough = fit_approximate(problem, family, "joint_mode")
    except ValueError:  # it does not serve this model
        return None
    if not (np.isfinite(rough.values).all() and (rough.part("sd") > 0).all()):
        return None
    found = fit_marginal(problem, family, options.n_nodes, prior=prior, start=rough.values)
    return found if found.converged else None


def _fit(
    problem: Problem,
    family: Family,
    options: Options,
    prior: Prior | None,
    check_bias: bool,
    shared: dict[str, Any],
    on_ridge: bool,
) -> Estimate:
    if problem.response.cluster_weights is not None:
        return fit_weighted(problem, family, options, on_ridge)
    if options.effects == "fixed":
        from pmglmm.fitting.fixed.estimates import fit_fixed

        return fit_fixed(problem, family, prior=prior, bias_correction=options.bias_correction)
    if options.approximation is not None and isinstance(problem, Outline):
        refuse_without_rows(f'approximation="{options.approximation}"', "Use n_nodes instead.")
    if options.approximation is not None and options.approximation != "quadrature":
        from pmglmm.fitting.approximate import fit_approximate

        return fit_approximate(problem, family, options.approximation)
    if family.linear and prior is None and problem.mixing == "normal":
        from pmglmm.fitting.gaussian.linear import LinearDesign, fit_linear

        if "linear" not in shared:
            shared["linear"] = LinearDesign(problem, family, options.reml)
        found = fit_linear(problem, family, shared["linear"], on_ridge)
        shared["identified"] = shared.get("identified") or shared["linear"].identified
        return found
    if options.reml and problem.mixing == "normal":
        from pmglmm.fitting.gaussian.restricted import fit_restricted

        return fit_restricted(problem, family, on_ridge)
    if options.reml:
        raise ValueError('reml=True needs mixing="normal". Use reml=False with heavy tails.')
    integrator = integrator_of(problem, family, options.n_nodes)
    if options.approximation == "quadrature" and integrator.approximate:
        from pmglmm.fitting.crossed import fit_by_quadrature

        return fit_by_quadrature(problem, integrator, prior, on_ridge, check_bias)
    likelihood = integrator.over(problem)
    found = fit_marginal(
        problem, family, options.n_nodes, prior=prior, likelihood=likelihood, on_ridge=on_ridge
    )
    if check_bias and options.n_nodes == "auto" and integrator.approximate:
        from pmglmm.fitting.diagnosis.bias import with_bias

        return with_bias(found, likelihood)
    return found


def estimate(
    problem: Problem,
    family: Family,
    options: Options,
    prior: Prior | None = None,
    *,
    check_bias: bool = False,
    shared: dict[str, Any] | None = None,
) -> Estimate:
    """The ML estimate, or with a prior the MAP one. A refit can spare `check_bias`.

    Fits in a row that differ only in their response may keep what they have in common in `shared`.
    """
    _check(options, family.for_terms(problem.terms), prior)
    if isinstance(family, CorrelatedGaussian):
        from pmglmm.fitting.gaussian.correlated import fit_correlated, fit_correlated_mode

        if options.effects == "fixed" or options.approximation:
            family.need_independent('An approximation or effects="fixed"')
        if prior is None:
            return replace(fit_correlated(problem, family, reml=options.reml), options=options)
        return replace(fit_correlated_mode(problem, family, prior), options=options)
    if options.effects == "fixed":
        need_clusters(problem.terms, 'effects="fixed"')
    if options.approximation is not None:
        need_clusters(problem.terms, f'approximation="{options.approximation}"')
        if any(term.is_structured for term in problem.terms):
            raise ValueError(
                f'approximation="{options.approximation}" serves independent clusters with the '
                "structure us or diag. Leave it out."
            )
    shared = {} if shared is None else shared
    fit = partial(_fit, problem, family, options, prior, check_bias, shared)
    found = fit(on_ridge=False)
    ridge = None if shared.get("identified") else find_ridge(found, problem, family)
    shared["identified"] = ridge is None
    if ridge is not None:
        if options.approximation in (None, "quadrature") and not ridge.held_by_prior:
            found = fit(on_ridge=True)
    elif not found.converged and any(not term.covariance.linear for term in problem.terms):
        # Where effects vanish, their correlation is a ridge.
        flat = fit(on_ridge=True)
        found = flat if flat.converged and np.isnan(flat.part("corr")).any() else found
    elif _may_try_again(found, problem, family, options):
        found = _from_joint_mode(problem, family, options, prior) or found
    if family.aux:
        found = settle_aux(found, family)
    if doubt := range_doubt(problem, family, found.values):
        found = replace(found, doubts=(*found.doubts, doubt))
    found = replace(found, options=options, prior=prior)
    found = found if ridge is None else name_ridge(found, ridge)
    return with_advice_to_centre(found, problem) if found.doubts else found
