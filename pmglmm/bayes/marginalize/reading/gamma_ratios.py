"""Ratios of gamma functions, which lose all their digits where an effect makes them huge.

A rule visits such places in its tails, as when the effect is a log concentration, and would take
the rounding errors there for peaks.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from pmglmm.compiler.expressions import Expression, clamp, dependents, gammaln, ordered
from pmglmm.compiler.expressions.graph import ZERO
from pmglmm.compiler.expressions.identities import apply
from pmglmm.compiler.expressions.special.gamma import log_gamma

HUGE = 1e8  # at which log Γ keeps six decimals, and Γ(x + c) / Γ(x) is about x to the power c
SUMS = ("add", "negative")
Terms = list[tuple[int, Expression]]  # with their signs


def with_stable_ratios(expression: Expression, effects: Iterable[Expression]) -> Expression:
    """The same function, within rounding error wherever no argument exceeds `HUGE`."""
    parts, effects = list(ordered([expression])), list(effects)
    totals = {expression, *(arg for part in parts if part.op not in SUMS for arg in part.args)}
    new: dict[Expression, Expression] = {}
    for part in parts:
        found = part
        if any(arg in new for arg in part.args):
            found = apply(part.op, *(new.get(arg, arg) for arg in part.args))
        if part in totals and part.op in SUMS:
            found = _stable_sum(found, effects)
        if found is not part:
            new[part] = found
    return new.get(expression, expression)


def _terms(x: Expression, sign: int = 1) -> Terms:
    if x.op not in SUMS:
        return [(sign, x)]
    return [term for arg in x.args for term in _terms(arg, sign if x.op == "add" else -sign)]


def _total(terms: Terms) -> Expression:
    return sum((sign * term for sign, term in terms), start=ZERO)


def _stable_sum(x: Expression, effects: list[Expression]) -> Expression:
    """Terms log Γ(m + c) cancel if they share the part m that moves, and their signs add to 0."""
    terms = _terms(x)
    inner = {i: term.args[0] for i, (_, term) in enumerate(terms) if term.op == log_gamma.name}
    moving, groups = dependents(list(inner.values()), effects), defaultdict(list)
    for i, argument in inner.items():
        shared = [part for part in _terms(argument) if part[1] in moving]
        groups[_total(sorted(shared, key=lambda part: part[1].digest))].append(i)
    for m, group in groups.items():
        signs = [terms[i][0] for i in group]
        if m is ZERO or sum(signs) != 0:
            continue
        held, beyond = clamp(m, -np.inf, HUGE), np.log(clamp(m, HUGE, np.inf) / HUGE)
        for i in group:
            c = _total([part for part in _terms(inner[i]) if part[1] not in moving])
            terms[i] = (terms[i][0], gammaln(held + c) + c * beyond)
        x = _total(terms)
    return x
