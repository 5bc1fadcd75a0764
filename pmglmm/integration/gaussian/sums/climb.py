"""Newton's method within a kernel, for a likelihood that takes less time than a line of Python."""

from pmglmm.compiler import Floats, Kernel, Vectors, helper
from pmglmm.integration.gaussian.sums.algebra import eliminate, in_vectors, numbers
from pmglmm.integration.gaussian.sums.kernels import Reduced, Work, evaluate

MAX_STEPS, MAX_HALVINGS = 60, 12
LEAST_DAMPING, MOST_DAMPING = 1e-3, 1e6  # as shares of the Hessian's diagonal
# The longest move of a coordinate, over the largest one if that exceeds 1. A longer one could leap
# over a peak to the one at zero.
REACH = 0.5
TRUSTED = 1e-4  # a decrement below which the quadratic model is better than a test of values


@helper
def _newton_step(k: int, work: Work, damping: float, rows: Vectors, step: Floats) -> float:
    """Write the step, and return its decrement: negative unless the damped Hessian is concave."""
    stride, decrement = in_vectors(k + 1), 0.0
    for a in range(k):
        row = numbers(rows + a * stride)
        for b in range(k):
            row[b] = -work.hessian[a * k + b]
        row[a], row[k] = row[a] + damping * abs(row[a]), work.gradient[a]
    if not eliminate(rows, stride, k, k, step):
        return -1.0
    for a in range(k - 1, -1, -1):
        row = numbers(rows + a * stride)
        left = row[k]
        for b in range(a + 1, k):
            left -= row[b] * step[b]
        step[a], decrement = left / row[a], decrement + row[k] * row[k]
    return decrement


@Kernel
def climb(data: Reduced, work: Work, tolerance: float, at: Floats, spare: Vectors) -> int:
    """Move `at` uphill, and return 1 if it reached a peak, where the decrement is below
    `tolerance`. It then takes that last step too, and `work` has the value and the Hessian.

    It gives up at a saddle, and wherever else a step gains nothing. `spare` is a square with one
    more row and column than the Hessian.
    """
    k = data.n_scale
    step, rows = numbers(spare), spare + in_vectors(k + 1)
    if not evaluate(data, work, at, 2):
        return 0
    for _ in range(MAX_STEPS):
        damping, value = 0.0, work.value[0]
        decrement = _newton_step(k, work, damping, rows, step)
        while decrement < 0.0 and damping < MOST_DAMPING:
            damping = max(3.0 * damping, LEAST_DAMPING)
            if _newton_step(k, work, damping, rows, step) >= 0.0:  # but barely, so go further
                decrement = _newton_step(k, work, 2.0 * damping, rows, step)
        if not decrement >= (tolerance if damping > 0.0 else 0.0):
            return 0
        size, length = 1.0, 0.0
        for a in range(k):
            size, length = max(size, abs(at[a])), max(length, abs(step[a]))
        fraction = min(1.0, REACH * size / length)
        for a in range(k):
            at[a] += fraction * step[a]
        if decrement < tolerance:
            work.value[0] += decrement / 2
            return 1
        least = -TRUSTED if decrement < TRUSTED and damping == 0.0 else 1e-4 * decrement
        n_halvings = 0
        while not (evaluate(data, work, at, 2) and work.value[0] > value + fraction * least):
            n_halvings += 1
            fraction = fraction if n_halvings > MAX_HALVINGS else fraction / 2
            for a in range(k):
                at[a] -= fraction * step[a]
            if n_halvings > MAX_HALVINGS:
                return 0
    return 0
