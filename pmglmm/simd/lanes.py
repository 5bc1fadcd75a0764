"""A numba type for `LANES` doubles side by side, with NumPy's spelling of arithmetic.

Each operation is one LLVM vector instruction, so code on this type is vectorised by construction,
for whatever processor compiles it. It cannot branch on a lane: `np.where` selects instead.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 16  # four AVX2 registers or two of AVX-512: enough to hide the latency of a chain

Vec: TypeAlias = Any
Mask: TypeAlias = Any

DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
BITS = ir.VectorType(ir.IntType(1), LANES)
FUSE = ("contract",)  # allows fused multiply-adds, and no other change to IEEE arithmetic


class VecType(types.Type):
    pass


class MaskType(types.Type):
    pass


vec_type, mask_type = VecType("pmglmm.Vec"), MaskType("pmglmm.Mask")
register_model(VecType)(lambda manager, kind: models.PrimitiveModel(manager, kind, DOUBLES))
register_model(MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, BITS))


def splat(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """The LLVM value of a scalar in every lane; lanes pass through."""
    if kind in (vec_type, mask_type):
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(DOUBLES(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _define(function: Any, result: Any, forms: list[tuple], emit: Callable[..., Any]) -> None:
    """Type and lower `function` for each form of arguments, without compiling a Python body."""

    class Template(AbstractTemplate):
        def generic(self, args: tuple, keywords: dict) -> Any:
            fits = (len(f) == len(args) and all(map(isinstance, args, f)) for f in forms)
            return result(*args) if any(fits) else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(splat(context, builder, value, kind) for value, kind in pairs))

    infer_global(function)(Template)
    for form in forms:
        lower_builtin(function, *form)(lower)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(DOUBLES, [DOUBLES])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, [x])

    return emit


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=FUSE)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _bound(symbol: str) -> Callable[..., Any]:
    """np.maximum or np.minimum as one instruction, in which only a NaN on the left survives."""
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, b, a), b, a)


def _define_operators() -> None:
    unary = [(VecType,)]
    binary = [(VecType, VecType), (VecType, types.Number), (types.Number, VecType)]
    for name, instruction in dict(add="fadd", sub="fsub", mul="fmul", truediv="fdiv").items():
        for spelling in (name, f"i{name}"):
            _define(getattr(operator, spelling), vec_type, binary, _arithmetic(instruction))
    for name, symbol in dict(lt="<", le="<=", gt=">", ge=">=", eq="==", ne="!=").items():
        _define(getattr(operator, name), mask_type, binary, _comparison(symbol))
    _define(operator.neg, vec_type, unary, lambda builder, x: builder.fneg(x))
    for function, name in ((abs, "fabs"), (np.abs, "fabs"), (np.sqrt, "sqrt")):
        _define(function, vec_type, unary, _llvm(name))
    _define(np.maximum, vec_type, binary, _bound(">"))
    _define(np.minimum, vec_type, binary, _bound("<"))
    choices = [(MaskType, *form) for form in (*binary, (types.Number, types.Number))]
    _define(np.where, vec_type, choices, lambda builder, *args: builder.select(*args))
    masks = [(MaskType, MaskType)]
    _define(operator.and_, mask_type, masks, lambda builder, a, b: builder.and_(a, b))
    _define(operator.or_, mask_type, masks, lambda builder, a, b: builder.or_(a, b))
    _define(operator.invert, mask_type, [(MaskType,)], lambda builder, a: builder.not_(a))


_define_operators()


@intrinsic
def lanes(_: Any, value: Any) -> Any:
    """A scalar in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return splat(context, builder, args[0], signature.args[0])

    return vec_type(value), emit


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(LANES)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], word), word(0))

    return types.boolean(mask_type), emit


def _reduction(combine: Callable[..., Any]) -> Any:
    """Combine the lanes pairwise, in an order that is the same on every processor."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, width = args[0], LANES
        while width > 1:
            width //= 2
            kind = ir.VectorType(ir.IntType(32), width)
            halves = (kind(list(range(first, first + width))) for first in (0, width))
            value = combine(builder, *(builder.shuffle_vector(value, value, h) for h in halves))
        return builder.extract_element(value, ir.IntType(32)(0))

    return intrinsic(lambda _, value: (types.float64(vec_type), emit))


lane_sum = _reduction(_arithmetic("fadd"))
lane_max = _reduction(_bound(">"))


@intrinsic
def keep_rolled(_: Any) -> Any:
    """In a loop of few turns: do not unroll it, since the leftover turns cost more than that saves.

    It emits no instruction. LLVM does not unroll a loop of unknown length around a convergent call.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        builder.call(nothing, [], attrs=("convergent", "nounwind"))
        return context.get_dummy_value()

    return types.none(), emit
