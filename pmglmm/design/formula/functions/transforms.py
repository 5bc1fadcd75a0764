"""Scalings, polynomials and splines. Each keeps in `state` what it learns from the fitted rows."""

from typing import Any

import numpy as np

from pmglmm.core.limits import MAX_BASIS_SIZE
from pmglmm.design.formula.functions.operators import number, plain
from pmglmm.design.frames.columns import Labels
from pmglmm.design.frames.text import listed

State = dict[str, Any]


def numbers(x: Any) -> np.ndarray:
    """Categories that are numbers count as those numbers."""
    if isinstance(x, Labels) and x.levels.dtype.kind in "fiu":
        x = plain(x)
    values = np.asarray(number(x))
    if values.dtype.kind not in "fiub":
        raise ValueError("it needs numbers")
    return values.astype(np.float64, copy=False)


def whole_number(value: Any, name: str, least: int = 1, most: int = MAX_BASIS_SIZE) -> int:
    if np.ndim(value) or isinstance(value, str) or value != int(value) or value < least:
        raise ValueError(f"{name} must be one whole number, from {least} up")
    if value > most:
        raise ValueError(f"the limit for {name} is {most:,}")
    return int(value)


def _size(value: Any, least: int = 1) -> int | None:
    return None if value is None else whole_number(value, "a degree or df", least)


def _formulaic(name: str, state: State, x: Any, **options: Any) -> np.ndarray:
    from formulaic.transforms import TRANSFORMS  # slow to import

    result = TRANSFORMS[name](numbers(x), **options, _state=state)
    result = getattr(result, "__wrapped__", result)
    return np.column_stack(list(result.values())) if isinstance(result, dict) else result


def scale(state: State, x: Any, center: Any = True, scale: Any = True, ddof: float = 1) -> Any:
    return _formulaic("scale", state, x, center=center, scale=scale, ddof=ddof)


def center(state: State, x: Any) -> Any:
    return scale(state, x, scale=False)


def standardize(
    state: State, x: Any, center: Any = True, rescale: Any = True, ddof: int = 0
) -> Any:
    return scale(state, x, center, rescale, ddof)


def poly(state: State, x: Any, degree: Any = 1, raw: bool = False) -> np.ndarray:
    degree = _size(degree)
    if raw not in (True, False):
        raise ValueError("it takes one column and one degree, as in poly(x, 2)")
    if not raw and not state and degree >= (n_values := len(np.unique(numbers(x)))):
        raise ValueError(f"the degree must be less than the number of distinct values, {n_values}")
    return _formulaic("poly", state, x, degree=degree, raw=bool(raw))


def _sorted_knots(knots: Any) -> list[float] | None:
    if knots is None:
        return None
    whole_number(np.size(knots), "the number of knots", 0)
    return np.sort(np.ravel(knots).astype(float)).tolist()


def _boundary(knots: Any) -> list[float]:
    ends = _sorted_knots(knots) or []
    if len(ends) != 2:
        raise ValueError("Boundary.knots must be two numbers")
    return ends


def bs(
    state: State,
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
) -> np.ndarray:
    if Boundary_knots is not None:
        lower_bound, upper_bound = _boundary(Boundary_knots)
    knots = _sorted_knots(knots)
    basis = _formulaic(
        "bs",
        state,
        x,
        df=_size(df),
        knots=knots,
        degree=_size(degree, 0),
        include_intercept=intercept or include_intercept,
        lower_bound=lower_bound,
        upper_bound=upper_bound,
        extrapolation=extrapolation,
    )
    low, high = state["lower_bound"], state["upper_bound"]
    if outside := [knot for knot in knots or () if not low <= knot <= high]:
        raise ValueError(f"the knots {listed(outside)} lie outside {low:g} to {high:g}")
    return basis


def cubic_spline(name: str) -> Any:
    """mgcv's `cr` or `cc`."""

    def spline(
        state: State,
        x: Any,
        df: Any = None,
        knots: Any = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: Any = None,
        **options: Any,
    ) -> np.ndarray:
        options |= {"lower_bound": lower_bound, "upper_bound": upper_bound}
        options |= {"df": _size(df), "knots": _sorted_knots(knots), "constraints": constraints}
        return _formulaic(name, state, x, **options)

    return spline


def ns(
    state: State,
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> np.ndarray:
    """R's natural splines: cubic B-splines, combined to be straight from the boundary outward."""
    from scipy.interpolate import BSpline

    x = numbers(x)
    if "knots" not in state:
        ends = [np.nanmin(x), np.nanmax(x)] if Boundary_knots is None else _boundary(Boundary_knots)
        inner = _sorted_knots(knots)
        if inner is None:
            n_inner = 0 if df is None else max(whole_number(df, "df") - 1 - bool(intercept), 0)
            inside = x[(ends[0] <= x) & (x <= ends[1])]
            inner = np.quantile(inside, np.linspace(0, 1, n_inner + 2)[1:-1]).tolist()
        if not all(ends[0] < knot < ends[1] for knot in inner or [np.mean(ends)]):
            raise ValueError(
                f"its knots must lie strictly between {ends[0]:g} and {ends[1]:g}. Lower df, or "
                "give knots="
            )
        state["knots"] = np.array([*[ends[0]] * 4, *inner, *[ends[1]] * 4])
    knots = state["knots"]
    splines = BSpline(knots, np.eye(len(knots) - 4)[:, 0 if intercept else 1 :], 3)
    nearest = np.clip(x, knots[0], knots[-1])
    basis = splines(nearest) + (x - nearest)[:, None] * splines(nearest, nu=1)
    curvature_at_ends = splines(knots[[0, -1]], nu=2)
    return basis @ np.linalg.qr(curvature_at_ends.T, mode="complete")[0][:, 2:]
