"""The numbers of a running kernel, in NumPy's spelling. Computing with one writes an instruction.

`LANES` doubles side by side are one value, and each operation on it is one vector instruction. So
such code is vectorised by construction. It cannot branch on a lane: `np.where` selects instead.
"""

import operator
import struct
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pmglmm.compiler.builder import builder

LANES = 16  # four AVX2 registers or two of AVX-512: enough to hide the latency of a chain

Vec: TypeAlias = Any
Mask: TypeAlias = Any


class Type(NamedTuple):
    """A scalar or lanes of booleans, integers or doubles. Mixing two gives the wider of each."""

    item: str
    in_lanes: bool
    llvm: str


def _type(item: str, in_lanes: bool) -> Type:
    return Type(item, in_lanes, f"<{LANES} x {item}>" if in_lanes else item)


_ITEMS = ("i1", "i64", "double")
_TYPES = {(item, wide): _type(item, wide) for item in _ITEMS for wide in (False, True)}
BOOL, MASK, INT, WORDS, FLOAT, VEC = _TYPES.values()
NUMBERS = (bool, int, float, np.bool_, np.integer, np.floating)


class Value:
    __slots__ = ("name", "type")

    def __init__(self, kind: Any, name: str) -> None:
        self.type, self.name = kind, name

    def __str__(self) -> str:
        return f"{self.type.llvm} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("Only a kernel, a helper or an inline function may branch on a value.")


def type_of(x: Any) -> Any:
    if isinstance(x, Value):
        return x.type
    if isinstance(x, bool | np.bool_):
        return BOOL
    if isinstance(x, int | np.integer):
        return INT
    if isinstance(x, float | np.floating):
        return FLOAT
    raise TypeError(f"A kernel cannot compute with {x!r}.")


def common_type(*kinds: Any) -> Any:
    if all(kind == kinds[0] for kind in kinds):
        return kinds[0]
    item = max((kind.item for kind in kinds), key=_ITEMS.index)
    return _TYPES[item, any(kind.in_lanes for kind in kinds)]


def _literal(x: Any, kind: Type) -> str:
    text = "0x" + struct.pack(">d", x).hex().upper() if kind.item == "double" else str(int(x))
    return f"splat ({kind.item} {text})" if kind.in_lanes else text


def emit(kind: Any, instruction: str) -> Any:
    return wrap(kind, builder().compute(instruction))


def wrap(kind: Any, name: str) -> Any:
    return Number(kind, name) if isinstance(kind, Type) else kind.wrap(name)


def convert(x: Any, kind: Any) -> Any:
    """`x` as a value of a type that is at least as wide as its own."""
    if not isinstance(x, Value):
        return wrap(kind, "null" if x is None else _literal(x, kind))
    if x.type == kind:
        return x
    if common_type(x.type, kind) != kind:
        raise TypeError(f"A {x.type.llvm} does not fit a {kind.llvm}.")
    if x.type.item != kind.item:
        wider = _TYPES[kind.item, x.type.in_lanes]
        how = "zext" if kind.item == "i64" else "uitofp" if x.type.item == "i1" else "sitofp"
        return convert(emit(wider, f"{how} {x} to {wider.llvm}"), kind)
    first = emit(kind, f"insertelement {kind.llvm} poison, {x}, i32 0")
    return emit(kind, f"shufflevector {first}, {kind.llvm} poison, <{LANES} x i32> zeroinitializer")


def _operands(a: Any, b: Any, least: Type) -> tuple[Type, str]:
    kind = common_type(type_of(a), type_of(b), least)
    return kind, f"{convert(a, kind)}, {convert(b, kind).name}"


def _operator(on_doubles: str, on_integers: str, least: Type) -> Callable[[Any, Any], Any]:
    def apply(a: Any, b: Any) -> Any:
        kind, operands = _operands(a, b, least)
        # "contract" allows fused multiply-adds, and no other change to IEEE arithmetic.
        name = f"{on_doubles} contract" if kind.item == "double" else on_integers
        return emit(kind, f"{name} {operands}")

    return apply


def _comparison(on_doubles: str, on_integers: str) -> Callable[[Any, Any], Any]:
    def apply(a: Any, b: Any) -> Any:
        kind, operands = _operands(a, b, INT)
        name = f"fcmp {on_doubles}" if kind.item == "double" else f"icmp {on_integers}"
        return emit(_TYPES["i1", kind.in_lanes], f"{name} {operands}")

    return apply


def where(condition: Any, a: Any, b: Any) -> Any:
    if not isinstance(condition, Value):
        return a if condition else b
    kind = common_type(type_of(a), type_of(b), *[VEC] * condition.type.in_lanes)
    if type_of(a).item == type_of(b).item == "i1":
        kind = common_type(type_of(a), type_of(b), condition.type)
    return emit(kind, f"select {condition}, {convert(a, kind)}, {convert(b, kind)}")


def intrinsic(name: str, x: Any) -> Any:
    """One of LLVM's own functions of a double."""
    kind = common_type(type_of(x), FLOAT)
    name = f"llvm.{name}.{f'v{LANES}' * kind.in_lanes}f64"
    builder().declare(name, kind.llvm, [kind.llvm])
    return emit(kind, f"call {kind.llvm} @{name}({convert(x, kind)})")


