"""Kernels, which are C functions, and the functions that they are made of.

Kernels call one another by address. So a density and a way of integrating each compile once, and
not once for every pairing.
"""

import ctypes
import inspect
import threading
import typing
from collections.abc import Callable, Sequence
from functools import cache, partial, wraps
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pmglmm.compiler import machine
from pmglmm.compiler.builder import Builder, Module, builder, is_compiling
from pmglmm.compiler.merging import is_number, map_leaves
from pmglmm.compiler.pointers import PointerType
from pmglmm.compiler.structs import (
    WORD_POINTER,
    Packed,
    StructType,
    address_of,
    annotated_type,
    pass_struct,
)
from pmglmm.compiler.translation import translate
from pmglmm.compiler.values import FLOAT, INT, Value, convert, emit, type_of, wrap

Function = TypeVar("Function", bound=Callable[..., Any])

ENTRY = "entry"  # the name of a module's one function that others may call
LANES_IN_REGISTERS = 2  # arguments, which fill the eight that AVX2 has for them

_compiling = threading.RLock()
_engines: dict[str, Any] = {}  # by digest; they own the machine code, which must never be freed


def inline(function: Function) -> Function:
    """Let kernels call a function that branches or loops. Its body replaces each call.

    One that does neither needs no mark. In Python it stays what it was.
    """

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return translate(function, *args, **kwargs) if is_compiling() else function(*args, **kwargs)

    return typing.cast(Function, call)


class Known(int):
    """An integer that stays known while compiling, even when it is passed to a helper."""


def _take_values(tree: Any) -> tuple[Any, list[Value]]:
    """The tree with a type in the place of each number, and those numbers."""
    values = []

    def take(leaf: Any) -> Any:
        if not is_number(leaf) or isinstance(leaf, bool | np.bool_ | Known):
            return leaf
        values.append(convert(leaf, type_of(leaf)))
        return _Hole(values[-1].type)

    return map_leaves(take, tree), values


class _Hole:
    def __init__(self, kind: Any) -> None:
        self.type = kind

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Hole) and self.type == other.type

    def __hash__(self) -> int:
        return hash(self.type)


def _fill_holes(tree: Any, names: Sequence[str]) -> Any:
    rest = iter(names)
    return map_leaves(lambda x: wrap(x.type, next(rest)) if isinstance(x, _Hole) else x, tree)


class _Definition(NamedTuple):
    name: str
    returned: str  # the LLVM type of its result
    shape: Any  # of its result
    size: int  # the values in that
    address: int = 0  # of a subroutine


def _indirect(kinds: Sequence[Any]) -> list[bool]:
    """Lanes beyond the registers go by address: LLVM can misalign those that it pushes."""
    wide = [kind.llvm != "ptr" and (kind.in_lanes or kind == FLOAT) for kind in kinds]
    counts = accumulate(wide)
    return [
        one and n > LANES_IN_REGISTERS and kind != FLOAT
        for one, n, kind in zip(wide, counts, kinds, strict=True)
    ]


def _passed_as(kinds: Sequence[Any]) -> list[str]:
    return ["ptr" if way else kind.llvm for kind, way in zip(kinds, _indirect(kinds), strict=True)]


def _in_memory(value: Value) -> Value:
    with builder().within(builder().entry):
        place = wrap(WORD_POINTER, builder().compute(f"alloca {value.type.llvm}"))
    builder().do(f"store {value}, {place}")
    return place


def _define(function: Callable[..., Any], shape: Any, kinds: Any, module: Module, own: bool) -> Any:
    """Add the function to `module`, which may be its `own`."""
    code = Builder(module, len(kinds))
    with code.active():
        names = [
            code.compute(f"load {kind.llvm}, ptr {name}") if indirect else name
            for kind, name, indirect in zip(kinds, code.parameters, _indirect(kinds), strict=True)
        ]
        result, values = _take_values(translate(function, *_fill_holes(shape, names)))
        returned, packed = f"{{{', '.join(value.type.llvm for value in values)}}}", "poison"
        for i, value in enumerate(values):
            packed = code.compute(f"insertvalue {returned} {packed}, {value}, {i}")
        code.block.ending = f"ret {returned} {packed}"
    name = ENTRY if own else f"{function.__name__}.{len(module.definitions)}"
    parameters = ", ".join(map("{} {}".format, _passed_as(kinds), code.parameters))
    linkage = "" if own else "internal"
    code.finish(f"{linkage} fastcc {returned} @{name}({parameters}) noinline nounwind")
    return _Definition(name, returned, result, len(values))


def _load(module: Module) -> tuple[str, int]:
    """A name for the module's entry, and its address."""
    text = str(module)
    digest = machine.digest(text)
    if digest not in _engines:
        _engines[digest] = machine.load(text, digest, module.links)
    return f"pmglmm_{digest}", _engines[digest].get_function_address(ENTRY)


def _in_this_module(function: Callable[..., Any], shape: Any, kinds: Any) -> _Definition:
    module = builder().module
    if (function, shape) not in module.helpers:
        module.helpers[function, shape] = _define(function, shape, kinds, module, own=False)
    return module.helpers[function, shape]


@cache
def _compiled_apart(function: Callable[..., Any], shape: Any, kinds: Any) -> _Definition:
    module = Module()
    found = _define(function, shape, kinds, module, own=True)
    name, address = _load(module)
    return found._replace(name=name, address=address)


def _linked(function: Callable[..., Any], shape: Any, kinds: Any) -> _Definition:
    found, code = _compiled_apart(function, shape, kinds), builder()
    code.module.links[found.name] = found.address
    code.declare(found.name, f"fastcc {found.returned}", _passed_as(kinds))
    return found


