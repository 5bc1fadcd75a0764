"""Bare pointers to arrays that the caller owns, with no bounds and no reference counts.

In an annotation, `Vectors` is a float64 array of shape (..., LANES), read and written one `Vec`
at a time; `Floats` and `Integers` are float64 and int64 arrays. `pointer + n` skips n items.
"""

import operator
from typing import Annotated, Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from pmglmm.simd.lanes import DOUBLES, LANES, splat, vec_type


class PointerType(types.Type):
    def __init__(self, item: Any, dtype: str) -> None:
        super().__init__(f"pmglmm.Pointer[{item}]")
        self.item, self.array_dtype = item, dtype


@register_model(PointerType)
class PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: PointerType) -> None:
        super().__init__(manager, kind, manager.lookup(kind.item).get_value_type().as_pointer())


floats_type = PointerType(types.float64, "float64")
integers_type = PointerType(types.int64, "int64")
Vectors: TypeAlias = Annotated[Any, PointerType(vec_type, "float64")]
Floats: TypeAlias = Annotated[Any, floats_type]
Integers: TypeAlias = Annotated[Any, integers_type]


def _type_indexing(function: Any, result: Any) -> None:
    class Template(AbstractTemplate):
        def generic(self, args: tuple, keywords: dict) -> Any:
            if isinstance(args[0], PointerType) and isinstance(args[1], types.Integer):
                return result(args[0])(args[0], types.int64, *args[2:])
            return None

    infer_global(function)(Template)


_type_indexing(operator.getitem, lambda pointer: pointer.item)
_type_indexing(operator.setitem, lambda pointer: types.none)
_type_indexing(operator.add, lambda pointer: pointer)


@lower_builtin(operator.add, PointerType, types.Integer)
def _offset(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(args[0], [args[1]])


@lower_builtin(operator.getitem, PointerType, types.Integer)
def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(builder.gep(args[0], [args[1]]), align=8)


@lower_builtin(operator.setitem, PointerType, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    item, given = signature.args[0].item, signature.args[2]
    if item == vec_type:
        value = splat(context, builder, args[2], given)
    else:
        value = context.cast(builder, args[2], given, item)
    builder.store(value, builder.gep(args[0], [args[1]]), align=8)
    return context.get_dummy_value()


@intrinsic
def present(_: Any, pointer: Any) -> Any:
    """Whether an optional array was given; None arrives as a null pointer."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.icmp_unsigned("!=", args[0], args[0].type(None))

    return types.boolean(pointer), emit


@intrinsic
def cast(_: Any, address: Any, like: Any) -> Any:
    """An integer address, or another pointer, as a pointer of the type of `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convert = builder.bitcast if isinstance(address, PointerType) else builder.inttoptr
        return convert(args[0], args[1].type)

    return like(address, like), emit


def _lane_addresses(builder: Any, values: Any, positions: Any, stride: Any) -> Any:
    for lane in range(LANES):
        position = builder.load(builder.gep(positions, [ir.IntType(64)(lane)]))
        yield ir.IntType(32)(lane), builder.gep(values, [builder.mul(position, stride)])


@intrinsic
def gather(_: Any, values: Any, positions: Any, stride: Any) -> Any:
    """The `Vec` of `values[positions[lane] * stride]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = DOUBLES(ir.Undefined)
        for lane, address in _lane_addresses(builder, *args):
            result = builder.insert_element(result, builder.load(address), lane)
        return result

    return vec_type(floats_type, integers_type, types.int64), emit


@intrinsic
def scatter(_: Any, values: Any, positions: Any, stride: Any, source: Any) -> Any:
    """Write each lane to `values[positions[lane] * stride]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for lane, address in _lane_addresses(builder, *args[:3]):
            builder.store(builder.extract_element(args[3], lane), address)
        return context.get_dummy_value()

    return types.none(floats_type, integers_type, types.int64, vec_type), emit


def aligned(n_vectors: int) -> np.ndarray:
    """An empty array of `Vec`s that starts on a cache line."""
    raw = np.empty(n_vectors * LANES + 8)
    first = -raw.ctypes.data % 64 // 8
    return raw[first : first + n_vectors * LANES].reshape(n_vectors, LANES)
