"""Newton's method with a line search, and a test of convergence that no rescaling changes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmglmm.integration.base import Evaluation

# Takes coordinates and the order of derivatives. If its Hessian is empty, gradients stand in.
Function = Callable[[np.ndarray, int], Evaluation]
Region = Callable[[np.ndarray, int], bool]  # of coordinates, and the clusters in doubt near them

ROUGH = 0.1  # a tolerance above this asks little of the Hessian
MAX_STEPS = 200
MAX_HALVINGS = 25
# Where clusters have run out of nodes, values are dear and rough. Steps that fail there although
# they are within a standard error are lost in that roughness, and a search may make this many.
MAX_ROUGH_FAILURES = 8
# A search whose steps are often cut to such a fraction is creeping up to a jump or a pole, as
# Laplace's approximation has where a cluster's peak splits.
CREEPING, MAX_CREEPING = 1e-4, 8
RIPPLE = 1e-6  # one whose steps often lose this much is adrift in a rule's error, on a level ridge
FIRST_REACH = 2.0  # the longest first move of any coordinate
# Below this decrement the quadratic model is better than a test of values, which has their noise.
TRUSTED = 1e-4
LEAST_SHRINKING = 0.25  # of the decrement at each step, for steps without a Hessian to pay
FLAT = 1e-13  # an eigenvalue below this, with the diagonal scaled to one, is rounding error
DIFFERENCE_STEP = 3e-3  # in standard errors
LONGEST_DIFFERENCE = 1e-3  # in coordinates, for a direction that has no standard error
UNMOVED = 1e-6  # a squared step, in standard errors and in coordinates, that outdates no Hessian
LEVEL = 1e-10  # a curvature below this, in coordinates, is none
DAMPING = 1e-3  # times the gradient, likewise, since one-sided differences err by a tenth of it
TETHER = 0.03  # a curvature far below that which data give, and above the ripples of quadrature
MAX_TETHERS = 20


class Curvature(NamedTuple):
    """`root @ root.T` inverts minus the Hessian, made positive where it was not."""

    root: np.ndarray
    concave: bool  # if not, the first column of `root` is a direction of upward curvature


class Optimum(NamedTuple):
    free: np.ndarray
    value: float
    hessian: np.ndarray
    converged: bool
    n_doubtful: int
    factored: Curvature | None = None  # the Hessian, if the search had it so

    @property
    def curvature(self) -> Curvature:
        return self.factored or factor_hessian(self.hessian)


def factor_hessian(hessian: np.ndarray) -> Curvature:
    scale = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1e-100))
    eigenvalues, vectors = np.linalg.eigh(-hessian * scale * scale[:, None])
    root = scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(eigenvalues), FLAT))
    return Curvature(root, all(value > FLAT for value in eigenvalues.tolist()))


def difference_hessian(
    function: Function,
    free: np.ndarray,
    guess: np.ndarray | None = None,
    here: Evaluation | None = None,
) -> np.ndarray:
    """Central differences of the gradient, along the axes of `guess` if there is one.

    Steps in proportion to the standard errors keep a flat direction accurate beside a sharp one.
    Given the function `here`, the differences are one-sided: rougher, for half the work.
    """
    steps = 0.1 * LONGEST_DIFFERENCE * np.eye(len(free))
    if guess is not None:
        steps = DIFFERENCE_STEP * factor_hessian(guess).root
        steps /= np.maximum(np.abs(steps).max(axis=0) / LONGEST_DIFFERENCE, 1.0)
    above = np.array([function(free + s, 1).gradient for s in steps.T])
    if here is None:
        changes = above - [function(free - s, 1).gradient for s in steps.T]
    else:
        changes = 2 * (above - here.gradient)
    inner, inverse = changes @ steps, np.linalg.inv(steps)
    return inverse.T @ (inner + inner.T) @ inverse / 4


def hold(function: Function, point: np.ndarray, moving: np.ndarray) -> Function:
    """A function of the coordinates in the mask `moving`, with the others as in `point`."""

    def restricted(part: np.ndarray, order: int) -> Evaluation:
        whole = point.copy()
        whole[moving] = part
        value, gradient, hessian, n_doubtful = function(whole, order)
        hessian = hessian[np.ix_(moving, moving)] if hessian.size else hessian
        return Evaluation(value, gradient[moving] if order else gradient, hessian, n_doubtful)

    return restricted


def tether(function: Function, anchor: np.ndarray, held: np.ndarray) -> Function:
    """The function, less a weak spring from `anchor` on the coordinates in the mask `held`."""
    # What the data say of a scale falls with its square, and so must the spring.
    stiffness = TETHER * held / np.abs(anchor[held]).max(initial=1.0) ** 2

    def tethered(free: np.ndarray, order: int) -> Evaluation:
        value, gradient, hessian, n_doubtful = function(free, order)
        pull = stiffness * (free - anchor)
        hessian = hessian - np.diag(stiffness) if hessian.size else hessian
        gradient = gradient - pull if order else gradient
        return Evaluation(value - pull @ (free - anchor) / 2, gradient, hessian, n_doubtful)

    return tethered


def maximize_on_ridge(
    function: Function, start: np.ndarray, held: np.ndarray, tolerance: float
) -> Optimum:
    """One of many equal maxima, where some combinations of the `held` coordinates are flat.

    Each climb is tethered to the end of the last (the proximal point method), which keeps it from
    wandering and makes the Hessian negative definite.
    """
    last = -math.inf
    for _ in range(MAX_TETHERS):
        optimum = maximize(tether(function, start, held), start, tolerance)
        if not optimum.converged or optimum.value < last + TRUSTED:
            return optimum
        start, last = optimum.free, optimum.value
    return optimum._replace(converged=False)


def _usable(found: Evaluation) -> bool:
    hessian = found.hessian.sum() if found.hessian.size else 0.0
    return math.isfinite(found.value + sum(found.gradient.tolist()) + hessian)


def _longest(vector: np.ndarray) -> float:
    """Its largest entry in size. On so few, Python is quicker than NumPy."""
    return max(map(abs, vector.tolist()), default=0.0)


def _information(hessian: np.ndarray, factored: Curvature) -> np.ndarray:
    """Minus the Hessian, made positive where it was not."""
    if factored.concave:
        return -hessian
    inverse = np.linalg.inv(factored.root)
    return inverse.T @ inverse


def _secant_update(information: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS with Powell's damping, which keeps the Hessian negative definite."""
    predicted, fall = information @ step, -change
    expected, observed = step @ predicted, step @ fall
    if observed < 0.2 * expected:
        fall = predicted + 0.8 * expected / (expected - observed) * (fall - predicted)
    update = predicted * predicted[:, None] / expected - fall * fall[:, None] / (step @ fall)
    return update - information


