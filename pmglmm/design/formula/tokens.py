"""The tokens of a formula, and of the expressions inside it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_TOKEN = re.compile(
    r"""
      (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?:L\b)?)
    | (?P<name>(?:(?:base|lme4|splines|stats)::)?(?:[^\W\d]|\.)(?:[\w.]|[^\x00-\x7f\s])*)
    | (?P<quoted>`[^`]+`)
    | (?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    | (?P<symbol>\|\||&&|\*\*|%(?:in|/)?%|[=!<>]=|//|\S)
    """,
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
MOST_DEPTH = 50  # of brackets; the parser recurses at each, and its time is quadratic in them


class Token(NamedTuple):
    kind: str  # a group of the pattern above
    text: str
    start: int
    end: int
    depth: int  # of the brackets around it; a bracket counts as outside itself

    @property
    def name(self) -> str:
        """The text without back-quotes."""
        return self.text[1:-1] if self.kind == "quoted" else self.text


def unreadable(formula: str, cause: str) -> ValueError:
    return ValueError(f'The formula "{formula}" cannot be read: {cause}')


def tokenize(formula: str) -> list[Token]:
    """Split a formula, and check that its brackets and quotes are closed."""
    tokens: list[Token] = []
    awaited: list[str] = []
    for match in _TOKEN.finditer(formula):
        text = match.group()
        if text in ("`", '"', "'"):
            raise unreadable(formula, f"the {text} at character {match.end()} is never closed.")
        if text in _CLOSERS.values() and (not awaited or awaited.pop() != text):
            raise unreadable(formula, f'the "{text}" at character {match.end()} closes nothing.')
        tokens.append(Token(str(match.lastgroup), text, *match.span(), len(awaited)))
        if text in _CLOSERS:
            awaited.append(_CLOSERS[text])
        if len(awaited) > MOST_DEPTH:
            raise unreadable(formula, f"its brackets are nested too deeply: over {MOST_DEPTH}.")
    if awaited:
        raise unreadable(formula, f'a "{awaited[-1]}" is missing.')
    return tokens


def split(tokens: Sequence[Token], *separators: str) -> list[list[Token]]:
    """The parts between the separators that no bracket encloses."""
    parts: list[list[Token]] = [[]]
    for token in tokens:
        if token.text in separators and token.depth == tokens[0].depth:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def call_arguments(tokens: Sequence[Token], function: str) -> list[list[Token]] | None:
    """The arguments, if the tokens are exactly one call of `function`."""
    if len(tokens) < 3 or (tokens[0].text, tokens[1].text) != (function, "("):
        return None
    inner = tokens[2:-1]
    return split(inner, ",") if all(token.depth > tokens[0].depth for token in inner) else None
