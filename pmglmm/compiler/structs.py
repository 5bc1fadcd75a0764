"""NamedTuples of ints, floats, arrays and other such tuples, as C structs of 8-byte fields."""

import ctypes
import typing
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler.builder import builder
from pmglmm.compiler.pointers import Pointer, PointerType
from pmglmm.compiler.values import FLOAT, INT, Value, convert, emit, wrap

WORD_POINTER = PointerType(INT, np.dtype("int64"))


class StructType(NamedTuple):
    """A struct goes to a kernel by its address."""

    owner: Any  # the NamedTuple class
    first: int = 0  # its place in an outer struct
    llvm: str = "ptr"

    def wrap(self, name: str) -> "Struct":
        return Struct(self, name)


def annotated_type(annotation: Any) -> Any:
    if hasattr(annotation, "_fields"):
        return StructType(annotation)
    return {int: INT, float: FLOAT}.get(annotation) or annotation.__metadata__[0]


@cache
def _layout(owner: Any) -> tuple[dict[str, tuple[Any, int]], int]:
    """Each field's type and first word, and the number of words."""
    fields, size = {}, 0
    for name, annotation in typing.get_type_hints(owner, include_extras=True).items():
        kind = annotated_type(annotation)
        fields[name] = kind, size
        size += _layout(kind.owner)[1] if isinstance(kind, StructType) else 1
    return fields, size


class Struct(Value):
    """Its fields do not change, so those of a parameter are read as the function starts."""

    __slots__ = ()

    def __getattr__(self, field: str) -> Any:
        fields = _layout(self.type.owner)[0]
        if field not in fields:
            method = getattr(self.type.owner, field)
            return method.__get__(self)
        kind, place = fields[field]
        if isinstance(kind, StructType):
            return Struct(StructType(kind.owner, self.type.first + place), self.name)
        code = builder()
        with code.within(code.entry if self.name in code.parameters else code.block):
            return emit(kind, f"load {kind.llvm}, {self._words() + place}")

    def _words(self) -> Pointer:
        return Pointer(WORD_POINTER, self.name) + self.type.first


def _fields(struct: Any, owner: Any) -> Iterator[tuple[Any, Any]]:
    """Each word's value and type."""
    for name, (kind, _) in _layout(owner)[0].items():
        if isinstance(kind, StructType):
            yield from _fields(getattr(struct, name), kind.owner)
        else:
            yield getattr(struct, name), kind


def pass_struct(struct: Any, kind: StructType) -> Value:
    """Within a kernel, the address of a struct, or of a copy of a tuple on the stack."""
    if isinstance(struct, Struct):
        return struct._words()
    if isinstance(struct, Pointer):
        return struct
    with builder().within(builder().entry):
        words = wrap(WORD_POINTER, builder().compute(f"alloca i64, i64 {_layout(kind.owner)[1]}"))
    for place, (value, own) in enumerate(_fields(struct, kind.owner)):
        builder().do(f"store {convert(value, own)}, {words + place}")
    return words


def address_of(array: np.ndarray | None, kind: PointerType) -> int:
    """Where the data are. A wrong type or layout would crash a kernel, so it raises here."""
    if array is None:
        return 0
    flags = array.flags
    if array.dtype != kind.dtype or not flags.c_contiguous:
        raise TypeError(f"A kernel needs a C-contiguous {kind.dtype} array.")
    if flags.writeable and array.size:  # a few times quicker, which a short kernel feels
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return array.ctypes.data


class Packed(NamedTuple):
    """A struct in memory. `source` keeps the arrays in it alive, and lends it its fields."""

    words: np.ndarray
    source: Any

    def with_integers(self, **fields: int) -> "Packed":
        """As `_replace`, without packing the other fields again."""
        words, layout = self.words.copy(), _layout(self.source.__class__)[0]
        for name, value in fields.items():
            words[layout[name][1]] = value
        return Packed(words, self.source._replace(**fields))

    def __getattr__(self, name: str) -> Any:
        """Its fields and methods, as in a kernel, so that an inline function runs in Python too."""
        if name in self.source._fields:
            return getattr(self.source, name)
        return getattr(type(self.source), name).__get__(self)


def pack(struct: Any) -> Any:
    """A `Packed`, which stands for `struct` anywhere. A tuple inside may be packed already."""
    return Packed(np.array(_words(struct), dtype=np.int64), struct)


def _words(struct: Any) -> list[int]:
    words = []
    for value, (kind, _) in zip(struct, _layout(struct.__class__)[0].values(), strict=True):
        if kind.__class__ is PointerType:
            words.append(address_of(value, kind))
        elif kind is INT:
            words.append(value)
        elif kind is FLOAT:
            words.append(int(np.float64(value).view(np.int64)))
        else:
            words += value.words.tolist() if value.__class__ is Packed else _words(value)
    return words
