"""Copies of a user's functions, which later changes in their program do not reach."""

import types
from typing import Any

from pmglmm.compiler.expressions import polygamma

LIBRARIES = ("numpy", "scipy", "pmglmm")


class _Traceable:
    """A module of SciPy, with a polygamma that can be traced. SciPy's own is no ufunc."""

    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _traceable(getattr(self._module, name))


def _library(value: Any) -> str:
    is_module = isinstance(value, types.ModuleType)
    return str(value.__name__ if is_module else getattr(value, "__module__", "")).split(".")[0]


def _traceable(value: Any) -> Any:
    if _library(value) != "scipy":
        return value
    if isinstance(value, types.ModuleType):
        return _Traceable(value)
    return polygamma if getattr(value, "__name__", "") == "polygamma" else value


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return set(code.co_names).union(*inner)


def frozen(function: Any, copies: dict[Any, Any], *, for_tracing: bool = False) -> Any:
    """A copy that keeps today's values of the names it reads, the user's other functions too."""
    if for_tracing:  # numba's wrapper keeps the plain function
        function = _traceable(getattr(function, "py_func", function))
    if not isinstance(function, types.FunctionType) or _library(function) in LIBRARIES:
        return function
    if function not in copies:
        read = _names(function.__code__) | {"__builtins__", "__name__"}
        scope = {name: value for name, value in function.__globals__.items() if name in read}
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        copy = copies[function] = types.FunctionType(
            function.__code__, scope, function.__name__, function.__defaults__, cells
        )
        copy.__kwdefaults__ = function.__kwdefaults__
        for cell, old in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = frozen(old.cell_contents, copies, for_tracing=for_tracing)
        for name, value in scope.items():
            scope[name] = frozen(value, copies, for_tracing=for_tracing)
    return copies[function]
