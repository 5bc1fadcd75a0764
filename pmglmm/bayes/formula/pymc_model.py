"""A formula's model as an ordinary PyMC model."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pmglmm.bayes.distributions import MixedEffects, RandomIntercept, Term, add_plain_response
from pmglmm.bayes.formula import joint_priors
from pmglmm.bayes.posteriors import posterior
from pmglmm.core.problem import Problem
from pmglmm.design import Design
from pmglmm.families import Family
from pmglmm.fitting.priors import Prior
from pmglmm.integration.choice import NodeChoice
from pmglmm.stacking import BlockBasis, first_block, is_stacked


def _add_parameters(problem: Problem, prior: Prior) -> dict[str, Any]:
    ordered = {aux.name for aux in prior.parameters.aux if aux.support == "ordered"}
    added: dict[str, Any] = {"coef": np.empty(0)}
    for name, (places, dim) in posterior.variables(prior.parameters).items():
        pieces = [piece for piece in prior.pieces if piece.places[0] in places]
        if name == "coef":
            working = joint_priors.Linear(problem.basis.to_coef, problem.basis.from_coef)
            added[name] = joint_priors.add_vector(name, "term", pieces, prior, working)
        elif name == "sd":
            added[name] = joint_priors.add_vector(name, "effect", pieces, prior)
        elif name == "corr":
            added[name] = joint_priors.add_correlations("pair", pieces)
        elif name in ordered:
            added[name] = joint_priors.add_thresholds(
                name, str(dim), pieces[0], prior, added["coef"]
            )
        else:
            added[name] = joint_priors.add_aux(name, dim, pieces[0], prior)
    return added


def _terms(problem: Problem, prior: Prior, added: dict[str, Any]) -> list[Term]:
    slices = prior.parameters.slices
    terms: list[Term] = []
    for name, term, (covariance, places) in zip(
        posterior.term_names(problem.terms),
        problem.terms,
        prior.parameters.term_places(),
        strict=True,
    ):
        sd, corr = np.split(places, [term.n_effects])
        has_slopes = term.z is not None and not is_stacked(term)
        terms.append(
            Term(
                name,
                groups=pd.Categorical.from_codes(term.codes, term.labels),
                sd=added["sd"][sd - slices["sd"].start],
                z=pd.DataFrame(term.z, columns=list(term.names)) if has_slopes else None,
                corr=added["corr"][corr - slices["corr"].start] if covariance.pairs else None,
                mixing=term.mixing,
            )
        )
    return terms


def _eta(problem: Problem, coef: Any) -> Any:
    block = first_block(problem)
    if isinstance(problem.basis, BlockBasis):
        x = pm.Data("x", block.x, dims=(posterior.ROW, "x_column"))
        return x @ coef.reshape((problem.x.shape[1], block.x.shape[1])).T
    eta: Any = np.zeros(problem.n_rows)
    if problem.coef_names:
        eta = pm.Data("x", block.x, dims=(posterior.ROW, "term")) @ coef
    if block.offset is not None:
        eta = eta + pm.Data("offset", block.offset, dims=posterior.ROW)
    return eta


def build_pymc_model(design: Design, family: Family, prior: Prior, n_nodes: NodeChoice) -> Any:
    """Its free variables are exactly those of a posterior: `coef`, `sd`, `corr` and each `aux`."""
    problem, parameters = design.problem, prior.parameters
    coords = posterior.coordinates(parameters) | {posterior.ROW: posterior.rows(design)}
    with pm.Model(coords=coords, model=None) as model:
        added = _add_parameters(problem, prior)
        name, terms = posterior.response_name(design, parameters), _terms(problem, prior, added)
        shared: dict[str, Any] = {
            "eta": _eta(problem, added["coef"]),
            "family": family,
            "observed": problem.response.y,
            "trials": problem.response.trials,
            "weights": problem.response.weights,
            "aux": {aux.name: added[aux.name] for aux in family.aux},
            "n_nodes": n_nodes,
            "dims": posterior.ROW,
        }
        if not terms:
            add_plain_response(name, **shared)
        elif len(terms) == 1 and problem.terms[0].z is None:
            (term,) = terms
            RandomIntercept(
                name, sd=added["sd"][0], groups=term.groups, mixing=term.mixing, **shared
            )
        else:
            MixedEffects(name, terms=terms, **shared)
    return model