def truncate(x: Any) -> Any:
    """`int(x)`. NaN gives 0, and what is too large gives the largest integer."""
    if x.type != FLOAT:
        return convert(x, INT)
    builder().declare("llvm.fptosi.sat.i64.f64", "i64", ["double"])
    return emit(INT, f"call i64 @llvm.fptosi.sat.i64.f64({x})")


def truth(x: Any) -> Any:
    """`bool(x)`, which is a value if `x` is one."""
    if not isinstance(x, Value):
        return bool(x)
    if x.type.in_lanes:
        raise TypeError("Lanes have no one truth. Use any_lane or np.where.")
    return x if x.type == BOOL else x != 0


def reinterpret(x: Any, kind: Type) -> Any:
    return emit(kind, f"bitcast {x} to {kind.llvm}")


# By the names of NumPy's functions. Of a maximum or a minimum, only a NaN on the left survives.
# Whole numbers are divided as in C, and shifted as if they had no sign.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": _operator("fadd", "add", INT),
    "subtract": _operator("fsub", "sub", INT),
    "multiply": _operator("fmul", "mul", INT),
    "divide": _operator("fdiv", "", FLOAT),
    "floor_divide": _operator("", "sdiv", INT),
    "remainder": _operator("", "srem", INT),
    "bitwise_and": _operator("", "and", BOOL),
    "bitwise_or": _operator("", "or", BOOL),
    "bitwise_xor": _operator("", "xor", BOOL),
    "left_shift": _operator("", "shl", INT),
    "right_shift": _operator("", "lshr", INT),
    "less": _comparison("olt", "slt"),
    "less_equal": _comparison("ole", "sle"),
    "greater": _comparison("ogt", "sgt"),
    "greater_equal": _comparison("oge", "sge"),
    "equal": _comparison("oeq", "eq"),
    "not_equal": _comparison("une", "ne"),
    "maximum": lambda a, b: where(b > a, b, a),
    "minimum": lambda a, b: where(b < a, b, a),
    "negative": operator.neg,
    "invert": operator.invert,
    "absolute": abs,
    "sqrt": lambda x: intrinsic("sqrt", x),
    "floor": lambda x: intrinsic("floor", x),
}


def _method(name: str, *, reflected: bool = False) -> Any:
    apply = OPERATIONS[name]

    def method(self: Any, other: Any) -> Any:
        if not isinstance(other, (Number, *NUMBERS)):
            return NotImplemented
        return apply(other, self) if reflected else apply(self, other)

    return method


def _methods(name: str) -> tuple[Any, Any]:
    return _method(name), _method(name, reflected=True)


class Number(Value):
    __slots__ = ()

    __add__, __radd__ = _methods("add")
    __sub__, __rsub__ = _methods("subtract")
    __mul__, __rmul__ = _methods("multiply")
    __truediv__, __rtruediv__ = _methods("divide")
    __floordiv__, __rfloordiv__ = _methods("floor_divide")
    __mod__, __rmod__ = _methods("remainder")
    __and__, __rand__ = _methods("bitwise_and")
    __or__, __ror__ = _methods("bitwise_or")
    __xor__, __rxor__ = _methods("bitwise_xor")
    __lshift__, __rshift__ = _method("left_shift"), _method("right_shift")
    __lt__, __le__ = _method("less"), _method("less_equal")
    __gt__, __ge__ = _method("greater"), _method("greater_equal")
    __eq__, __ne__ = _method("equal"), _method("not_equal")

    def __neg__(self) -> Any:
        return emit(self.type, f"fneg {self}") if self.type.item == "double" else 0 - self

    def __invert__(self) -> Any:
        return self ^ (True if self.type.item == "i1" else -1)

    def __abs__(self) -> Any:
        if self.type.item == "double":
            return intrinsic("fabs", self)
        return OPERATIONS["maximum"](self, -self)

    def __array_ufunc__(self, function: Any, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options or function.__name__ not in OPERATIONS:
            return NotImplemented
        operands = tuple(x[()] if isinstance(x, np.ndarray) else x for x in operands)
        return OPERATIONS[function.__name__](*operands)

    def __array_function__(self, function: Any, kinds: Any, operands: Any, options: Any) -> Any:
        return where(*operands) if function is np.where else NotImplemented


def lanes(x: Any) -> Vec:
    """A scalar in every lane."""
    return convert(x, VEC)


def first_lane(x: Vec) -> Any:
    return emit(FLOAT, f"extractelement {x}, i32 0")


def any_lane(mask: Mask) -> Any:
    bits = builder().compute(f"bitcast {mask} to i{LANES}")
    return emit(BOOL, f"icmp ne i{LANES} {bits}, 0")


def _across_lanes(combine: Callable[[Any, Any], Any], x: Vec) -> Any:
    """Combine the lanes pairwise, in an order that is the same on every processor."""
    width = LANES
    while width := width // 2:
        places = [f"i32 {width + i}" for i in range(width)] + ["i32 poison"] * (LANES - width)
        upper = f"shufflevector {x}, {VEC.llvm} poison, <{LANES} x i32> <{', '.join(places)}>"
        x = combine(x, emit(VEC, upper))
    return first_lane(x)


def lane_sum(x: Vec) -> Any:
    return _across_lanes(operator.add, x)


def lane_max(x: Vec) -> Any:
    return _across_lanes(np.maximum, x)
