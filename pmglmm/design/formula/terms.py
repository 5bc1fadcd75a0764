"""lme4's formulas, expanded to lists of terms by the rules of Wilkinson and Rogers (1973).

formulaic has a parser too, but it knows no `(x|g)`, and importing it takes longer than most fits.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

from pmglmm.core.limits import MAX_COLUMNS
from pmglmm.core.linear_predictor import MEAN
from pmglmm.covariance import STRUCTURES
from pmglmm.design.formula.functions.declared import FUNCTIONS
from pmglmm.design.formula.limits import split_limits
from pmglmm.design.formula.structures import read_members, read_options
from pmglmm.design.formula.tokens import Token, call_arguments, split, tokenize, unreadable

_EXAMPLE = '"y ~ x + (1|g)"'


@dataclass(frozen=True)
class Atom:
    """A column or an expression. Spellings that differ only in spaces or quotes are equal."""

    key: tuple[str, ...]
    label: str = field(compare=False)
    computed: bool = field(default=False, compare=False)


Product = tuple[Atom, ...]  # a main effect or an interaction


@dataclass(frozen=True)
class LinearPart:
    """The fixed part, or what stands left of a bar, in R's order."""

    intercept: bool
    products: tuple[Product, ...]

    @cached_property
    def atoms(self) -> tuple[Atom, ...]:
        return tuple(dict.fromkeys(atom for product in self.products for atom in product))


@dataclass(frozen=True)
class Bar:
    """One `(effects|factor)`."""

    effects: LinearPart
    factor: Product
    structure: str
    tie: str | None = None  # the p of `(effects|p|factor)`
    predictor: str = MEAN  # that of the formula in which it stands
    tied: tuple["Bar", ...] = ()  # the later ones of the same tie, which make one term with it
    options: tuple[tuple[str, int], ...] = ()  # of the structure
    members: "MemberAtoms | None" = None  # if the factor is `mm(...)`

    @property
    def factor_name(self) -> str:
        if self.members is None:
            return label_of(self.factor)
        return f"mm({', '.join(atom.label for atom in self.members.labels)})"

    @property
    def time(self) -> Atom | None:
        return self.effects.atoms[0] if STRUCTURES[self.structure].serial else None


@dataclass(frozen=True)
class MemberAtoms:
    labels: tuple[Atom, ...]
    weights: tuple[Atom, ...]
    scale: bool


@dataclass(frozen=True)
class Formula:
    response_name: str
    response: tuple[Atom, ...]  # two for `cbind`
    total: Atom | None  # the `n` of `cbind(s, n - s)`
    fixed: LinearPart
    offsets: tuple[Atom, ...]
    bars: tuple[Bar, ...]  # those of `others` too
    others: tuple["Formula", ...] = ()  # each has a parameter of the family for its response
    limits: tuple[tuple[str, Atom], ...] = ()  # of the response, by the family's name for each

    @property
    def by_predictor(self) -> dict[str, "Formula"]:
        return {MEAN: self} | {other.response_name: other for other in self.others}


def label_of(product: Product) -> str:
    return ":".join(atom.label for atom in product)


@lru_cache(maxsize=64)
def parse_formula(text: str, columns: tuple[str, ...] = ()) -> Formula:
    """Parse a formula, or raise and say what is wrong with it.

    A dot stands for the `columns` that the left side does not name.
    """
    sides = split(tokenize(text), "~")
    if len(sides) != 2 or not all(sides):
        raise unreadable(text, f'it needs a response, one "~" and terms, as in {_EXAMPLE}.')
    left, right = sides
    inner, ends = split_limits(text, left)
    parts = call_arguments(inner, "cbind")
    if parts is not None and (len(parts) != 2 or not all(parts)):
        raise unreadable(text, "cbind takes two counts, as in cbind(successes, failures).")
    response = tuple(_atom(text, part) for part in parts or [list(inner)])
    named = {token.name for token in left}
    others = [Atom((name,), name) for name in columns if name not in named]
    whole = _Parser(text, right, dot=others).parse()
    if response in whole.products:
        raise unreadable(text, f'"{response[0].label}" is on both sides. Remove it on the right.')
    total = None
    if parts is not None and len(parts[1]) == 3:
        first, operator, second = parts[1]
        if operator.text == "-" and _atom(text, [second]) == response[0]:
            total = _atom(text, [first])
    name = _atom(text, left).label
    limits = tuple((role, _atom(text, tokens)) for role, tokens in ends.items())
    return Formula(name, response, total, whole.linear(), whole.offsets, whole.bars, limits=limits)


def _atom(text: str, tokens: Sequence[Token]) -> Atom:
    key = tuple("**" if token.text == "^" else token.name for token in tokens)
    label = tokens[0].name if len(tokens) == 1 else text[tokens[0].start : tokens[-1].end]
    return Atom(key, label, len(tokens) > 1 or tokens[0].kind not in ("name", "quoted"))


