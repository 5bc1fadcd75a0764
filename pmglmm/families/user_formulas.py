"""A user's functions of `(y, eta, *aux)`, as the row formulas that NumPy and kernels take."""

from functools import cache
from typing import Any

import numpy as np
from numba.extending import overload

from pmglmm.compiler.expressions import Density, Expression, derivative
from pmglmm.compiler.expressions.evaluation import program
from pmglmm.compiler.expressions.primitives import PRIMITIVES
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


def _written_out(density: Density, outputs: list[Expression], result: str) -> Any:
    """A function of `(y, eta, *aux)` with a line for each step. `result` has a {} per output."""
    plain = program(tuple(outputs), (*density.columns, *density.predictors, *density.aux), False)
    names = {part: f"v{i}" for i, part in enumerate([*plain.inputs, *plain.steps])}
    scope: dict[str, Any] = {f"do_{name}": x.formula for name, x in PRIMITIVES.items()}
    lines = [f"def own({', '.join(names[part] for part in plain.inputs)}):"]
    for step in plain.steps:
        if step.is_constant:
            scope[names[step]] = step.value
        elif step.args:
            lines.append(f"{names[step]} = do_{step.op}({', '.join(names[x] for x in step.args)})")
    lines.append("return " + result.format(*map(names.get, plain.outputs)))
    exec(compile("\n    ".join(lines), "<registered family>", "exec"), scope)
    return helper(scope["own"])


@cache
def derived_formulas(density: Density) -> RowFormulas:
    value, *in_eta = density.without_constant().in_predictor()
    in_aux = [derivative(x, part) for part in density.aux for x in (value, *in_eta[:2])]
    own = {
        "log_density": _written_out(density, [value], "{}"),
        "derivatives": _written_out(density, in_eta, "{}, {}, {}"),
        "aux_derivatives": _written_out(density, in_aux, "({}, {}, {})," * len(density.aux)),
    }
    return row_formulas(own, len(density.aux))
