"""Integrators by the fingerprint of their data, for Python and for compiled callers.

Compiled code asks a table in native memory, and calls back into Python only on a miss. It counts
itself into a slot while it uses it, and a slot is emptied only when that count is zero.
"""

import ctypes
import logging
import os
import threading
from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any

import numpy as np
from llvmlite import binding

from pmglmm.bayes.ops import slots
from pmglmm.bayes.ops.structure import Structure, sizes_of
from pmglmm.core.errors import AccuracyWarning, warn
from pmglmm.integration.base import ClusterValues, Integrator

SYMBOL = "pmglmm_table"
# The newest integrators stay whatever their size, since one model may use them all in turn.
ALWAYS_KEPT, MOST_KEPT, MOST_ROWS = 16, slots.N_SLOTS // 4, 4_000_000

_lock = threading.RLock()
_structures: dict[int, Structure] = {}
_integrators: dict[tuple[Structure, int], Integrator] = {}
_occupants: dict[int, tuple[Structure, int, Integrator, Any]] = {}  # by the address of a slot
_failure = threading.local()

if hasattr(os, "register_at_fork"):  # a child must not inherit a lock that another thread holds
    os.register_at_fork(
        before=_lock.acquire,
        after_in_parent=_lock.release,
        after_in_child=_lock._at_fork_reinit,  # type: ignore[attr-defined]
    )


class CompiledCallError(ValueError):
    """Compiled code cannot word an error, so this takes the words of its failed callback."""

    def __init__(self, *message: str) -> None:
        if not message and _failure.interrupted:
            raise KeyboardInterrupt
        super().__init__(*(message or [_failure.message]))


def find(structure: Structure, key: int, columns: Sequence[np.ndarray]) -> Integrator:
    """The integrator for the columns whose fingerprint is `key`."""
    if (found := _integrators.get((structure, key))) is not None:
        return found
    with _lock:
        if (structure, key) not in _integrators:
            _integrators[structure, key] = structure.integrator(columns)
            _forget_oldest()
        return _integrators[structure, key]


def _forget_oldest() -> None:
    n_rows = 0
    for age, (name, integrator) in enumerate(reversed(list(_integrators.items()))):
        n_rows += len(integrator.codes)
        if age >= MOST_KEPT or (age >= ALWAYS_KEPT and n_rows > MOST_ROWS):
            del _integrators[name]
    for slot, (structure, key, integrator, _) in list(_occupants.items()):
        if _integrators.get((structure, key)) is not integrator and slots.close(slot):
            del _occupants[slot]


def evaluate(
    structure: Structure,
    integrator: Integrator,
    eta: Any,
    scale: Any,
    aux: Any,
    order: int = 1,
    finer: int = 0,
) -> ClusterValues:
    """Parameters outside their range arrive as NaN, and have a log-likelihood of -inf."""
    n = len(integrator.labels)
    structure.check_sizes(len(integrator.codes), n, sizes_of(eta, scale, aux))
    if not (np.isfinite(scale).all() and np.isfinite(aux).all()):
        gradients = (np.zeros(shape) for shape in (eta.shape, (n, scale.shape[-1]), (n, aux.size)))
        return ClusterValues(np.full(n, -np.inf), *gradients)  # type: ignore[arg-type]
    level = structure.level + finer if integrator.refinable else 0
    return integrator.by_cluster(eta, scale, aux, order=order, level=level)


def token(structure: Structure, wanted: int) -> int:
    """The number by which compiled code names `structure`: `wanted`, unless that is taken."""
    while _structures.setdefault(wanted, structure) != structure:
        wanted += 1
    return wanted


def _view(address: int, shape: Any, dtype: Any = float, stride: int | None = None) -> np.ndarray:
    class Memory:
        __array_interface__ = {  # noqa: RUF012
            "version": 3,
            "data": (address, False),
            "shape": shape,
            "typestr": np.dtype(dtype).str,
            "strides": None if stride is None else (stride,),
        }

    return np.asarray(Memory()) if all(shape) else np.empty(shape, dtype)