@dataclass(frozen=True)
class _Sum:
    """The value of a part of a formula."""

    products: tuple[Product, ...] = ()
    intercept: bool | None = None  # None unless a 0 or a 1 was written
    offsets: tuple[Atom, ...] = ()
    bars: tuple[Bar, ...] = ()

    def linear(self) -> LinearPart:
        return LinearPart(self.intercept is not False, tuple(sorted(self.products, key=len)))


class _Parser:
    """Recursive descent. From loosest to tightest: `+ -`, `* /`, `%in%`, `:`, `^`."""

    def __init__(
        self,
        text: str,
        tokens: Sequence[Token],
        *,
        factors: bool = False,
        dot: Sequence[Atom] | None = None,
    ) -> None:
        self.text, self.tokens, self.position = text, tokens, 0
        self.factors = factors  # right of a bar, where `a/b` is named `b:a`
        self.dot = dot  # None inside a cluster term
        self.seen: dict[Atom, int] = {}

    def parse(self) -> _Sum:
        if self.dot is not None and len(sides := split(self.tokens, "|", "||")) == 2:
            # A bar binds loosest, so x in `y ~ x + 1|g` would be a slope and have no coefficient.
            if [token.text for token in sides[0][-2:]] == ["+", "1"] or len(
                split(sides[1], "+")
            ) > 1:
                raise self._unexpected(self.tokens[len(sides[0])])
            return _Sum(bars=self._bars(self.tokens))
        value = self._sum()
        if self.position < len(self.tokens):
            raise self._unexpected(self.tokens[self.position])
        if self.factors:
            return value
        # R writes the parts of an interaction in the order in which the formula first names them.
        ordered = (tuple(sorted(product, key=self.seen.__getitem__)) for product in value.products)
        return replace(value, products=tuple(ordered))

    def _accept(self, *symbols: str) -> str | None:
        if self.position < len(self.tokens) and self.tokens[self.position].text in symbols:
            self.position += 1
            return self.tokens[self.position - 1].text
        return None

    def _next(self) -> Token:
        if self.position == len(self.tokens):
            raise unreadable(self.text, f"a term is missing. Write it like {_EXAMPLE}.")
        self.position += 1
        return self.tokens[self.position - 1]

    def _sum(self) -> _Sum:
        total = _Sum()
        sign: str | None = self._sign() or "+"
        while sign:
            part = self._crossing()
            intercept = total.intercept
            if part.intercept is not None:
                intercept = part.intercept == (sign == "+")
            if sign == "+":
                products = self._distinct(total.products + part.products)
            else:
                removed = set(map(frozenset, self._plain(replace(part, intercept=None))))
                products = tuple(p for p in total.products if frozenset(p) not in removed)
            offsets = tuple(dict.fromkeys(total.offsets + part.offsets))
            total = _Sum(products, intercept, offsets, tuple(dict.fromkeys(total.bars + part.bars)))
            sign = self._sign()
        return total

    def _sign(self) -> str | None:
        """Spare plus signs mean nothing."""
        sign = None
        while found := (self._accept("+") if sign == "-" else self._accept("+", "-")):
            sign = sign if sign == "-" else found
        return sign

    def _crossing(self) -> _Sum:
        value = self._interaction()
        while operator := self._accept("*", "/"):
            left, right = self._plain(value), self._plain(self._interaction())
            if operator == "*":
                products = left + right + self._interact(left, right)
            elif self.factors:
                products = left + self._interact(right, [_merge(reversed(left))])
            else:
                products = left + self._interact([_merge(left)], right)
            value = _Sum(self._distinct(products))
        return value

    def _interaction(self) -> _Sum:
        value = self._colon()
        while self._accept("%in%"):
            value = _Sum(self._interact(self._plain(value), [_merge(self._plain(self._colon()))]))
        return value

    def _colon(self) -> _Sum:
        value = self._power()
        while self._accept(":"):
            value = _Sum(self._interact(self._plain(value), self._plain(self._power())))
        return value

    def _power(self) -> _Sum:
        value = self._primary()
        if not (operator := self._accept("^", "**")):
            return value
        products = base = self._plain(value)
        order = self._next().text
        if len(base) == 1:  # R would drop the power in silence
            power = f"{label_of(base[0])}{operator}{order}"
            raise unreadable(self.text, f"for a power, write I({power}) instead of {power}.")
        if not order.isdecimal() or int(order) < 1:
            raise unreadable(self.text, "the order of interactions is a whole number: (a + b)^2.")
        for _ in range(min(int(order), len(base)) - 1):
            products = self._interact(base, products)
        return _Sum(products)

    def _primary(self) -> _Sum:
        start, token = self.position, self._next()
        if token.text == "(":
            inner = self._until_closed(token)
            if len(split(inner, "|", "||")) > 1:
                return _Sum(bars=self._bars(inner))
            self.position = start + 1
            value = self._sum()
            if not self._accept(")"):
                raise self._unexpected(self._next())
            return value
        if token.text in ("0", "1"):
            return _Sum(intercept=token.text == "1")
        if token.text == "." and self.dot is not None:
            return self._main_effects(self.dot)
        if token.kind not in ("name", "quoted") or token.text == ".":
            raise self._unexpected(token)
        if token.kind == "name" and self._accept("("):
            first, *options = split(self._until_closed(token), ",")
            is_function = token.text in (*FUNCTIONS, "offset") or "." in token.text
            if not is_function and len(split(first, "|", "||")) > 1:
                return _Sum(bars=self._structured(token.text, first, options))
        tokens = self.tokens[start : self.position]
        if (arguments := call_arguments(tokens, "offset")) is not None:
            if len(arguments) != 1 or not arguments[0]:
                raise unreadable(self.text, "offset takes one value, as in offset(log(t)).")
            return _Sum(offsets=(_atom(self.text, arguments[0]),))
        return self._main_effects([_atom(self.text, tokens)])

    def _main_effects(self, atoms: Sequence[Atom]) -> _Sum:
        for atom in atoms:
            self.seen.setdefault(atom, len(self.seen))
        return _Sum(tuple((atom,) for atom in atoms))

    def _structured(
        self, name: str, tokens: Sequence[Token], options: Sequence[Sequence[Token]]
    ) -> tuple[Bar, ...]:
        """`name(effects|factor, options)`."""
        given, bars = read_options(self.text, name, options), self._bars(tokens)
        first = bars[0]
        if first.structure == "diag" and name not in ("us", "diag"):
            raise unreadable(self.text, f"{name} correlates its effects, so write | and not ||.")
        if STRUCTURES[name].serial:
            one_column = [len(product) for product in first.effects.products] == [1]
            if first.effects.intercept or not one_column or first.members:
                raise unreadable(
                    self.text,
                    f"{name} takes one column of times, no intercept and one factor, as in "
                    f"{name}(0 + time|g). For a lasting difference between clusters, add (1|g).",
                )
        structure = name if first.structure == "us" else "diag"
        return tuple(replace(bar, structure=structure, options=given) for bar in bars)

    def _until_closed(self, outside: Token) -> Sequence[Token]:
        start = self.position
        while self._next().depth > outside.depth:
            pass
        return self.tokens[start : self.position - 1]

    def _bars(self, tokens: Sequence[Token]) -> tuple[Bar, ...]:
        sides, tie = split(tokens, "|", "||"), None
        if len(sides) == len(split(tokens, "|")) == 3 and len(sides[1]) == 1:
            sides, tie = [sides[0], sides[2]], sides[1][0].name
        if len(sides) == 2 and all(sides):
            left = _Parser(self.text, sides[0]).parse()
            right = _Parser(self.text, sides[1], factors=True).parse()
            effects = left.linear()
            simple = not (left.bars or left.offsets or right.bars or right.offsets)
            filled = (effects.intercept or effects.products) and right.products
            if simple and filled and right.intercept is None:
                structure = "us" if tokens[len(sides[0])].text == "|" else "diag"
                return tuple(
                    Bar(effects, factor, structure, tie, members=self._members(factor))
                    for factor in right.products
                )
        raise unreadable(
            self.text,
            f"({self.text[tokens[0].start : tokens[-1].end]}) needs effects left of one bar and "
            "a column of cluster labels right of it, as in (1|g) or (x|g).",
        )

    def _members(self, factor: Product) -> MemberAtoms | None:
        for atom in factor:
            if atom.computed and (found := read_members(self.text, tokenize(atom.label))):
                if len(factor) > 1:
                    raise unreadable(self.text, "mm() cannot be nested in another factor.")
                labels, weights = (tuple(_atom(atom.label, x) for x in own) for own in found[:2])
                return MemberAtoms(labels, weights, found.scale)
        return None

    def _plain(self, value: _Sum) -> tuple[Product, ...]:
        if value.bars or value.offsets or value.intercept is not None:
            raise unreadable(
                self.text,
                'cluster terms, offsets, 0 and 1 can only be added with "+". '
                "For arithmetic, use I(), as in I(1/x).",
            )
        return value.products

    def _interact(self, left: Sequence[Product], right: Sequence[Product]) -> tuple[Product, ...]:
        return self._distinct(_merge([a, b]) for a in left for b in right)

    def _distinct(self, products: Iterable[Product]) -> tuple[Product, ...]:
        found: dict[frozenset[Atom], Product] = {}
        for product in products:
            found.setdefault(frozenset(product), product)
            if len(found) > MAX_COLUMNS:
                raise ValueError(
                    f"The formula expands to more terms than the limit of {MAX_COLUMNS:,}. "
                    "Leave out interactions of high order."
                )
        return tuple(product for product in found.values() if product)

    def _unexpected(self, token: Token) -> ValueError:
        remedy = {
            "|": "Put each cluster term in brackets, as in (1|g).",
            "||": "Put each cluster term in brackets, as in (x||g).",
            ".": "In a cluster term, name each column.",
        }.get(
            token.text,
            'Join terms with "+", put arithmetic inside I(), and put a name with spaces or '
            "symbols in back-quotes, as in `my x`.",
        )
        return unreadable(
            self.text, f'"{token.text}" at character {token.start + 1} is out of place. {remedy}'
        )


def _merge(products: Iterable[Product]) -> Product:
    return tuple(dict.fromkeys(atom for product in products for atom in product))
