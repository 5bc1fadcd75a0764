"""Compile kernels to C functions, and call them from Python or each other.

Kernels call one another by address. So a family and a way of integrating each compile once, and
not once for every pairing.
"""

import ctypes
import logging
import threading
import typing
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import event
from numba.extending import intrinsic, register_jitable

from pmglmm.simd.cache import Loaded, file_of, has_cache, load, source_digest
from pmglmm.simd.pointers import PointerType, integers_type

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS = {"error_model": "numpy"}  # division by zero gives infinity, and does not raise
_compiling = threading.RLock()


def helper(function: Function) -> Function:
    """Let kernels call `function`. In Python it stays what it was."""
    return register_jitable(**OPTIONS)(function)


def inline(function: Function) -> Function:
    """As `helper`, for a function so small that its body should replace each call."""
    return register_jitable(forceinline=True, **OPTIONS)(function)


def _is_struct(annotation: Any) -> bool:
    return hasattr(annotation, "_fields")


@cache
def _fields(owner: Any) -> tuple[Any, ...]:
    hints = typing.get_type_hints(owner, include_extras=True)
    return tuple(hint for name, hint in hints.items() if name != "return")


@cache
def _numba_type(annotation: Any) -> Any:
    if _is_struct(annotation):
        return types.BaseTuple.from_types(list(map(_numba_type, _fields(annotation))), annotation)
    scalars = {int: types.int64, float: types.float64}
    return scalars.get(annotation) or annotation.__metadata__[0]


def _signature(function: Callable[..., Any]) -> Any:
    return types.int64(*map(_numba_type, _fields(function)))


def address_of(array: np.ndarray | None, kind: PointerType) -> int:
    """Where the data are. A wrong type or layout would crash a kernel, so it raises here."""
    if array is None:
        return 0
    if array.dtype != kind.array_dtype or not array.flags.c_contiguous:
        raise TypeError(f"A kernel needs a C-contiguous {kind.array_dtype} array.")
    return array.ctypes.data


class Packed(NamedTuple):
    """A NamedTuple as a C struct of 8-byte fields. `source` keeps the arrays in it alive."""

    words: np.ndarray
    source: Any


def pack(struct: Any) -> Packed:
    """Lay out a NamedTuple of ints, floats, arrays and such tuples for `unpacker` to read.

    A tuple inside it may be packed already.
    """
    return Packed(np.array(_words(struct), dtype=np.int64), struct)


def _words(struct: Any) -> list[int]:
    words = []
    for value, kind in zip(struct, _numba_type(struct.__class__).types, strict=True):
        if kind.__class__ is PointerType:
            words.append(address_of(value, kind))
        elif kind is types.int64:
            words.append(value)
        elif kind is types.float64:
            words.append(int(np.float64(value).view(np.int64)))
        else:
            words += value.words.tolist() if value.__class__ is Packed else _words(value)
    return words


def unpacker(struct: type) -> Any:
    """A compiled function that reads a `struct` from the words that `pack` made of it."""
    kind = _numba_type(struct)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.bitcast(args[0], context.get_value_type(kind).as_pointer()))

    return intrinsic(lambda _, words: (kind(integers_type), emit))


def caller(prototype: Callable[..., Any]) -> Any:
    """A compiled `call(address, arguments)` of any kernel that is annotated like `prototype`."""
    signature = _signature(prototype)
    arguments = types.BaseTuple.from_types(signature.args)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), list(map(context.get_value_type, signature.args)))
        values = [builder.extract_value(args[1], i) for i in range(len(signature.args))]
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)

    return intrinsic(lambda _, address, values: (types.int64(types.int64, arguments), emit))


class _Announcer(event.Listener):
    """Says, once in a process, why the first call is slow. A cache hit runs no compiler pass."""

    said = False
    when = "and only the first time"

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            logging.getLogger("pmglmm").warning(
                "pmglmm is compiling its kernels. This takes some seconds, %s.", self.when
            )

    def on_end(self, _: Any) -> None:
        pass


_announcer = _Announcer()


def _build(function: Callable[..., int], uses: tuple[Callable, ...]) -> Loaded:
    function.__qualname__ = f"{function.__name__}_{source_digest(function, *uses)}"
    signature, cached = _signature(function), all(file_of(f).is_file() for f in uses)
    if cached and not has_cache(function):
        cached = False
        _announcer.when = "in every process, until NUMBA_CACHE_DIR names a folder to keep them in"
    if cached and (found := load(function, signature)):
        return found
    with event.install_listener("numba:run_pass", _announcer):
        compiled = numba.cfunc(signature, cache=cached, **OPTIONS)(function)
    return Loaded(compiled.address, compiled)


class Kernel:
    """A C function, compiled or loaded from the cache at its first use. It returns an int.

    Its arguments are annotated `int`, `float`, `Vectors`, `Floats` or `Integers`; those that only
    other kernels call may also take NamedTuples of these. `uses` names the functions that it has
    in its closure, so that the cache tells its variants apart. Calls release the GIL.
    """

    def __init__(self, function: Callable[..., int], uses: tuple[Callable, ...] = ()) -> None:
        self.function, self._uses = function, uses
        self._compiled: Any = None

    @property
    def address(self) -> int:
        if self._compiled is None:  # a lock that is held at a fork would hang the child
            with _compiling:
                if self._compiled is None:
                    self._compile()
        return self._compiled.address

    def _compile(self) -> None:
        compiled, self._kinds = _build(self.function, self._uses), _signature(self.function).args
        scalars: dict[Any, Any] = {types.int64: ctypes.c_int64, types.float64: ctypes.c_double}
        prototype = ctypes.CFUNCTYPE(
            ctypes.c_int64, *(scalars.get(kind, ctypes.c_void_p) for kind in self._kinds)
        )
        self._call, self._compiled = prototype(compiled.address), compiled

    def bind(self, *arguments: Any) -> Callable[[], int]:
        """A call with these arguments, checked now, that costs little to repeat.

        An argument that is a ctypes number or pointer may change its value between calls.
        """
        self.address  # noqa: B018
        values = [
            address_of(value, kind)
            if kind.__class__ is PointerType and value.__class__ is not ctypes.c_void_p
            else value
            for value, kind in zip(arguments, self._kinds, strict=True)
        ]
        call = partial(self._call, *values)
        call.__dict__["kept_alive"] = arguments
        return call

    def __call__(self, *arguments: Any) -> int:
        return self.bind(*arguments)()
