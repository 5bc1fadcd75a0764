"""An immutable graph of scalars, in which equal subexpressions are one object."""

import hashlib
import threading
import weakref
from collections.abc import Callable, Container, Iterable, Sequence
from numbers import Real
from typing import Any, NoReturn

import numpy as np

# What NumPy's and SciPy's functions do to expressions, by their names. `tracing` fills it.
TRACED: dict[str, Callable[..., Any]] = {}
MASKS = frozenset({"less", "less_equal", "equal", "and", "or", "not", "truth"})
# These may be infinite although their arguments are finite and of moderate size.
UNBOUNDED = frozenset({"exp", "expm1", "log", "log1p", "log1mexp", "divide", "power"})

_nodes: "weakref.WeakValueDictionary[bytes, Expression]" = weakref.WeakValueDictionary()
_lock = threading.RLock()


class TracingError(TypeError):
    """A function did something with an expression that has no place in a graph."""


def _operator(name: str, *, reflected: bool = False) -> Callable[..., "Expression"]:
    return lambda *args: TRACED[name](*(args[::-1] if reflected else args))


class Expression:
    """A number or a mask (true or false), as a function of variables.

    `==` builds a comparison, so tell expressions apart with `is`. They serve as keys of dicts and
    members of sets, which try `is` first, but `in` on a list or tuple raises.
    """

    __slots__ = ("__weakref__", "args", "depth", "digest", "may_overflow", "op", "value")

    op: str  # "variable", "constant", "truth" (a constant mask), or a primitive's name
    args: tuple["Expression", ...]
    value: Any  # a variable's name, or a constant's value
    digest: bytes  # of the whole graph below; the same in every process
    depth: int
    may_overflow: bool

    @property
    def is_mask(self) -> bool:
        return self.op in MASKS

    @property
    def is_constant(self) -> bool:
        return self.op in ("constant", "truth")

    def equals(self, number: float) -> bool:
        return self.is_constant and self.value == number

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError("An expression cannot be changed.")

    def __hash__(self) -> int:
        return int.from_bytes(self.digest[:8], "little", signed=True)

    def __repr__(self) -> str:
        return _text(self, levels=4)

    def __reduce__(self) -> tuple[Any, ...]:
        places = {part: i for i, part in enumerate(ordered([self]))}
        return _restore, ([(p.op, [places[a] for a in p.args], p.value) for p in places],)

    def __bool__(self) -> NoReturn:
        raise TracingError(
            "a value of the data or of a parameter cannot decide an `if`, `and`, `or`, min() or "
            "max(). Use np.where, &, |, np.minimum and np.maximum"
        )

    def __float__(self) -> NoReturn:
        raise TracingError("a traced value is no plain number. Use NumPy's functions, not math's")

    def __array__(self, *args: Any, **options: Any) -> NoReturn:
        raise TracingError("a traced value cannot be made into an array")

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        return _traced(name, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _traced(function.__name__, args, options)

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", reflected=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", reflected=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", reflected=True)
    __pow__, __rpow__ = _operator("power"), _operator("power", reflected=True)
    __and__ = __rand__ = _operator("logical_and")
    __or__ = __ror__ = _operator("logical_or")
    __neg__, __pos__ = _operator("negative"), _operator("positive")
    __abs__, __invert__ = _operator("absolute"), _operator("logical_not")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")  # type: ignore[assignment]


def _traced(name: str, args: Sequence[Any], options: dict[str, Any]) -> Any:
    if name not in TRACED:
        raise TracingError(f"the function {name} cannot be compiled")
    if options:
        raise TracingError(f"{name} cannot be compiled with {', '.join(options)}=")
    return TRACED[name](*args)


def _text(part: Expression, levels: int) -> str:
    if not part.args:
        return str(part.value)
    inside = ", ".join(_text(arg, levels - 1) for arg in part.args) if levels else "..."
    return f"{part.op}({inside})"


def node(op: str, *args: Expression, value: Any = None) -> Expression:
    """The one node with this operation and these arguments, just as they are."""
    content = f"{op} {value!r} ".encode() + b"".join(arg.digest for arg in args)
    digest = hashlib.blake2b(content, digest_size=16).digest()
    with _lock:
        if (found := _nodes.get(digest)) is None:
            found = _nodes[digest] = Expression()
            depth = 1 + max((arg.depth for arg in args), default=0)
            may_overflow = op in UNBOUNDED or any(arg.may_overflow for arg in args)
            fields = ("op", "args", "value", "digest", "depth", "may_overflow")
            contents = (op, args, value, digest, depth, may_overflow)
            for field, held in zip(fields, contents, strict=True):
                object.__setattr__(found, field, held)
    return found


def _restore(steps: list[tuple[str, list[int], Any]]) -> Expression:
    parts: list[Expression] = []
    for op, places, value in steps:
        parts.append(node(op, *(parts[i] for i in places), value=value))
    return parts[-1]


def variable(name: str) -> Expression:
    """Variables of the same name are the same variable."""
    return node("variable", value=str(name))


def constant(value: Any) -> Expression:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, bool | np.bool_):
        return node("truth", value=bool(value))
    if not isinstance(value, Real):
        raise TracingError(f"expected a single number, not a value of type {type(value).__name__}")
    return node("constant", value=float(value) + 0.0)  # which makes -0.0 into 0.0


def as_expression(value: Any) -> Expression:
    return value if isinstance(value, Expression) else constant(value)


ZERO, ONE, TRUE, FALSE = constant(0.0), constant(1.0), constant(True), constant(False)


def ordered(
    outputs: Iterable[Expression], leaves: Container[Expression] = frozenset()
) -> list[Expression]:
    """Every node once, after its arguments, without looking inside the set of `leaves`.

    The deepest argument comes first, so that few values wait for their use.
    """
    done: dict[Expression, None] = {}
    stack = [(output, False) for output in reversed(list(outputs))]
    while stack:
        part, opened = stack.pop()
        if part in done:
            continue
        if opened or part in leaves:
            done[part] = None
        else:
            stack.append((part, True))
            stack.extend((arg, False) for arg in sorted(part.args, key=lambda arg: arg.depth))
    return list(done)


def dependents(outputs: Iterable[Expression], inputs: Iterable[Expression]) -> set[Expression]:
    """The inputs, and the nodes of these graphs that are functions of any of them."""
    found = set(inputs)
    for part in ordered(outputs, found):
        if not found.isdisjoint(part.args):
            found.add(part)
    return found


def depends_on(expression: Expression, inputs: Expression | Iterable[Expression]) -> bool:
    inputs = [inputs] if isinstance(inputs, Expression) else inputs
    return expression in dependents([expression], inputs)


def variables(outputs: Iterable[Expression]) -> list[Expression]:
    return [part for part in ordered(outputs) if part.op == "variable"]
