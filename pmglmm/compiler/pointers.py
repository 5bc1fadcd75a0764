"""Bare pointers to arrays that the caller owns, with no bounds and no reference counts.

In an annotation, `Vectors` is a float64 array of shape (..., LANES), read and written one `Vec`
at a time; `Floats` and `Integers` are float64 and int64 arrays. `pointer + n` skips n items.
"""

from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from pmglmm.compiler.builder import builder
from pmglmm.compiler.values import (
    BOOL,
    FLOAT,
    INT,
    LANES,
    VEC,
    Type,
    Value,
    Vec,
    convert,
    emit,
)

CACHE_LINE = 64


class PointerType(NamedTuple):
    target: Type
    dtype: np.dtype  # of the arrays that it may point into
    llvm: str = "ptr"

    def wrap(self, name: str) -> "Pointer":
        return Pointer(self, name)


Vectors: TypeAlias = Annotated[Any, PointerType(VEC, np.dtype("float64"))]
Floats: TypeAlias = Annotated[Any, PointerType(FLOAT, np.dtype("float64"))]
Integers: TypeAlias = Annotated[Any, PointerType(INT, np.dtype("int64"))]


class Pointer(Value):
    __slots__ = ()

    def __add__(self, n: Any) -> "Pointer":
        if isinstance(n, int) and n == 0:
            return self
        return emit(self.type, f"getelementptr {self.type.target.llvm}, {self}, {convert(n, INT)}")

    def __sub__(self, n: Any) -> "Pointer":
        return self + -n

    def __getitem__(self, i: Any) -> Any:
        return emit(self.type.target, f"load {self.type.target.llvm}, {self + i}, align 8")

    def __setitem__(self, i: Any, value: Any) -> None:
        builder().do(f"store {convert(value, self.type.target)}, {self + i}, align 8")

    __iter__ = None  # it has no end


def present(pointer: Any) -> Any:
    """Whether an optional array was given; None arrives as a null pointer."""
    return pointer is not None and emit(BOOL, f"icmp ne {pointer}, null")


def cast(address: Any, annotation: Any) -> Any:
    """An integer address, or another pointer, as `Vectors`, `Floats` or `Integers`."""
    kind = annotation.__metadata__[0]
    if isinstance(address, Pointer):
        return Pointer(kind, address.name)
    return emit(kind, f"inttoptr {convert(address, INT)} to ptr")


def address(pointer: Any) -> Any:
    return emit(INT, f"ptrtoint {pointer} to i64")


def byte_at(place: Any) -> Any:
    byte = builder().compute(f"load i8, {cast(place, Integers)}")
    return emit(INT, f"zext i8 {byte} to i64")


def atomic_add(pointer: Integers, amount: Any) -> Any:
    """Returns the value before."""
    return emit(INT, f"atomicrmw add {pointer}, {convert(amount, INT)} seq_cst")


def gather(values: Floats, positions: Integers, stride: Any = 1) -> Vec:
    """The `Vec` of `values[positions[lane] * stride]`."""
    found = f"{VEC.llvm} poison"
    for lane in range(LANES):
        found = emit(VEC, f"insertelement {found}, {values[positions[lane] * stride]}, i32 {lane}")
    return found


def scatter(values: Floats, positions: Integers, stride: Any, source: Vec) -> None:
    """Write each lane to `values[positions[lane] * stride]`, the first lane last."""
    source = convert(source, VEC)
    for lane in reversed(range(LANES)):
        values[positions[lane] * stride] = _lane(source, lane)


def _lane(x: Vec, lane: int) -> Any:
    return emit(FLOAT, f"extractelement {x}, i32 {lane}")


def take(values: Floats, places: Vec) -> Vec:
    """As `gather`, at places that are whole numbers in lanes."""
    found = f"{VEC.llvm} poison"
    for lane, place in enumerate(_whole_numbers(places)):
        found = emit(VEC, f"insertelement {found}, {values[place]}, i32 {lane}")
    return found


def add_at(out: Vectors, places: Vec, source: Vec) -> None:
    """Add each lane of `source` to the same lane of `out[place]`, for that lane's place."""
    cells, source = cast(out, Floats), convert(source, VEC)
    for lane, place in enumerate(_whole_numbers(places)):
        cells[place * LANES + lane] += _lane(source, lane)


def _whole_numbers(places: Vec) -> list[Any]:
    whole = builder().compute(f"fptosi {convert(places, VEC)} to <{LANES} x i32>")
    parts = (f"extractelement <{LANES} x i32> {whole}, i32 {lane}" for lane in range(LANES))
    return [emit(INT, f"zext i32 {builder().compute(part)} to i64") for part in parts]


def aligned(n_vectors: int) -> np.ndarray:
    """An empty array of `Vec`s that starts on a cache line."""
    raw = np.empty(n_vectors * LANES + CACHE_LINE // 8)
    first = -raw.ctypes.data % CACHE_LINE // 8
    return raw[first : first + n_vectors * LANES].reshape(n_vectors, LANES)
