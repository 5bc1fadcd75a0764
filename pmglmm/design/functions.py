"""The functions and constants that a formula may name."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.design.columns import Labels, as_labels, read_column
from pmglmm.design.limits import MAX_BASIS_SIZE
from pmglmm.design.text import listed

# formulaic's own, which is imported only when a formula names one of these.
TRANSFORMS = ("bs", "cc", "center", "cr", "poly", "scale", "standardize")
CONTRASTS = ("contr", "Diff", "Helmert", "Poly", "Sum", "Treatment")
FACTOR_FUNCTIONS = ("C", "as.factor", "factor", "ordered", "relevel")


def factor(values: Any, levels: Sequence[Any] | None = None, ordered: bool = False) -> Labels:
    """Categories, in the order of `levels` if it is given."""
    if not isinstance(values, Labels):
        values = as_labels(read_column(values, "its argument")[0], "its argument")
    labels = replace(values, kind="declared", ordered=ordered or values.ordered)
    if levels is None:
        return labels
    wanted = pd.Index(list(levels))
    if not wanted.is_unique:
        raise ValueError("levels names a value twice")
    codes = labels.codes_in(wanted)
    unlisted = np.unique(labels.codes[(codes < 0) & (labels.codes >= 0)])
    if len(unlisted):
        raise ValueError(f"levels leaves out {listed(labels.levels[unlisted])}")
    return replace(labels, codes=codes, levels=wanted)


def _with_contrasts(values: Any, contrasts: Any = None, *, levels: Any = None) -> Labels:
    if isinstance(contrasts, type):
        contrasts = contrasts()
    if contrasts is not None and not hasattr(contrasts, "get_coding_matrix"):
        raise ValueError('its second argument must be contrasts, such as Sum or Treatment("b")')
    return replace(factor(values, levels), contrasts=contrasts)


def _relevel(values: Any, ref: Any, *, _state: dict[str, Any]) -> Labels:
    labels = factor(values).compact()
    levels = labels.levels.tolist()
    if ref not in levels and not _state:  # new rows need not include the base
        raise ValueError(f'"{ref}" is not among the levels {listed(levels)}')
    _state["fitted"] = True
    return factor(labels, sorted(levels, key=lambda level: level != ref))


def _log(values: Any, base: float | None = None) -> Any:
    return np.log(values) if base is None else np.log(values) / np.log(base)


_FROM_NUMPY = "abs cos exp expm1 floor log10 log1p log2 round sign sin sqrt tan tanh"
NAMESPACE: dict[str, Any] = {
    **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
    "I": lambda values: values,
    "C": _with_contrasts,
    "factor": factor,
    "as.factor": factor,
    "ordered": lambda values, levels=None: factor(values, levels, ordered=True),
    "relevel": _relevel,
    "log": _log,
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "c": lambda *values: list(values),
    # One argument only: NumPy would take the 0 of `max(x, 0)` for an axis.
    "mean": lambda values: np.mean(values),
    "median": lambda values: np.median(values),
    "min": lambda values: np.min(values),
    "max": lambda values: np.max(values),
    "sd": lambda values: np.std(values, ddof=1),
}
CONSTANTS = {"np": np, "pi": np.pi, "TRUE": True, "FALSE": False}
FUNCTION_NAMES = (*NAMESPACE, *TRANSFORMS, *CONTRASTS)


def look_up(name: str) -> Any:
    """A function or a constant, by its name."""
    if name in TRANSFORMS or name in CONTRASTS:
        from formulaic import transforms

        return transforms.TRANSFORMS[name]
    return CONSTANTS[name] if name in CONSTANTS else NAMESPACE[name]


def call(state: dict[str, Any], function: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Call a function, which on later rows reuses what it learnt from the first ones."""
    if "summary" in state:
        return state["summary"]
    if function is _relevel:
        return _relevel(*args, **kwargs, _state=state)
    if not getattr(function, "__is_stateful_transform__", False):
        result = function(*args, **kwargs)
        if isinstance(result, np.number | int | float):  # such as the mean in `x - mean(x)`
            state["summary"] = result
        return result
    if function.__name__ not in ("center", "scale", "standardize"):
        for size in (*args[1:2], kwargs.get("df"), kwargs.get("degree")):
            if isinstance(size, int | float) and size > MAX_BASIS_SIZE:
                raise ValueError(f"the limit for a degree or df is {MAX_BASIS_SIZE}")
    result = function(*args, **kwargs, _state=state)
    result = getattr(result, "__wrapped__", result)
    return np.column_stack(list(result.values())) if isinstance(result, dict) else result