def _damp(hessian: np.ndarray, gradient: np.ndarray, n_damped: int) -> tuple[np.ndarray, Curvature]:
    """The Hessian and its factor, with more curvature in the first coordinates if they lack any.

    A level direction would pass for a saddle, or turn the errors of the others into long steps.
    The damping vanishes with the gradient, as in Levenberg's method.
    """
    factored = factor_hessian(hessian)
    if not n_damped:
        return hessian, factored
    damping, rows = LEVEL + DAMPING * _longest(gradient), factored.root[:n_damped]
    if factored.concave and damping * np.vdot(rows, rows) < 1:
        return hessian, factored
    damped, first = hessian.copy(), np.arange(n_damped)
    damped[first, first] -= np.maximum(damping, 10 * FLAT * np.abs(hessian[first, first]))
    return damped, factor_hessian(damped)


def _search_line(
    function: Callable[[np.ndarray], Evaluation],
    free: np.ndarray,
    here: Evaluation,
    step: np.ndarray,
    trusted: bool,
    n_tries: int,
    spare: float,
) -> tuple[float, Evaluation | None, list[int]]:
    """The fraction of `step` that gains enough, and the function there.

    Also the clusters in doubt at each try that failed with some, of which it makes `spare`.
    """
    fraction, derivative = 1.0, here.gradient @ step
    rough: list[int] = []
    for _ in range(n_tries):
        there = function(free + fraction * step)
        gain = there.value - here.value
        if _usable(there) and gain > (-1e2 * TRUSTED if trusted else 1e-4 * fraction * derivative):
            return fraction, there, rough
        if n_doubtful := max(here.n_doubtful, there.n_doubtful):
            rough.append(n_doubtful)
        if len(rough) >= spare:
            break
        fraction *= 0.4
    return 0.0, None, rough


