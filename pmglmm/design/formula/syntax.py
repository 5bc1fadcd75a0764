"""An expression as a tree, with R's precedence. Python's spellings are read too."""

import ast
from collections.abc import Callable, Container
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pmglmm.core.errors import suggestion
from pmglmm.design.formula.functions.declared import CONSTANTS, FUNCTIONS
from pmglmm.design.formula.tokens import Token, tokenize

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# From loosest to tightest. R's %% binds tighter than a product, and Python's % does not.
_BINARY = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(COMPARISONS, 4),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/", "//", "%", "@"), 6),
    **dict.fromkeys(("%%", "%/%", "%in%"), 7),
    ":": 8,
    **dict.fromkeys(("^", "**"), 10),
}
_UNARY = {"!": 3, "-": 9, "+": 9, "~": 9}


class Node(NamedTuple):
    """A column, a constant, or an operation on other nodes.

    `value` is the name of a "column", "function", "operator", "numpy" function, "method" or
    "attribute", a "constant" itself, or what builds a "container" from its items. The first
    argument of a method, an attribute or an "index" is its owner.
    """

    kind: str
    value: Any
    site: int = -1  # its place in the text, under which its fitted state is kept
    arguments: tuple["Node", ...] = ()
    keywords: tuple[str, ...] = ()  # the names of the last arguments

    def walk(self) -> list["Node"]:
        """Every node, each after its arguments."""
        return [*(node for argument in self.arguments for node in argument.walk()), self]


def columns_in(text: str, frame: Container[str]) -> tuple[str, ...]:
    """The columns that an expression reads. A name that means nothing else counts as one."""
    names = (token.name for token in tokenize(text) if token.kind in ("name", "quoted"))
    known = tuple(part for name in names for part in _prefixes(name) if part in frame)
    try:
        nodes = parse_expression(text, known).walk()
    except RecursionError:
        raise ValueError(f'"{text}" is too long. Compute it as a column of the frame.') from None
    return tuple(dict.fromkeys(node.value for node in nodes if node.kind == "column"))


@lru_cache(maxsize=256)
def parse_expression(text: str, columns: tuple[str, ...]) -> Node:
    return _ExpressionParser(text, columns).parse()


def _prefixes(name: str) -> list[str]:
    """`a.b.c`, `a.b` and `a`: a dot is part of a name in R, and starts an attribute in Python."""
    parts = name.split(".")
    return [".".join(parts[:n]) for n in range(len(parts), 0, -1)]


def _slice(items: list[Any]) -> slice:
    return slice(*items)