def _called(function: Function, define: Callable[..., _Definition]) -> Function:
    @wraps(function)
    def call(*args: Any) -> Any:
        if not is_compiling():
            return function(*args)
        code, (shape, values) = builder(), _take_values(args)
        kinds = tuple(x.type for x in values)
        name, returned, result, size, _ = define(function, shape, kinds)
        values = [
            _in_memory(x) if way else x for x, way in zip(values, _indirect(kinds), strict=True)
        ]
        packed = code.compute(f"call fastcc {returned} @{name}({', '.join(map(str, values))})")
        parts = [code.compute(f"extractvalue {returned} {packed}, {i}") for i in range(size)]
        return _fill_holes(result, parts)

    return typing.cast(Function, call)


def helper(function: Function) -> Function:
    """As `inline`, but it is a function of its own, which takes less time to compile.

    It is compiled for the types of the numbers that it is given, and for the other arguments
    themselves. Python's booleans and `Known` integers are among those others.
    """
    return _called(function, _in_this_module)


def subroutine(function: Function) -> Function:
    """As `helper`, for a large function: it is compiled once, for all the kernels that call it."""
    return _called(function, _linked)


@cache
def _parameter_types(function: Callable[..., Any]) -> tuple[Any, ...]:
    hints = typing.get_type_hints(function, include_extras=True)
    parameters = inspect.signature(function).parameters.values()
    return tuple(annotated_type(hints[p.name]) for p in parameters if p.kind != p.KEYWORD_ONLY)


def _call(callee: str, kinds: Sequence[Any], arguments: Sequence[Any]) -> Any:
    values = [
        pass_struct(x, kind) if isinstance(kind, StructType) else convert(x, kind)
        for x, kind in zip(arguments, kinds, strict=True)
    ]
    return emit(INT, f"call i64 {callee}({', '.join(map(str, values))})")


def by_address(prototype: Callable[..., Any]) -> Callable[..., Any]:
    """For kernels, `call(address, *arguments)` of any C function annotated like `prototype`."""

    def call(address: Any, *arguments: Any) -> Any:
        callee = builder().compute(f"inttoptr {convert(address, INT)} to ptr")
        return _call(callee, _parameter_types(prototype), arguments)

    return call


class Kernel:
    """A C function, compiled or loaded from the cache at its first use. It returns an int.

    Its arguments are annotated `int`, `float`, `Vectors`, `Floats`, `Integers` or with a NamedTuple
    of these, which Python must `pack`. Keyword-only ones are known while compiling: see `given`.
    Calls release the GIL. Another kernel may call it too.
    """

    def __init__(self, function: Callable[..., Any], **known: Any) -> None:
        self.function, self._known = function, known
        self._variants: dict[tuple[Any, ...], Kernel] = {}
        self._address, self._module = 0, None

    def given(self, **known: Any) -> "Kernel":
        """The variant that is compiled for these values of the keyword-only arguments."""
        key = tuple(known.items())
        if key not in self._variants:
            self._variants.setdefault(key, Kernel(self.function, **self._known | known))
        return self._variants[key]

    def translate(self) -> Module:
        kinds = _parameter_types(self.function)
        code = Builder(Module(), len(kinds))
        self._module = code.module  # type: ignore[assignment]
        with code.active():
            parameters = list(map(wrap, kinds, code.parameters))
            result = translate(self.function, *parameters, **self._known)
            code.block.ending = f"ret {convert(0 if result is None else result, INT)}"
        code.finish(f"i64 @{ENTRY}({', '.join(map(str, parameters))}) nounwind")
        self._module = None
        return code.module

    @property
    def address(self) -> int:
        if not self._address:  # a lock that is held at a fork would hang the child
            with _compiling:
                if not self._address:
                    self._compile()
        return self._address

    def _compile(self) -> None:
        self._kinds = _parameter_types(self.function)
        self._name, address = _load(self.translate())
        scalars: dict[Any, Any] = {INT: ctypes.c_int64, FLOAT: ctypes.c_double}
        parameters = (scalars.get(kind, ctypes.c_void_p) for kind in self._kinds)
        self._call, self._address = ctypes.CFUNCTYPE(ctypes.c_int64, *parameters)(address), address

    def bind(self, *arguments: Any) -> Callable[[], int]:
        """A call with these arguments, checked now, that costs little to repeat.

        An argument that is a ctypes number or pointer may change its value between calls.
        """
        self.address  # noqa: B018
        call = partial(self._call, *map(_as_word, arguments, self._kinds))
        if len(arguments) != len(self._kinds):
            raise TypeError(f"{self.function.__name__} takes {len(self._kinds)} arguments.")
        call.__dict__["kept_alive"] = arguments
        return call

    def __call__(self, *arguments: Any) -> Any:
        if not is_compiling():
            return self.bind(*arguments)()
        code, kinds = builder(), _parameter_types(self.function)
        if code.module is self._module:
            return _call(f"@{ENTRY}", kinds, arguments)
        address, name = self.address, self._name
        code.module.links[name] = address
        code.declare(name, "i64", [kind.llvm for kind in kinds])
        return _call(f"@{name}", kinds, arguments)


def _as_word(value: Any, kind: Any) -> Any:
    if kind is INT or kind is FLOAT or value.__class__ is ctypes.c_void_p:
        return value
    if kind.__class__ is PointerType:
        return address_of(value, kind)
    return address_of(value.words if value.__class__ is Packed else value, WORD_POINTER)
