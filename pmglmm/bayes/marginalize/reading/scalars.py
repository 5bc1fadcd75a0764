"""PyTensor's scalar operations, on expressions."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from pmglmm.bayes.marginalize.reading.normal_tails import recognised
from pmglmm.compiler.expressions import (
    Expression,
    beta_tails,
    constant,
    gamma_tails,
    gammaln,
    log1mexp,
    log_conditional,
    ordered,
    softplus,
)
from pmglmm.compiler.expressions.graph import FALSE, ONE, TRACED, TRUE, ZERO
from pmglmm.compiler.expressions.identities import is_exponential
from pmglmm.compiler.expressions.primitives import where
from pmglmm.compiler.expressions.special.incomplete import TAIL


def paired(function: Callable[..., Expression], terms: Sequence[Expression]) -> Expression:
    """As `reduce`, in a balanced tree, which keeps the terms near its top."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return function(paired(function, terms[:half]), paired(function, terms[half:]))


def _inside_checks(function: Callable[..., Expression], x: Expression) -> Expression:
    """Applied to each branch if one is a constant, so that its identities reach the other."""
    if x.op == "where" and any(branch.is_constant for branch in x.args[1:]):
        return where(x.args[0], *(_inside_checks(function, branch) for branch in x.args[1:]))
    return function(x)


def _incomplete_gamma(upper: bool, k: Any, x: Any) -> Any:
    if k is ONE:  # as in a hurdle, where it is the chance of a zero
        return np.exp(-x) if upper else -np.expm1(-x)
    return np.exp(gamma_tails(k, np.log(x) - np.log(k))[upper])


def _incomplete_beta(a: Any, b: Any, x: Any) -> Any:
    if b is ONE:
        return np.exp(a * np.log(x))
    return np.exp(beta_tails(a, b, np.log(x) - np.log1p(-x))[0])


def _subtract(a: Expression, b: Expression) -> Expression:
    """A log-density less the logarithm of an incomplete function is a truncated one."""
    truncates = not a.is_constant and any(part.op == TAIL.name for part in ordered([b]))
    return log_conditional(a, b) if truncates else a - b


# By the name of the operation's class. Others go by the NumPy function that they declare.
OPERATIONS: dict[str, Callable[..., Expression]] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Sub": _subtract,
    "Mul": lambda *terms: reduce(np.multiply, terms),
    "TrueDiv": np.divide,
    "Abs": np.abs,
    "Clip": np.clip,
    "Switch": lambda *args: recognised(np.where(*args)),
    "XOR": np.logical_xor,
    "Softplus": softplus,
    "Log": partial(_inside_checks, np.log),
    "Log1mexp": partial(_inside_checks, log1mexp),
    "GammaLn": gammaln,
    "GammaIncC": partial(_incomplete_gamma, True),
    "GammaInc": partial(_incomplete_gamma, False),
    "BetaInc": _incomplete_beta,
}


def function_of(scalar_op: Any) -> Callable[..., Expression] | None:
    """None if the compiler has no such function."""
    declared = (getattr(scalar_op, "nfunc_spec", None) or ("",))[0].rpartition(".")[2]
    return OPERATIONS.get(type(scalar_op).__name__) or TRACED.get(declared)


def decided(result: Expression) -> Expression:
    """A comparison of an exponential with 0, or of a probability with 1, is a constant."""
    if result.op == "not":
        return ~decided(result.args[0])
    if result.op in ("sign", "absolute") and is_exponential(result.args[0]):
        return ONE if result.op == "sign" else result.args[0]
    if result.op not in ("less", "less_equal", "equal"):
        return result
    left, right = result.args
    if left is ZERO and is_exponential(right):
        return constant(result.op != "equal")
    if right is ZERO and is_exponential(left):
        return FALSE
    if right is ONE and left.op in ("expit", "ndtr") and result.op == "less_equal":
        return TRUE
    return result