@np.errstate(all="ignore")
def maximize(
    function: Function,
    free: np.ndarray,
    tolerance: float,
    guess: np.ndarray | None = None,
    hopeless: Region = lambda *_: False,
    *,
    hasty: bool = False,
    confirm: bool = True,
    cheaper: Function | None = None,
    n_damped: int = 0,
) -> Optimum:
    """Climb until the Newton decrement, the next step's squared length in standard errors, is
    below `tolerance`; then take that step too. `guess` is a Hessian from nearby.

    It gives up on a step within the `hopeless` region.
    Unless it is to `confirm` a peak with a fresh Hessian, `converged` only says that the steps have
    become short. A `hasty` climb never does, and uses gradients alone for as long as that pays.
    Differences are those of `cheaper`, a nearly equal function. The first `n_damped` coordinates
    may have directions that change nothing.
    """
    confirm = confirm and not hasty

    def climbed(at: np.ndarray) -> Evaluation:
        return function(at, 1 if hasty else 2)

    here, reach, spare, last = climbed(free), FIRST_REACH, MAX_ROUGH_FAILURES, math.inf
    analytic = fresh = here.hessian.size > 0 or free.size == 0
    if not _usable(here):
        return Optimum(free, here.value, np.full((len(free),) * 2, np.nan), False, here.n_doubtful)

    def differenced(near: np.ndarray | None) -> np.ndarray:
        return difference_hessian(
            cheaper or function, free, near, here if tolerance > ROUGH else None
        )

    hessian = here.hessian if analytic else differenced(None) if guess is None else guess

    n_creeping = 0
    for _ in range(MAX_STEPS):
        if not np.isfinite(hessian).all():
            break
        hessian, factored = _damp(hessian, here.gradient, n_damped)
        root, concave = factored
        whitened = here.gradient @ root
        decrement, there = whitened @ whitened, None
        if decrement < tolerance and concave and (fresh or not confirm):
            step = root @ whitened
            step /= max(1.0, _longest(step) / reach)
            value = here.value + decrement / 2
            return Optimum(free + step, value, hessian, True, here.n_doubtful, factored)
        if n_creeping == MAX_CREEPING or (hasty and not decrement < LEAST_SHRINKING * last):
            break
        last = decrement
        if decrement >= tolerance or fresh:
            if not concave and abs(whitened[0]) < 1:  # near a saddle, such as sd = 0: leave it
                whitened[0] = np.copysign(1.0, whitened[0])
            step = root @ whitened
            length = _longest(step)
            step /= max(1.0, length / reach)
            if hopeless(free, here.n_doubtful) and hopeless(free + step, here.n_doubtful):
                break
            trusted = concave and decrement < TRUSTED
            tries = (1 if hasty else MAX_HALVINGS, spare if decrement < 1 else math.inf)
            fraction, there, rough = _search_line(climbed, free, here, step, trusted, *tries)
            spare -= len(rough) * (decrement < 1)
            if not spare:
                return Optimum(free, here.value, hessian, False, rough[-1])
        if there is None:
            if fresh or hasty:
                break
            hessian, fresh = differenced(hessian), True
            continue
        unmoved = fresh and concave and max(decrement, length * length) < UNMOVED
        fresh = analytic or unmoved
        if analytic:
            hessian = there.hessian
        elif not unmoved:
            information = _information(hessian, factored)
            hessian = _secant_update(information, fraction * step, there.gradient - here.gradient)
        n_creeping += fraction < CREEPING or there.value < here.value - RIPPLE
        if fraction == 1 and length > reach:
            reach *= 2
        free, here = free + fraction * step, there
    return Optimum(free, here.value, hessian, False, here.n_doubtful)
