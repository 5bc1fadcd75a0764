"""Identities that keep a density exact in the tails although it is written in its mean."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pmglmm.compiler.expressions.graph import ONE, ZERO, Expression, as_expression
from pmglmm.compiler.expressions.primitives import PRIMITIVES, as_number, exp, expm1
from pmglmm.compiler.expressions.special.gamma import log_gamma
from pmglmm.compiler.expressions.special.logistic import (
    expit,
    log_inverse_cloglog,
    logaddexp,
    softplus,
)
from pmglmm.compiler.expressions.special.normal import log_ndtr

SEARCH_DEPTH = 6  # of products within products, for a factor whose logarithm is known
_literal = ContextVar("literal", default=False)


@contextmanager
def literally() -> Iterator[None]:
    """Apply no identity, for formulas that are already in their best form."""
    token = _literal.set(True)
    try:
        yield
    finally:
        _literal.reset(token)


def apply(op: str, *args: Any) -> Expression:
    """The primitive of that name, or something equal that is more exact."""
    if op in IDENTITIES and not _literal.get():
        found = IDENTITIES[op](*map(as_number, args))
        if found is not None:
            return found
    return PRIMITIVES[op](*map(as_expression, args))


def _inside(x: Expression, *ops: str) -> Expression | None:
    """z, if x is these functions of it, the outermost first."""
    for op in ops:
        if x.op != op:
            return None
        x = x.args[0]
    return x


def _less_one(x: Expression) -> Expression | None:
    """z, if x is 1 + z."""
    return x.args[1] if x.op == "add" and x.args[0] is ONE else None


def _one_plus(x: Expression) -> Expression | None:
    if x.op == "expm1":
        return exp(x.args[0])
    if (p := _inside(x, "negative")) is None:
        return None
    if p.op in ("expit", "ndtr", "cauchy_cdf"):
        return PRIMITIVES[p.op](-p.args[0])
    if p.op == "exp":
        return -expm1(p.args[0])
    return None if (z := _less_one(p)) is None else -z


def _add(a: Expression, b: Expression) -> Expression | None:
    a, b = (b, a) if b.is_constant else (a, b)
    if not (a.equals(1.0) or a.equals(-1.0)):
        return None
    return None if (found := _one_plus(a * b)) is None else a * found


def _divide(a: Expression, b: Expression) -> Expression | None:
    odds = _less_one(b)
    if odds is None or odds.op != "exp":
        return None
    return expit(odds.args[0]) if a is odds else a * expit(-odds.args[0])


def is_exponential(x: Expression, depth: int = SEARCH_DEPTH) -> bool:
    """Whether `x` is positive, and could underflow or overflow where its logarithm does not."""
    if (
        x.op in ("exp", "expit", "ndtr")
        or _inside(x, "negative", "expm1", "negative", "exp") is not None
    ):
        return True
    if depth == 0 or x.op not in ("multiply", "divide", "add", "sqrt"):
        return False
    others = [arg for arg in x.args if not (arg.is_constant and arg.value > 0)]
    return all(is_exponential(arg, depth - 1) for arg in others)


def has_exponential_factor(x: Expression, depth: int = SEARCH_DEPTH) -> bool:
    """Whether `x` is such a value, times or over another."""
    return is_exponential(x) or _factors(x, depth) is not None


def _factors(x: Expression, depth: int) -> tuple[Expression, Expression] | None:
    """The logarithm of the exponential factors of `x`, and the product of the others."""
    if x.op not in ("multiply", "divide") or depth == 0:
        return None
    found = [
        (apply("log", arg), ONE) if is_exponential(arg) else _factors(arg, depth - 1)
        for arg in x.args
    ]
    if found[0] is None and found[1] is None:
        return None
    (log_a, a), (log_b, b) = (pair or (ZERO, arg) for pair, arg in zip(found, x.args, strict=True))
    return (log_a + log_b, a * b) if x.op == "multiply" else (log_a - log_b, a / b)


def _log(x: Expression) -> Expression | None:
    if x.op == "exp":
        return x.args[0]
    if x.op == "expit":
        return -softplus(-x.args[0])
    if x.op == "ndtr":
        return log_ndtr(x.args[0])
    if x.op == "expm1":
        return x.args[0] + apply("log1mexp", -x.args[0])
    if (z := _inside(x, "negative", "expm1")) is not None:
        return apply("log1mexp", z)
    if (z := _less_one(x)) is not None:
        return apply("log1p", z)
    if x.op == "add" and is_exponential(x):
        return logaddexp(*(apply("log", arg) for arg in x.args))
    if x.op == "sqrt" and has_exponential_factor(x.args[0]):
        return 0.5 * apply("log", x.args[0])
    if (found := _factors(x, SEARCH_DEPTH)) is not None:
        log_part, rest = found
        return log_part + apply("log", rest)
    return None


def _absolute(x: Expression) -> Expression | None:
    """An exponential factor is taken out, since it makes no kink."""
    found = _factors(x, SEARCH_DEPTH)
    return None if found is None else exp(found[0]) * PRIMITIVES["absolute"](found[1])


def _log1p(x: Expression) -> Expression | None:
    if x.op == "exp":
        return softplus(x.args[0])
    return None if (whole := _one_plus(x)) is None else apply("log", whole)


def _log1mexp(x: Expression) -> Expression | None:
    """From the logarithm of a probability, that of its complement."""
    if (z := _inside(x, "negative", "exp")) is not None:
        return log_inverse_cloglog(z)
    if (z := _inside(x, "negative", "softplus")) is not None:
        return -softplus(-z)
    if x.op == "log_ndtr":
        return log_ndtr(-x.args[0])
    if x.op == "log_inverse_cloglog":
        return -exp(x.args[0])
    return x.args[0] if x.op == "log1mexp" else None


def _log_gamma(x: Expression) -> Expression | None:
    """The pole at zero is taken out, since its derivatives overflow where the whole's do not."""
    return log_gamma(x + 1.0) - apply("log", x) if has_exponential_factor(x) else None


IDENTITIES: dict[str, Callable[..., Expression | None]] = {
    "absolute": _absolute,
    "add": _add,
    "divide": _divide,
    "log": _log,
    "log1p": _log1p,
    "log1mexp": _log1mexp,
    log_gamma.name: _log_gamma,
}
