"""A user's functions of `(y, eta, *aux)`, as the row formulas that NumPy and kernels take."""

import types
from typing import Any

import numpy as np
from numba.extending import overload

import pmglmm.simd.special  # noqa: F401  (teaches numba scipy.special.gammaln and others)
from pmglmm.families.base import RowFormulas, Three
from pmglmm.simd import Vec, helper, inline, lanes

# numba cannot spread a pointer into arguments, so the calls are written out.
TEMPLATE = """
def log_density(y, trials, eta, aux):
    return widen(own_log_density({arguments}), y, eta)

def derivatives(y, trials, eta, aux):
    return three(own_derivatives({arguments}), y, eta)

def aux_derivatives(y, trials, eta, aux, i):
    found = own_aux_derivatives({arguments})
    return ({triples})[i]
"""


def _widen(value: Any, y: Vec, eta: Vec) -> Vec:
    """A value for every row, so that a parameter or a constant behaves as `y` and `eta` do."""
    return np.broadcast_arrays(value, y, eta)[0] * 1.0


overload(_widen, strict=False)(lambda value, y, eta: lambda value, y, eta: lanes(value))


@inline
def _three(values: Any, y: Vec, eta: Vec) -> Three:
    first, second, third = values
    return _widen(first, y, eta), _widen(second, y, eta), _widen(third, y, eta)


def _is_users(value: Any) -> bool:
    library = str(getattr(value, "__module__", "")).split(".")[0] in ("numpy", "scipy")
    return isinstance(value, types.FunctionType) and not library


def frozen(function: Any, copies: dict[Any, Any]) -> Any:
    """A copy that keeps today's values of the names it reads, as compiled code does.

    The user's other functions that it calls are copied too, and kernels may call them all.
    """
    if not _is_users(function):
        return function
    if function not in copies:
        scope = dict(function.__globals__)
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        copy = copies[function] = types.FunctionType(
            function.__code__, scope, function.__name__, function.__defaults__, cells
        )
        copy.__kwdefaults__ = function.__kwdefaults__
        for cell, old in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = frozen(old.cell_contents, copies)
        read = _names(function.__code__) | {"__builtins__", "__name__"}
        for name in list(scope):
            if name in read:
                scope[name] = frozen(scope[name], copies)
            else:
                del scope[name]
        helper(copy)
    return copies[function]


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return set(code.co_names).union(*inner)


def row_formulas(own: dict[str, Any], n_aux: int) -> RowFormulas:
    """From the frozen functions `own`, which are keyed by the fields of `RowFormulas`."""
    values = ["y", "eta", *(f"aux[{i}]" for i in range(n_aux))]
    source = TEMPLATE.format(
        arguments=", ".join(f"widen({value}, y, eta)" for value in values),
        triples="".join(f"three(found[{i}], y, eta), " for i in range(n_aux)),
    )
    scope = {f"own_{name}": function for name, function in own.items()}
    scope |= {"widen": _widen, "three": _three, "__name__": __name__}
    # No file has this name, so no kernel is cached: one could outlive a change in the user's code.
    exec(compile(source, "<registered family>", "exec"), scope)
    in_aux = inline(scope["aux_derivatives"]) if n_aux else None
    return RowFormulas(inline(scope["log_density"]), inline(scope["derivatives"]), in_aux)
