"""Our Ops under PyTensor's numba backend: a few lines each, around calls through the table."""

import hashlib
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.numpy_support import as_dtype
from pytensor.link.numba.dispatch.basic import generate_fallback_impl

from pmglmm.bayes.ops import slots, table
from pmglmm.bayes.ops.table import CompiledCallError
from pmglmm.compiler import LANES

WORD = ir.IntType(64)
_jit = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)


@intrinsic
def _table(_: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        symbol = builder.module.globals.get(table.SYMBOL)
        if symbol is None:
            symbol = ir.GlobalVariable(builder.module, ir.ArrayType(WORD, 0), table.SYMBOL)
        return builder.ptrtoint(symbol, WORD)

    return types.int64(), emit


@intrinsic
def _word(_: Any, address: Any, i: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.gep(builder.inttoptr(args[0], WORD.as_pointer()), [args[1]]))

    return types.int64(types.int64, types.int64), emit


@intrinsic
def _call(_: Any, address: Any, arguments: Any) -> Any:
    """Call a C function of words. Its arrays stay alive meanwhile, as bare addresses would not.

    Arrays and tuples go by address. A vector in a tuple is its address, length, stride and type.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def words(kind: Any, value: Any) -> list[Any]:
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, value)
                layout = cgutils.unpack_tuple(builder, array.strides)[:1]
                code = WORD(ord(as_dtype(kind.dtype).char))
                return [builder.ptrtoint(array.data, WORD), array.nitems, *layout, code]
            if isinstance(kind, types.BaseTuple):
                parts = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
                packed = cgutils.pack_array(builder, [w for part in parts for w in words(*part)])
                return [builder.ptrtoint(cgutils.alloca_once_value(builder, packed), WORD)]
            return [context.cast(builder, value, kind, types.int64)]

        given = zip(arguments, cgutils.unpack_tuple(builder, args[1]), strict=True)
        values = [words(*pair)[0] for pair in given]
        function = ir.FunctionType(WORD, [WORD] * len(values)).as_pointer()
        return builder.call(builder.inttoptr(args[0], function), values)

    return types.int64(types.int64, arguments), emit


@cache
def _sources() -> list[bytes]:
    return [Path(file).read_bytes() for file in (__file__, slots.__file__)]


def _key(op: Any, *parts: Any) -> str:
    """PyTensor caches by this. No kernel is linked in, so only these few lines are covered."""
    table.publish()
    text = repr((__name__, type(op).__name__, _sources(), *parts))
    return hashlib.sha256(text.encode()).hexdigest()


def _token(op: Any) -> int:
    digest = hashlib.sha256(repr(op.structure).encode()).hexdigest()
    return table.token(op.structure, int(digest[:15], 16))


def compile_fingerprint(op: Any, **kwargs: Any) -> Any:
    @_jit
    def fingerprint(before: Any, salt: Any, column: Any) -> Any:
        column = np.ascontiguousarray(column)
        arguments = (before.item(), salt.item(), column, column.size * column.itemsize)
        return np.array(_call(_word(_table(), slots.FINGERPRINT), arguments))

    return fingerprint, _key(op)


def compile_row_clusters(op: Any, **kwargs: Any) -> Any:
    token = _token(op)

    @_jit
    def row_clusters(key: Any, *columns: Any) -> Any:
        request = (token, key.item(), slots.CODES_ONLY, 0, 0, 0)
        slot = _call(_word(_table(), slots.ACQUIRE), (_table(), request, columns))
        if slot == slots.FAILED:
            raise CompiledCallError
        codes = np.empty(_word(slot, slots.N_ROWS), np.int64)
        _call(_word(_table(), slots.COPY_CODES), (slot, codes))
        return codes

    return row_clusters, _key(op, token)


def compile_cluster_loglik(op: Any, **kwargs: Any) -> Any:
    token, warns = _token(op), op.structure.warns

    @_jit
    def cluster_loglik(eta: Any, scale: Any, aux: Any, key: Any, *columns: Any) -> Any:
        n_sd, n_scale = scale.shape[0] if scale.ndim == 2 else -1, scale.shape[-1]
        request = (token, key.item(), eta.size, n_sd, n_scale, aux.size)
        slot = _call(_word(_table(), slots.ACQUIRE), (_table(), request, columns))
        if slot == slots.FAILED:
            raise CompiledCallError
        n = _word(slot, slots.N_CLUSTERS)
        scratch = np.empty((_word(slot, slots.SCRATCH) + 1) * LANES)  # one more, to align it
        loglik, d_eta = np.empty(n), np.empty(eta.shape)
        d_scale, d_aux = np.empty((n, n_scale)), np.empty((n, aux.size))
        flat_eta, flat_aux = np.ascontiguousarray(eta), np.ascontiguousarray(aux)
        flat_scale = np.ascontiguousarray(scale)
        arguments = (slot, flat_eta, flat_scale, flat_aux, scratch, loglik, d_eta, d_scale, d_aux)
        n_doubtful = _call(_word(_table(), slots.RUN), arguments)
        if n_doubtful == slots.FAILED:
            raise CompiledCallError
        if warns and n_doubtful and _call(_word(_table(), slots.WARN), ()) == slots.FAILED:
            raise CompiledCallError
        return loglik, d_eta, d_scale, d_aux, np.array(n_doubtful)

    return cluster_loglik, _key(op, token, warns)


def compile_draw(op: Any, node: Any, **kwargs: Any) -> Any:
    """Families draw with NumPy, a whole vector at a time, so Python costs nothing to speak of."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return generate_fallback_impl(op, node), None
