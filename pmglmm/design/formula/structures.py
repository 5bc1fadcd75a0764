"""The options of a covariance structure, and the arguments of `mm`."""

from collections.abc import Sequence
from typing import NamedTuple

from pmglmm.covariance import STRUCTURES
from pmglmm.design.formula.tokens import Token, call_arguments, split, unreadable

Tokens = Sequence[Token]
TRUTH = {"True": True, "TRUE": True, "False": False, "FALSE": False}


def read_options(text: str, name: str, options: Sequence[Tokens]) -> tuple[tuple[str, int], ...]:
    """Of `name(effects|factor, options)`."""
    if name not in STRUCTURES:
        known = ", ".join(STRUCTURES)
        raise unreadable(text, f'"{name}" is not a covariance structure. Use one of {known}.')
    if not options:
        return ()
    if name != "rr":
        raise unreadable(text, f"{name} takes no options. Write {name}(x|g).")
    *keyword, value = [token.text for token in options[0]] or [""]
    if len(options) > 1 or keyword not in ([], ["d", "="]) or not value.isdecimal():
        raise unreadable(text, "rr takes one option, its rank, as in rr(0 + f|g, d=2).")
    return (("d", int(value)),)


class MemberTokens(NamedTuple):
    members: list[Tokens]
    weights: list[Tokens]
    scale: bool


def read_members(text: str, tokens: Tokens) -> MemberTokens | None:
    """None unless the tokens are a call of `mm`."""
    if (arguments := call_arguments(tokens, "mm")) is None:
        return None
    named = {one[0].text: one[2:] for one in arguments if len(one) > 2 and one[1].text == "="}
    members: list[Tokens] = list(arguments[: len(arguments) - len(named)])
    weights: list[Tokens] = []
    if given := named.pop("weights", None):
        inner = given[2:-1] if given[0].text in ("cbind", "c") else given[1:-1]
        weights = list(split(inner, ",")) if inner else [[]]
    scale = TRUTH.get("".join(token.text for token in named.pop("scale", ())) or "True")
    lists_fit = len(members) > 1 and len(weights) in (0, len(members))
    if named or scale is None or not (lists_fit and all(members) and all(weights)):
        raise unreadable(
            text,
            "mm takes two or more columns of labels, and may take a weight for each, as in "
            "mm(a, b, weights=cbind(wa, wb), scale=False).",
        )
    return MemberTokens(members, weights, scale)
