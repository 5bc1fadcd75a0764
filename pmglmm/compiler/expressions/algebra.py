"""The standard form of a new node: no zeros or ones, and signs and constant factors outermost."""

from pmglmm.compiler.expressions.graph import ONE, ZERO, Expression, constant, node

# A constant factor within this of 1 is moved. A more extreme one may be there to avert overflow.
MODERATE = 1e3


def simplified(op: str, *args: Expression) -> Expression:
    return RULES[op](*args) if op in RULES else node(op, *args)


def commuted(op: str, a: Expression, b: Expression) -> Expression:
    """A constant goes first; otherwise any order serves that is the same in every process."""
    return node(op, *sorted((a, b), key=lambda part: (not part.is_constant, part.digest)))


def coefficient(x: Expression) -> tuple[float, Expression]:
    """`x` as a number times the rest."""
    factor = 1.0
    if x.op == "negative":
        factor, x = -1.0, x.args[0]
    head, rest = x.args if x.op == "multiply" else (x, ONE)
    if head.is_constant and (rest is ONE or 1 / MODERATE < abs(head.value) < MODERATE):
        return factor * head.value, rest
    return factor, x


def _scaled(factor: float, x: Expression) -> Expression:
    if x.is_constant:
        return constant(factor * x.value)
    if factor < 0:
        return _negative(_scaled(-factor, x))
    return ZERO if factor == 0 else x if factor == 1 else node("multiply", constant(factor), x)


def _negative(x: Expression) -> Expression:
    if x.is_constant:
        return constant(-x.value)
    return x.args[0] if x.op == "negative" else node("negative", x)


def _add(a: Expression, b: Expression) -> Expression:
    if a is ZERO or b is ZERO:
        return b if a is ZERO else a
    (j, x), (k, y) = coefficient(a), coefficient(b)
    if x is y:
        return _scaled(j + k, x)
    if j < 0 and k < 0:
        return _negative(commuted("add", _negative(a), _negative(b)))
    return commuted("add", a, b)


def _multiply(a: Expression, b: Expression) -> Expression:
    (j, x), (k, y) = coefficient(a), coefficient(b)
    return _scaled(j * k, y if x is ONE else x if y is ONE else commuted("multiply", x, y))


def _divide(a: Expression, b: Expression) -> Expression:
    (j, x), (k, y) = coefficient(a), coefficient(b)
    if a is ZERO:
        return ZERO
    if not (1e-300 < abs(k) < 1e300 and 1 / MODERATE < abs(j) < MODERATE):
        return node("divide", a, b)
    return _scaled(j / k, x if y is ONE else node("divide", x, y))


def _absolute(x: Expression) -> Expression:
    x = x.args[0] if x.op == "negative" else x
    return x if x.op in ("absolute", "exp") else node("absolute", x)


def _where(mask: Expression, a: Expression, b: Expression) -> Expression:
    if mask.is_constant:
        return a if mask.value else b
    if mask.op == "not":
        mask, a, b = mask.args[0], b, a
    a = a.args[1] if a.op == "where" and a.args[0] is mask else a
    b = b.args[2] if b.op == "where" and b.args[0] is mask else b
    return a if a is b else node("where", mask, a, b)


def _not(mask: Expression) -> Expression:
    return mask.args[0] if mask.op == "not" else node("not", mask)


def _logic(op: str, a: Expression, b: Expression) -> Expression:
    decisive = op == "or"
    for one, other in ((a, b), (b, a)):
        if one.is_constant:
            return one if one.value is decisive else other
        if one.op == "not" and one.args[0] is other:
            return constant(decisive)
    return a if a is b else commuted(op, a, b)


def _equal(a: Expression, b: Expression) -> Expression:
    if b is ZERO and a.op == "where" and a.args[1] is ONE and a.args[2] is ZERO:
        return _not(a.args[0])
    return commuted("equal", a, b)


def _bound(op: str, neutral: float, a: Expression, b: Expression) -> Expression:
    """A constant goes right, so that a NaN in the other survives on lanes."""
    a, b = (b, a) if a.is_constant else (a, b)
    return a if a is b or b.equals(neutral) else node(op, a, b)


RULES: dict = {
    "negative": _negative,
    "add": _add,
    "multiply": _multiply,
    "divide": _divide,
    "absolute": _absolute,
    "where": _where,
    "not": _not,
    "and": lambda a, b: _logic("and", a, b),
    "or": lambda a, b: _logic("or", a, b),
    "equal": _equal,
    "minimum": lambda a, b: _bound("minimum", float("inf"), a, b),
    "maximum": lambda a, b: _bound("maximum", -float("inf"), a, b),
}