def _callback(function: Callable[..., int]) -> Any:
    """A C function of integers, which returns FAILED where `function` raises."""

    @wraps(function)
    def guarded(*arguments: int) -> int:
        try:
            return function(*arguments)
        except BaseException as error:
            if threading.current_thread().name.startswith("Dummy"):  # nutpie drops the words
                logging.getLogger("pmglmm").error("%s", error)
            _failure.message, _failure.interrupted = str(error), type(error) is KeyboardInterrupt
            return slots.FAILED

    arguments = [ctypes.c_int64] * function.__code__.co_argcount
    return ctypes.CFUNCTYPE(ctypes.c_int64, *arguments)(guarded)


@_callback
def _fill_slot(request_address: int, columns_address: int) -> int:
    """Serve a request that no slot matched. The caller is counted into the slot returned."""
    request = _view(request_address, (slots.N_REQUEST,), np.int64).tolist()
    structure, key, sizes = _structures[request[0]], request[1], request[2:]
    described = _view(columns_address, (len(structure.column_names), 4), np.int64).tolist()
    columns = [_view(start, (n,), chr(kind), stride) for start, n, stride, kind in described]
    with _lock:
        if (slot := slots.enter(_table(), request_address)) != slots.FAILED:
            return slot  # another thread filled it while this one waited
        integrator = find(structure, key, columns)
        n_rows, n_clusters, native = len(integrator.codes), len(integrator.labels), None
        if sizes[0] != slots.CODES_ONLY:
            structure.check_sizes(n_rows, n_clusters, sizes)
            native = integrator.native() if structure.level == 0 else None
        codes = np.ascontiguousarray(integrator.codes, dtype=np.int64)
        slot = next(slot for slot in slots.addresses(_table()) if slot not in _occupants)
        _occupants[slot] = structure, key, integrator, (native, codes)
        call = (_address(_call_python), slot, 0)
        if native is not None:
            call = (native.address, native.words.ctypes.data, native.scratch)
        contents = [*request, *call, n_rows, n_clusters, codes.ctypes.data]
        slots.open_with(slot, np.array(contents))
        return slot


@_callback
def _call_python(
    slot: int,
    eta: int,
    scale: int,
    stride: int,
    aux: int,
    scratch: int,
    loglik: int,
    d_eta: int,
    d_scale: int,
    d_aux: int,
) -> int:
    """Stands in for the C function of an integrator that has none."""
    structure, _, integrator, _ = _occupants[slot]
    n_eta, n_sd, n_scale, n_aux = _view(slot, (slots.WIDTH,), np.int64)[slots.SIZES].tolist()
    n = len(integrator.labels)
    inputs = ((eta, (n_eta,)), (scale, (n_scale,) if n_sd < 0 else (n, n_scale)), (aux, (n_aux,)))
    parameters: list[Any] = [_view(*place).copy() for place in inputs]
    found = evaluate(structure, integrator, *parameters)
    outputs = ((loglik, (n,)), (d_eta, (n_eta,)), (d_scale, (n, n_scale)), (d_aux, (n, n_aux)))
    for place, values in zip(outputs, found, strict=False):
        _view(*place)[...] = np.reshape(values, place[1])  # type: ignore[call-overload]
    return int(found.n_doubtful)


def warn_of_doubt() -> None:
    warn(
        "At some values of the parameters, a cluster's integral could not be made accurate. Far "
        "from the posterior, as in early tuning, that is harmless: pmglmm.check_integration tests "
        "the draws themselves.",
        AccuracyWarning,
    )


@_callback
def _warn_of_doubt() -> int:
    warn_of_doubt()
    return 0


def _address(callback: Any) -> int:
    return ctypes.cast(callback, ctypes.c_void_p).value or 0


@cache
def _table() -> np.ndarray:
    return slots.new_table(_address(_fill_slot), _address(_warn_of_doubt))


def publish() -> None:
    """Let compiled code find the table by name, since its address differs in every process."""
    with _lock:
        binding.add_symbol(SYMBOL, _table().ctypes.data)
