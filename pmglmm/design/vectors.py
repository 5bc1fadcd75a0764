"""From a formula's one predictor to the several that some families have."""

from dataclasses import replace

from pmglmm.core.limits import check_size
from pmglmm.core.problem import Problem
from pmglmm.design.encoder import NewRows
from pmglmm.families.categories.vector import VectorFamily
from pmglmm.stacking import BlockBasis, n_blocks, stack_columns, stack_offset, stack_term


def _check_terms(problem: Problem, family: VectorFamily) -> None:
    terms = problem.terms
    if not terms and not family.needs_clusters:
        return
    if len(terms) != 1 or terms[0].z is not None:
        found = ", ".join(f"{name}|{term.factor}" for term in terms for name in term.names)
        raise ValueError(
            f"{family.spelling} needs one cluster term, (1|g), and makes several effects of it, "
            f"but this formula has {found or 'none'}. Keep one intercept; a factor with few levels "
            "can be a predictor instead."
        )
    if terms[0].mixing != "normal":
        raise family.refusal(f'mixing="{terms[0].mixing}"', 'Use mixing="normal".')


def stack_problem(problem: Problem, family: VectorFamily, structure: str) -> Problem:
    """Unordered categories each get coefficients. Ordered ones share those of the first."""
    _check_terms(problem, family)
    q, names = family.n_predictors, problem.coef_names
    if family.response_kind == "categories":
        if problem.offset is not None:
            raise family.refusal(
                "An offset in a formula",
                "Make it a predictor, or add it to a column of eta in pmglmm.RandomIntercept.",
            )
        if not names:
            raise ValueError(f"{family.spelling} needs a coefficient. Keep the intercept.")
        names = tuple(f"{name}[{level}]" for level in family.predictor_names for name in names)
        problem = replace(problem, basis=BlockBasis.of(problem.basis, q))
    check_size(problem.n_rows * q, {"the categories": len(names)})
    return replace(
        problem,
        terms=tuple(stack_term(term, family.effect_names, structure) for term in problem.terms),
        x=stack_columns(problem.x, q, q if isinstance(problem.basis, BlockBasis) else 1),
        coef_names=names,
        offset=stack_offset(problem.offset, q),
    )


def stack_rows(rows: NewRows, like: Problem) -> NewRows:
    """New rows in the form of a stacked problem."""
    q, pairs = like.n_stacked, zip(rows.terms, like.terms, strict=True)
    return replace(
        rows,
        x=stack_columns(rows.x, q, n_blocks(like)),
        offset=stack_offset(rows.offset, q),
        terms=tuple(stack_term(new, term.names, term.structure) for new, term in pairs),
    )