class _ExpressionParser:
    """Precedence climbing."""

    def __init__(self, text: str, columns: tuple[str, ...]) -> None:
        self.text, self.columns = text, columns
        self.tokens = [*tokenize(text), Token("end", "", len(text), len(text), 0)]
        self.position = 0

    def parse(self) -> Node:
        node = self._binary()
        self._expect("")
        return node

    @property
    def _ahead(self) -> Token:
        return self.tokens[self.position]

    def _take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def _accept(self, text: str) -> bool:
        found = self._ahead.text == text
        self.position += found
        return found

    def _expect(self, text: str) -> None:
        if not self._accept(text):
            raise self._unexpected(self._ahead)

    def _binary(self, least: int = 0, ranges: bool = True) -> Node:
        """Operators that bind tighter than `least`. Without `ranges`, a colon ends it."""
        node, compared = self._unary(ranges), False
        while (power := _BINARY.get(self._ahead.text, 0)) > least:
            if self._ahead.text == ":" and not ranges:
                break
            token = self._take()
            if compared and token.text in COMPARISONS:
                raise self._invalid("comparisons do not chain. Write a < x & x < b.")
            compared = token.text in COMPARISONS
            from_right = token.text in ("^", "**")
            right = self._binary(power - from_right, ranges)
            node = Node("operator", token.text, token.start, (node, right))
        return node

    def _unary(self, ranges: bool) -> Node:
        if self._ahead.text not in _UNARY:
            return self._trailers(self._primary())
        token = self._take()
        operand = self._binary(_UNARY[token.text], ranges)
        return Node("operator", f"unary {token.text}", token.start, (operand,))

    def _primary(self) -> Node:
        token = self._take()
        if token.kind == "number":
            digits = token.text.removesuffix("L")
            return Node("constant", int(digits) if digits.isdecimal() else float(digits))
        if token.kind == "text":
            try:
                return Node("constant", ast.literal_eval(token.text))
            except SyntaxError:
                raise self._unexpected(token) from None
        if token.kind == "quoted":
            return Node("column", token.name)
        if token.kind == "name":
            return self._named(token)
        if token.text == "(":
            return self._grouped(self._items(")", self._binary))
        if token.text == "[":
            return Node("container", list, arguments=self._items("]", self._binary))
        if token.text == "{":
            return Node("container", dict, arguments=self._items("}", self._pair))
        raise self._unexpected(token)

    def _named(self, token: Token) -> Node:
        name, called = token.text.rpartition("::")[2], self._ahead.text == "("
        if not called and name in self.columns:
            return Node("column", name)
        if not called and name in CONSTANTS:
            return Node("constant", CONSTANTS[name])
        if name in FUNCTIONS and (called or FUNCTIONS[name].bare):
            return self._call("function", name, token.start)
        if name.startswith("np."):
            self._refuse_private(name)
            if called:
                return self._call("numpy", name.removeprefix("np."), token.start)
            return self._attributes(Node("constant", np), name.removeprefix("np"), token.start)
        for column in _prefixes(name)[1:]:
            if column in self.columns:
                start = token.start + len(column)
                return self._attributes(Node("column", column), name[len(column) :], start)
        if called:
            raise ValueError(
                f'In "{self.text}", the function "{name}" is not known.'
                f"{suggestion(name, list(FUNCTIONS))} NumPy's are written as np.name(x); compute "
                "anything else as a column of the frame."
            )
        return Node("column", name)

    def _trailers(self, node: Node) -> Node:
        while True:
            token = self._ahead
            if self._accept("["):
                index = self._grouped(self._items("]", self._subscript))
                node = Node("index", None, token.start, (node, index))
            elif token.kind == "name" and token.text.startswith("."):
                node = self._attributes(node, self._take().text, token.start)
            else:
                return node

    def _attributes(self, node: Node, dotted: str, start: int) -> Node:
        self._refuse_private(dotted)
        *path, last = dotted.split(".")[1:]
        for i, name in enumerate(path):
            node = Node("attribute", name, start + i, (node,))
        kind = "method" if self._ahead.text == "(" else "attribute"
        return self._call(kind, last, start + len(path), node)

    def _call(self, kind: str, name: str, site: int, *owner: Node) -> Node:
        """With the arguments in brackets, if there are any."""
        found = self._items(")", self._argument) if self._accept("(") else ()
        named = {keyword: node for keyword, node in found if keyword}
        unnamed = [node for keyword, node in found if not keyword]
        if len(named) + len(unnamed) < len(found):
            raise self._invalid(f"an argument of {name} is named twice.")
        return Node(kind, name, site, (*owner, *unnamed, *named.values()), tuple(named))

    def _items(self, closer: str, read: Callable[[], Any]) -> tuple[Any, ...]:
        items = []
        while not self._accept(closer):
            items.append(read())
            if self._ahead.text != closer:
                self._expect(",")
        return tuple(items)

    def _grouped(self, items: tuple[Node, ...]) -> Node:
        """One item in brackets is itself, unless a comma follows it."""
        if len(items) == 1 and self.tokens[self.position - 2].text != ",":
            return items[0]
        return Node("container", tuple, arguments=items)

    def _argument(self) -> tuple[str, Node]:
        keyword = ""
        if self._ahead.kind == "name" and self.tokens[self.position + 1].text == "=":
            keyword = self._take().text.replace(".", "_")
            self._take()
        return keyword, self._binary()

    def _pair(self) -> Node:
        key = self._binary(ranges=False)
        self._expect(":")
        return Node("container", tuple, arguments=(key, self._binary()))

    def _subscript(self) -> Node:
        """An index or a slice, as in Python."""
        parts: list[Node] = []
        while True:
            omitted = self._ahead.text in (":", "]") or (parts and self._ahead.text == ",")
            parts.append(Node("constant", None) if omitted else self._binary(ranges=False))
            if not self._accept(":"):
                break
        return parts[0] if len(parts) == 1 else Node("container", _slice, arguments=tuple(parts))

    def _refuse_private(self, dotted: str) -> None:
        if "._" in dotted:
            raise self._invalid(f'"{dotted}" is private.')

    def _unexpected(self, token: Token) -> ValueError:
        remedy = {
            "&&": 'Write "&".',
            "and": 'Write "&".',
            "||": 'Write "|".',
            "or": 'Write "|".',
            "=": 'To compare, write "==".',
        }.get(token.text, "Put a name with spaces or symbols in back-quotes, as in `my x`.")
        cause = f'"{token.text}" is out of place' if token.text else "it ends too soon"
        return self._invalid(f"{cause}. {remedy}")

    def _invalid(self, cause: str) -> ValueError:
        return ValueError(f'"{self.text}" in the formula is not a valid expression: {cause}')
