"""Scalar expressions, traced from functions in NumPy's spelling, and their derivatives."""

from pmglmm.compiler.expressions.calculus import derivative, gradient
from pmglmm.compiler.expressions.density import Density
from pmglmm.compiler.expressions.evaluation import evaluate, substitute
from pmglmm.compiler.expressions.graph import (
    Expression,
    TracingError,
    as_expression,
    constant,
    dependents,
    depends_on,
    ordered,
    variable,
    variables,
)
from pmglmm.compiler.expressions.hoisting import cut, hoisted, invariants, may_have_kinks, separated
from pmglmm.compiler.expressions.picking import Picked, find_picks
from pmglmm.compiler.expressions.primitives import as_number, clamp, pick
from pmglmm.compiler.expressions.special.beta_binomial import beta_binomial_sum
from pmglmm.compiler.expressions.special.conditional import log_conditional
from pmglmm.compiler.expressions.special.gamma import (
    digamma,
    log1p_less_x,
    log_rising,
    log_rising_count,
    polygamma,
    stirling_error,
)
from pmglmm.compiler.expressions.special.gamma_poisson import log_chance_of_zero, log_damped_mean
from pmglmm.compiler.expressions.special.incomplete import (
    Tails,
    beta_tails,
    gamma_tails,
    student_tails,
)
from pmglmm.compiler.expressions.special.logistic import (
    expit,
    logistic_density,
    softplus,
    softplus_sum,
)
from pmglmm.compiler.expressions.special.normal import erfcx, log_ndtr, log_ndtr_between, ndtr
from pmglmm.compiler.expressions.special.trigonometric import cauchy_cdf
from pmglmm.compiler.expressions.special.wright import log_wright
from pmglmm.compiler.expressions.tracing import (
    betaln,
    gammaln,
    log1mexp,
    log_expit,
    log_share,
    xlogy,
)

__all__ = [
    "Density",
    "Expression",
    "Picked",
    "Tails",
    "TracingError",
    "as_expression",
    "as_number",
    "beta_binomial_sum",
    "beta_tails",
    "betaln",
    "cauchy_cdf",
    "clamp",
    "constant",
    "cut",
    "dependents",
    "depends_on",
    "derivative",
    "digamma",
    "erfcx",
    "evaluate",
    "expit",
    "find_picks",
    "gamma_tails",
    "gammaln",
    "gradient",
    "hoisted",
    "invariants",
    "log1mexp",
    "log1p_less_x",
    "log_chance_of_zero",
    "log_conditional",
    "log_damped_mean",
    "log_expit",
    "log_ndtr",
    "log_ndtr_between",
    "log_rising",
    "log_rising_count",
    "log_share",
    "log_wright",
    "logistic_density",
    "may_have_kinks",
    "ndtr",
    "ordered",
    "pick",
    "polygamma",
    "separated",
    "softplus",
    "softplus_sum",
    "stirling_error",
    "student_tails",
    "substitute",
    "variable",
    "variables",
    "xlogy",
]
