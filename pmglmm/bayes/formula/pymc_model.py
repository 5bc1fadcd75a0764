"""A formula's model as an ordinary PyMC model."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pmglmm.bayes.distributions import Term, add_response
from pmglmm.bayes.formula import joint_priors
from pmglmm.bayes.storage import posterior
from pmglmm.core.linear_predictor import MEAN
from pmglmm.core.problem import Problem
from pmglmm.design import Design
from pmglmm.families import Family
from pmglmm.fitting.priors import Prior
from pmglmm.integration.choice import NodeChoice


def _add_parameters(problem: Problem, prior: Prior) -> dict[str, Any]:
    ordered = {aux.name for aux in prior.parameters.aux if aux.support == "ordered"}
    correlations = {"corr", *(aux.name for aux in prior.parameters.aux if aux.structure)}
    added: dict[str, Any] = {"coef": np.empty(0)}
    for name, (places, dim) in posterior.variables(prior.parameters).items():
        pieces = [piece for piece in prior.pieces if piece.places[0] in places]
        if name == "coef":
            working = joint_priors.Linear(problem.basis.to_coef, problem.basis.from_coef)
            added[name] = joint_priors.add_vector(name, "term", pieces, prior, working)
        elif name == "sd" or (name == "loading" and prior.parameters.labels[name]):
            added[name] = joint_priors.add_vector(name, str(dim), pieces, prior)
        elif name in correlations and dim:
            added[name] = joint_priors.add_correlations(name, dim, pieces, prior)
        elif name in correlations:
            added[name] = joint_priors.add_lone_correlation(name, pieces[0], prior)
        elif name in ordered:
            added[name] = joint_priors.add_thresholds(
                name, str(dim), pieces[0], prior, added["coef"]
            )
        else:
            added[name] = joint_priors.add_aux(name, dim, pieces[0], prior)
    return added


def _terms(problem: Problem, family: Family, prior: Prior, added: dict[str, Any]) -> list[Term]:
    slices = prior.parameters.slices
    terms: list[Term] = []
    for name, term, (covariance, places) in zip(
        posterior.term_names(problem.terms),
        problem.terms,
        prior.parameters.term_places(),
        strict=True,
    ):
        own = {
            group: added[group][chosen - slices[group].start]
            for group in ("sd", "loading", "corr")
            if len(chosen := np.intersect1d(places, np.r_[slices[group]]))
        }
        if "loading" in own:
            empty = pt.zeros((term.n_effects, covariance.rank), dtype=own["loading"].dtype)
            own["loadings"] = empty[*covariance.cells].set(own.pop("loading"))
        parameter = [family.predictor_names[k] for k in term.predictor_of_effects]
        terms.append(
            Term(
                name,
                groups=pd.Categorical.from_codes(term.codes, term.labels)
                if term.is_independent
                else term,
                structure=term.structure,
                z=None if term.z is None else pd.DataFrame(term.z, columns=list(term.names)),
                mixing=term.mixing,
                parameter=MEAN if family.makes_predictors else parameter,
                **own,
            )
        )
    return terms


def _eta(problem: Problem, family: Family, coef: Any) -> Any:
    columns, designs = [], {}
    for k, (own, places) in enumerate(zip(problem.predictors, problem.coef_slices, strict=True)):
        eta: Any = np.zeros(problem.n_rows)
        x_name, offset_name = posterior.design_names(family, k)
        if own.coef_names:
            whole = len(own.coef_names) == len(problem.coef_names)
            if x_name not in designs:
                dims = (posterior.ROW, "term" if whole else f"{x_name}_column")
                designs[x_name] = pm.Data(x_name, own.x, dims=dims)
            eta = designs[x_name] @ (coef if whole else coef[places])
        if own.offset is not None:
            eta = eta + pm.Data(offset_name, own.offset, dims=posterior.ROW)
        columns.append(eta)
    return pt.stack(columns, axis=1) if len(columns) > 1 or family.makes_predictors else columns[0]


def build_pymc_model(design: Design, family: Family, prior: Prior, n_nodes: NodeChoice) -> Any:
    """Its free variables are exactly those of a posterior: `coef`, `sd`, `corr` and each `aux`."""
    problem, parameters = design.problem, prior.parameters
    coords = posterior.coordinates(parameters) | {posterior.ROW: posterior.rows(design)}
    with pm.Model(coords=coords, model=None) as model:
        added = _add_parameters(problem, prior)
        name, terms = (
            posterior.response_name(design, parameters),
            _terms(problem, family, prior, added),
        )
        shared: dict[str, Any] = {
            "eta": _eta(problem, family, added["coef"]),
            "family": family,
            "observed": problem.response.y,
            "trials": problem.response.column("trials"),
            "limits": {name: problem.response.column(name) for name in family.limit_columns},
            "weights": problem.response.weights,
            "occasions": problem.response.occasions,
            "aux": {aux.name: added[aux.name] for aux in family.aux},
            "n_nodes": n_nodes,
            "dims": posterior.ROW,
        }
        if len(terms) == 1 and problem.terms[0].is_plain:
            kind, (term,) = "RandomIntercept", terms
            terms = [Term("cluster", groups=term.groups, sd=added["sd"][0], mixing=term.mixing)]
        else:
            kind = "MixedEffects" if terms else "Response"
        add_response(kind, name, terms=terms, **shared)
    return model
