"""The lower tail of a beta-binomial distribution over its last term, as a sum of all its terms.

The ratio of neighbouring terms is a factor in `a` times one in `b`, so Leibniz's rule carries each
term's derivatives to the next. There are three in all, and any further one is NaN.
"""

from functools import partial
from typing import Any

import numpy as np

from pmglmm.compiler.expressions.primitives import Primitive
from pmglmm.compiler.expressions.special.incomplete import POWERS
from pmglmm.compiler.expressions.special.series import NEGLIGIBLE, anywhere, looped


def _added(totals: tuple[Any, ...], term: Any, in_a: Any, in_b: Any) -> tuple[Any, ...]:
    """`in_a` and `in_b` are the derivatives of the term's two factors, over those factors."""
    return tuple(t + term * in_a[i] * in_b[j] for t, (i, j) in zip(totals, POWERS, strict=True))


def _sum_terms(a: Any, b: Any, y: Any, trials: Any) -> tuple[Any, ...]:
    zero = 0.0 * (a + b + y + trials)
    k, term, unfinished = y + zero, 1.0 + zero, y + zero > 0.0
    in_a = in_b = (term, zero, zero, zero)
    totals = _added((zero,) * len(POWERS), term, in_a, in_b)
    while anywhere(unfinished):
        # A finished row gains nothing more, so that its value does not depend on its neighbours.
        u = np.where(unfinished, 1.0 / (a + (k - 1.0)), 0.0)
        v = np.where(unfinished, 1.0 / (b + (trials - k)), 0.0)
        term = np.where(unfinished, term * u * k / (v * (trials - k + 1.0)), 0.0)
        first = in_a[1] - u
        second = in_a[2] - 2.0 * u * first
        in_a = (in_a[0], first, second, in_a[3] - 3.0 * u * second)
        in_b = (in_b[0], in_b[1] + v, in_b[2] + 2.0 * v * in_b[1], in_b[3] + 3.0 * v * in_b[2])
        totals, k = _added(totals, term, in_a, in_b), k - 1.0
        # Past the peak, the terms rise again only if a < 1, and by less than k / a.
        matters = term * k * k > NEGLIGIBLE * np.minimum(a, 1.0) * totals[0]
        unfinished = unfinished & matters
    return totals


def _partials(i: int, j: int, _: Any, *args: Any) -> list[Any]:
    orders = ((i + 1, j), (i, j + 1))
    return [*(_SUMS[one](*args) if one in _SUMS else np.nan for one in orders), 0.0, 0.0]


_SUMS = {
    (i, j): Primitive(f"beta_binomial_sum_{i}_{j}", formula, partial(_partials, i, j))
    for (i, j), formula in zip(POWERS, looped("beta_terms", _sum_terms, len(POWERS)), strict=True)
}
# Of `(a, b, y, trials)`. For a `y` far above the mean it would overflow.
beta_binomial_sum = _SUMS[0, 0]
