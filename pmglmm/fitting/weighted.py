"""Maximum pseudo-likelihood, for clusters with weights (Rabe-Hesketh and Skrondal, 2006)."""

from dataclasses import replace

from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.fitting.estimate import Estimate, Options
from pmglmm.fitting.marginal import fit_marginal
from pmglmm.integration.weighted import pseudo_likelihood


def _check(options: Options) -> None:
    if options.reml:
        raise ValueError(
            "reml=True does not go with cluster_weights: the restricted likelihood is no sum over "
            "clusters, so it has no terms to weight. Use reml=False."
        )
    if options.effects == "fixed":
        raise ValueError(
            'effects="fixed" does not take cluster_weights. It integrates nothing out, so a '
            "cluster's weight is one on each of its rows: give the product as weights=, and use "
            "the fit's robust()."
        )
    if options.approximation is not None:
        raise ValueError(
            f'approximation="{options.approximation}" does not take cluster_weights, since it '
            "gives no scores by cluster for their sandwich. Use n_nodes instead."
        )


def fit_weighted(problem: Problem, family: Family, options: Options, on_ridge: bool) -> Estimate:
    """Its covariance is only the bread of the sandwich, for weights whose mean is one."""
    _check(options)
    likelihood, unit = pseudo_likelihood(problem, family, options.n_nodes)
    found = fit_marginal(problem, family, options.n_nodes, likelihood=likelihood, on_ridge=on_ridge)
    return replace(found, loglik=found.loglik * unit)
