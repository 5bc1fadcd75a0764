"""Whether one model's residuals are a special case of another's."""

import numpy as np

from pmglmm.core.problem import ClusterTerm
from pmglmm.families.continuous.correlated import CorrelatedGaussian
from pmglmm.inference.fitted import Fitted

CONTAINED = {"us": ("cs", "homcs", "ar1", "ou"), "cs": ("homcs",)}  # besides the same structure


def _is_function(values: np.ndarray, of: np.ndarray) -> bool:
    first, inverse = np.unique(of, return_index=True, return_inverse=True)[1:]
    return bool((values == values[first][inverse]).all())


def _same_parts(a: np.ndarray, b: np.ndarray) -> bool:
    return _is_function(a, b) and _is_function(b, a)


def _structure(fit: Fitted) -> str | None:
    return fit.family.structure.structure if isinstance(fit.family, CorrelatedGaussian) else None


def residuals_nest(small: Fitted, large: Fitted) -> bool:
    a, b = small.problem.response.occasions, large.problem.response.occasions
    if a is None or b is None:
        return a is None and (b is None or small.family.linear)
    if not _same_parts(a.codes, b.codes):
        return False
    inner, outer = _structure(small), str(_structure(large))
    if outer in ("ar1", "ou"):
        return inner == outer and np.array_equal(a.time, b.time)
    same_times = inner == "homcs" or _same_parts(a.time, b.time)
    return same_times and inner in (outer, *CONTAINED.get(outer, ()))


def is_absorbed(term: ClusterTerm, small: Fitted, large: Fitted) -> bool:
    """Whether the larger's residuals can stand for this term of the smaller, with its residuals."""
    occasions = large.problem.response.occasions
    if occasions is None or not (term.is_independent and _same_parts(term.codes, occasions.codes)):
        return False
    if _structure(large) == "us":
        return _is_function(term.columns, occasions.time)
    symmetric = _structure(large) in ("cs", "homcs") and _structure(small) in (None, "homcs")
    return symmetric and term.is_intercept


def n_residual_limits(small: Fitted, large: Fitted) -> int:
    """Independence lies on the boundary of `ou`."""
    return int(_structure(large) == "ou" and _structure(small) is None)
