"""From one formula to a predictor and an intercept for each category, where a family asks."""

from dataclasses import replace

from pmglmm.core.limits import check_size
from pmglmm.core.linear_predictor import LinearPredictor
from pmglmm.core.problem import ClusterTerm, Problem
from pmglmm.families import Family


def term_by_category(term: ClusterTerm, family: Family, structure: str) -> ClusterTerm:
    """The same clusters, with an intercept in each predictor."""
    names = family.effect_names
    structure = "us" if len(names) == 1 and structure == "diag" else structure
    return replace(term, names=names, structure=structure, predictors=tuple(range(len(names))))


def predictors_by_category(given: LinearPredictor, family: Family) -> tuple[LinearPredictor, ...]:
    """Unordered categories each get coefficients. Ordered ones share those of the first."""
    names = family.predictor_names
    if family.ordered:
        rest = (LinearPredictor.empty(name, len(given.x)) for name in names[1:])
        return replace(given, name=names[0]), *rest
    return tuple(
        replace(given, name=name, coef_names=tuple(f"{one}[{name}]" for one in given.coef_names))
        for name in names
    )


def by_category(problem: Problem, family: Family, structure: str) -> Problem:
    """The problem as it is, unless the family makes its own predictors."""
    if not family.makes_predictors:
        return problem
    (given,) = problem.predictors
    if not family.ordered and given.offset is not None:
        family.need_one_predictor(
            "An offset in a formula",
            "Make it a predictor, or add it to a column of eta in pmglmm.RandomIntercept.",
        )
    if not (family.ordered or given.coef_names):
        raise ValueError(f"{family.spelling} needs a coefficient. Keep the intercept.")
    family.check_terms(problem.terms)
    terms = tuple(term_by_category(term, family, structure) for term in problem.terms)
    problem = replace(problem, terms=terms, predictors=predictors_by_category(given, family))
    check_size(problem.n_rows * family.n_predictors, {"the categories": len(problem.coef_names)})
    return problem
