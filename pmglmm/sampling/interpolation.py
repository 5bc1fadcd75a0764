"""A polynomial that equals a log-density within the integrals' tolerance, where it has its mass.

With many clusters and few parameters the whitened log-density is so smooth that a hundred or so
gradients fix it to four decimals, while a sampler would ask for ten thousand.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from pmglmm.compiler import LANES, Floats, Integers, Kernel, Vec, Vectors, inline, pack
from pmglmm.integration.base import TOTAL_TOLERANCE

# Takes points as rows, and returns a value and then a gradient in each row. NaN if in doubt.
ValuesWithGradients = Callable[[np.ndarray], np.ndarray]

TOLERANCE = TOTAL_TOLERANCE / 5  # of the worst point that is checked, with a margin for the others
OUTSIDE = 0.003  # the share of a standard normal density that lies beyond the polynomial's ball
JUST_INSIDE = 1 - 1e-9
FIRST_DEGREE, LAST_DEGREE = 3, 10
NUMBERS_PER_TERM = 3  # values and derivatives that are fitted
N_CHECKED = 40  # random points on the ball's surface, where a polynomial errs most


class Terms(NamedTuple):
    """Monomial 0 is one, and monomial k is monomial `parent[k]` times coordinate `factor[k]`."""

    size: int  # of a point
    n_terms: int
    parent: Integers
    factor: Integers
    coef: Floats
    d_coef: Vectors  # of each monomial, in the gradient
    squared_radius: float


@inline
def evaluate(terms: Terms, point: Floats, monomials: Floats) -> tuple[float, Vec]:
    """The value, which is NaN beyond the radius, and the gradient in the first lanes."""
    square, value, gradient, monomials[0] = 0.0, terms.coef[0], terms.d_coef[0], 1.0
    for j in range(terms.size):
        square += point[j] * point[j]
    for k in range(1, terms.n_terms):
        monomials[k] = monomials[terms.parent[k]] * point[terms.factor[k]]
        value += monomials[k] * terms.coef[k]
        gradient += monomials[k] * terms.d_coef[k]
    return value if square < terms.squared_radius else np.nan, gradient


@Kernel
def _evaluate_many(
    terms: Terms, n_points: int, z: Floats, scratch: Floats, values: Floats, gradients: Vectors
) -> None:
    for i in range(n_points):
        values[i], gradients[i] = evaluate(terms, z + i * terms.size, scratch)


class Polynomial:
    """The least-squares fit to values and gradients. It stands for them within `radius` of zero."""

    def __init__(self, z: np.ndarray, found: np.ndarray, degree: int, radius: float) -> None:
        size = z.shape[1]
        # A monomial is the sorted tuple of its factors, which `size` pads to the degree.
        factors = list(itertools.combinations_with_replacement(range(size + 1), degree))[::-1]
        number = {one: k for k, one in enumerate(factors)}
        exponents = (np.array(factors)[:, :, None] == np.arange(size)).sum(axis=1)
        # For each coordinate, the monomials that have it once less, and so are the derivatives.
        lowered = np.zeros((size, len(factors)), np.int64)
        for k, one in enumerate(factors):
            for place, j in enumerate(one[: exponents[k].sum()]):
                lowered[j, k] = number[(*one[:place], *one[place + 1 :], size)]
        derivatives = list(zip(lowered, exponents.T, strict=True))

        powers = z[:, :, None] ** np.arange(degree + 1)
        monomials = powers[:, np.arange(size), exponents].prod(axis=2)
        design = np.vstack([monomials, *(monomials[:, to] * times for to, times in derivatives)])
        level = found[:, 0].mean()
        wanted = np.concatenate([found[:, 0] - level, found[:, 1:].T.ravel()])
        coef = np.linalg.solve(design.T @ design, wanted @ design)
        coef[0] += level
        self.n_terms, d_coef = len(coef), np.zeros((len(coef), LANES))
        for j, (to, times) in enumerate(derivatives):
            d_coef[:, j] = np.bincount(to, times * coef, len(coef))

        factor = exponents.argmax(axis=1)
        parent = lowered[factor, np.arange(len(factor))]
        self.packed = pack(Terms(size, len(coef), parent, factor, coef, d_coef, radius**2))

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and gradient at each row of z. The value is NaN beyond the radius."""
        values, gradients = np.empty(len(z)), np.empty((len(z), LANES))
        z, scratch = np.ascontiguousarray(z), np.empty(self.n_terms)
        _evaluate_many(self.packed, len(z), z, scratch, values, gradients)
        return values, gradients[:, : z.shape[1]]


def _directions(n: int, size: int, rng: np.random.Generator) -> np.ndarray:
    points = rng.standard_normal((n, size))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def interpolate(
    function: ValuesWithGradients, axes: np.ndarray, most_points: int, most_terms: int
) -> Polynomial | None:
    """That of the lowest degree that is within `TOLERANCE` on points that it was not fitted to.

    Those include both ends of the unit vectors in the rows of `axes`. The function is asked for no
    more than `most_points`, and for few if it is not smooth enough, when the result is None.
    """
    size, rng = len(axes), np.random.default_rng(0)
    if size > LANES:
        return None
    radius = math.sqrt(chdtri(size, OUTSIDE))
    checked = JUST_INSIDE * radius * np.vstack([axes, -axes, _directions(N_CHECKED, size, rng)])
    n_points = {}
    for degree in range(FIRST_DEGREE, LAST_DEGREE + 1):
        n_terms = math.comb(size + degree, size)
        n = math.ceil(NUMBERS_PER_TERM * n_terms / (size + 1)) + 2 * size
        if n_terms <= most_terms and n + len(checked) <= most_points:
            n_points[degree] = n
    if len(n_points) < 2:  # a cubic is hardly ever enough
        return None

    right = function(checked)[:, 0]
    normal_error = np.ptp(right) / 2  # a normal density is the same all over the surface
    z, found = np.empty((0, size)), np.empty((0, size + 1))
    for degree, n in n_points.items():
        # Points crowd towards the surface, as Chebyshev's do towards the ends of an interval.
        lengths = radius * np.sqrt(np.sin(np.pi / 2 * rng.random((n - len(z), 1))))
        more = JUST_INSIDE * lengths * _directions(len(lengths), size, rng)
        z, found = np.vstack([z, more]), np.vstack([found, function(more)])
        if not (np.isfinite(found).all() and np.isfinite(right).all()):
            break
        polynomial = Polynomial(z, found, degree, radius)
        fitted = polynomial(np.vstack([checked, z]))[0]
        error = np.abs(fitted - np.concatenate([right, found[:, 0]])).max()
        if error < TOLERANCE:
            return polynomial
        shrinking = (error / max(normal_error, error)) ** (1 / (degree - 2))  # with each degree
        if error * shrinking ** (max(n_points) - degree) > TOTAL_TOLERANCE:
            break
    return None
