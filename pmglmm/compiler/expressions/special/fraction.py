"""The incomplete beta function by a continued fraction, with its derivative in either shape.

The fraction is 1 / (β₀ + α₁ / (β₁ + α₂ / ...)) in its even form, in which nothing cancels below
the mean. Steed's recurrence turns it into a sum. Most points need few terms, but not those near the
mean of two large shapes, or of one small and one large.
"""

from typing import Any

import numpy as np

from pmglmm.compiler.expressions.special.logistic import expit
from pmglmm.compiler.expressions.special.series import anywhere
from pmglmm.compiler.kernel import inline

MOST_TERMS = 150.0
LAST_SHARE = 1e-14  # of a term in the sum


@inline
def beta_fraction(a: Any, b: Any, s: Any, d_a: int, d_b: int) -> tuple[Any, Any]:
    """The tail below the logit `s`, over the density there, and where the terms ran out.

    If `d_a` or `d_b` is 1, it is the derivative of that in this shape, as is each `d_` below.
    """
    x, y = expit(s), expit(-s)
    gap, d_gap = a * y - b * x + 1.0, d_a * y - d_b * x
    after = 1.0 / (a + 1.0)
    total = term = ratio = 1.0 / (a * after * gap)
    d_total = d_term = d_ratio = -ratio * ratio * after * (d_a * after * gap + a * d_gap)
    unfinished, m = total > 0.0, 1.0
    while anywhere(unfinished) & (m < MOST_TERMS):
        before, after = after, 1.0 / (a + (2.0 * m + 1.0))
        rise, fall = m * x * (b - m) * before, x * (a + (m - 1.0)) * before
        both, share, wider = a + b + (m - 1.0), (a + m) * after, gap + m * (1.0 + y)
        alpha = rise * fall * both
        carried = alpha * ratio
        following = 1.0 / (m + rise + share * wider + carried)
        if d_a or d_b:
            d_rise = (d_b * m * x - d_a * rise) * before
            d_fall, d_share = d_a * m * x * before * before, d_a * (m + 1.0) * after * after
            d_alpha = (d_rise * fall + rise * d_fall) * both + rise * fall * (d_a + d_b)
            d_carried = d_alpha * ratio + alpha * d_ratio
            d_sum = d_rise + d_share * wider + share * d_gap + d_carried
            d_ratio = -following * following * d_sum
            d_term = -following * (d_carried * term + carried * d_term) - d_ratio * carried * term
            d_total = d_total + np.where(unfinished, d_term, 0.0)
        ratio, term, m = following, -carried * following * term, m + 1.0
        # A finished row gains nothing more, so that its value does not depend on its neighbours.
        total = total + np.where(unfinished, term, 0.0)
        matters = np.abs(term) > LAST_SHARE * total
        if d_a or d_b:
            matters = matters | (np.abs(d_term) > LAST_SHARE * np.abs(d_total))
        unfinished = unfinished & matters
    return d_total if d_a or d_b else total, unfinished
