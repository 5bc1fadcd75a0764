"""A formula for the response, followed by one for each of some parameters of its family."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from pmglmm.design.formula.limits import split_limits
from pmglmm.design.formula.terms import Bar, Formula, label_of, parse_formula
from pmglmm.design.formula.tokens import split, tokenize


def formula_texts(formula: Any) -> tuple[str, ...]:
    texts = tuple(formula) if isinstance(formula, list | tuple) else (formula,)
    if not (texts and all(isinstance(text, str) for text in texts)):
        raise ValueError(
            'formula must be text such as "y ~ x + (1|g)", or a list of such texts, not '
            f"{type(formula).__name__}. It comes first, and the data second."
        )
    return texts


def parameter_names(formula: Any) -> tuple[str, ...]:
    """The left sides of all formulas but the first."""
    return tuple(_left_side(text) for text in formula_texts(formula)[1:])


def limit_names(formula: Any) -> tuple[str, ...]:
    """Of the columns that censor or truncate the response."""
    return _limit_names(formula_texts(formula)[0])


@lru_cache(maxsize=64)
def _limit_names(text: str) -> tuple[str, ...]:
    return tuple(split_limits(text, split(tokenize(text), "~")[0])[1])


def _left_side(text: str) -> str:
    sides = split(tokenize(text), "~")
    if len(sides) != 2 or len(sides[0]) != 1:
        raise ValueError(
            f'"{text}" is not the first formula, so it needs the name of one of the family\'s '
            'parameters on its left, as in "sigma ~ x".'
        )
    return sides[0][0].name


@lru_cache(maxsize=64)
def parse_formulas(texts: tuple[str, ...], columns: tuple[str, ...] = ()) -> Formula:
    """The first, with the rest as its `others` and with the cluster terms of all."""
    first = parse_formula(texts[0], columns)
    left = {token.name for token in split(tokenize(texts[0]), "~")[0]}
    others, bars = [], list(first.bars)
    for text in texts[1:]:
        name = _left_side(text)
        other = parse_formula(text, tuple(column for column in columns if column not in left))
        linears = [other.fixed, *(bar.effects for bar in other.bars)]
        used = [*other.offsets, *(atom for linear in linears for atom in linear.atoms)]
        if any(atom in first.response for atom in used):
            raise ValueError(
                f'"{text}" reads the response, whose distribution cannot depend on its own value. '
                "Remove it there."
            )
        others.append(replace(other, response_name=name))
        bars += [replace(bar, predictor=name) for bar in other.bars]
    return replace(first, bars=_tie(bars), others=tuple(others))


def _tie(bars: Sequence[Bar]) -> tuple[Bar, ...]:
    """Those with the same tie and factor become one."""
    groups: dict[Any, list[Bar]] = {}
    for i, bar in enumerate(bars):
        groups.setdefault(i if bar.tie is None else (bar.tie, frozenset(bar.factor)), []).append(
            bar
        )
    predictors = Counter(tie for tie, _ in {(bar.tie, bar.predictor) for bar in bars})
    for first, *rest in groups.values():
        if rest and any(bar.structure != "us" for bar in (first, *rest)):
            raise ValueError(
                f'"|{first.tie}|" lets all its effects correlate freely, so its terms can have no '
                f"structure. Write them as (x|{first.tie}|{label_of(first.factor)})."
            )
        if first.tie is not None and predictors[first.tie] > 1 and not rest:
            raise ValueError(
                f'"|{first.tie}|" correlates effects of the same clusters, but only one of its '
                f'terms has the factor "{label_of(first.factor)}". Give them the same factor, or '
                "give each factor a name of its own between the bars."
            )
    return tuple(replace(first, tied=tuple(rest)) for first, *rest in groups.values())
